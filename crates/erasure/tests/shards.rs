//! The format of shards, and that any K of them give a piece back.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use berth_buffer::crc32c;
use berth_erasure::{Coder, join};
use berth_types::erasure::{Code, Erasure, shard_bytes};
use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use reed_solomon_erasure::galois_8;

fn random_piece(len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(len as u64).fill_bytes(&mut bytes);
    bytes.into()
}

fn coder(scheme: Erasure) -> Coder {
    Coder::new(Code::CauchyReedSolomon, scheme).unwrap()
}

fn all_shards(scheme: Erasure, piece: &Bytes) -> Vec<Bytes> {
    coder(scheme).shards(piece, &Vec::from_iter(0..scheme.shards().into())).unwrap()
}

fn every_scheme() -> impl Iterator<Item = Erasure> {
    (1..16).flat_map(|data| (1..=16 - data).map(move |parity| Erasure::new(data, parity).unwrap()))
}

#[test]
fn every_choice_of_m_lost_shards_is_rebuilt() {
    for scheme in ["1+2", "2+1", "2+2", "3+3", "4+2", "6+3", "8+2", "8+3", "12+4", "15+1"] {
        let scheme: Erasure = scheme.parse().unwrap();
        let piece = random_piece(usize::from(scheme.data()) * 4096 - 3);
        let shards = all_shards(scheme, &piece);
        let positions = Vec::from_iter(0..shards.len());
        let coder = coder(scheme);
        let choices = 0..1u32 << scheme.shards();
        for lost in choices.filter(|lost| lost.count_ones() == scheme.parity().into()) {
            let left = |at: &usize| (lost >> at & 1 == 0).then(|| shards[*at].clone());
            let known = Vec::from_iter(positions.iter().map(left));
            let rebuilt = coder.rebuild(&known, &positions).unwrap();
            assert!(rebuilt == shards, "{scheme} without {lost:#b}");
        }
    }
}

#[test]
fn with_one_more_lost_nothing_is_given() {
    let scheme = Erasure::new(4, 2).unwrap();
    let mut known = Vec::from_iter(all_shards(scheme, &random_piece(50_000)).into_iter().map(Some));
    known[..3].fill(None);
    assert!(coder(scheme).rebuild(&known, &[0]).is_err());
}

#[test]
fn the_data_shards_are_the_piece_and_then_zeros() {
    for scheme in every_scheme() {
        let full = usize::from(scheme.data()) * 4096;
        for len in [1, 4095, 4096, 4097, full - 1, full, full + 1] {
            let piece = random_piece(len);
            let mut shards = all_shards(scheme, &piece);
            let shard_len = shard_bytes(scheme.data(), len as u32) as usize;
            assert!(shards.iter().all(|shard| shard.len() == shard_len));
            shards.truncate(scheme.data().into());
            let joined = join(shards);
            assert!(joined[..len] == piece, "{scheme}, {len} bytes");
            assert!(joined[len..].iter().all(|byte| *byte == 0), "{scheme}, {len} bytes");
        }
    }
}

/// The second implementation takes its matrix from the format's description, and its arithmetic
/// from another library.
#[test]
fn parity_equals_that_of_a_second_implementation() {
    for scheme in every_scheme() {
        let shards = all_shards(scheme, &random_piece(usize::from(scheme.data()) * 8192));
        let (data, parity) = shards.split_at(scheme.data().into());
        for (position, found) in (scheme.data()..).zip(parity) {
            let mut expected = vec![0; found.len()];
            for (column, shard) in (0..).zip(data) {
                galois_8::mul_slice_xor(galois_8::div(1, position ^ column), shard, &mut expected);
            }
            assert!(expected == *found, "{scheme}, shard {position}");
        }
    }
}

/// Shards are stored under ids that leave out M.
#[test]
fn a_shard_does_not_depend_on_how_much_parity_there_is() {
    let piece = random_piece(70_000);
    let of = |parity| all_shards(Erasure::new(4, parity).unwrap(), &piece);
    assert!(of(12)[..6] == of(2));
}

/// Stored shards must be readable for ever, so these numbers never change.
#[test]
fn fixed_vectors_pin_the_format() {
    let piece = Bytes::from_iter((0..300_000u32).map(|at| (at * 7 + at / 251) as u8));
    let sums = |scheme: &str| {
        let shards = all_shards(scheme.parse().unwrap(), &piece);
        let sums = shards.iter().map(|shard| format!("{:08x}", crc32c(shard)));
        format!("{}: {}", shards[0].len(), Vec::from_iter(sums).join(" "))
    };
    assert_eq!(sums("2+1"), "151552: 0966a15b 3f9df99b 00f96120");
    assert_eq!(sums("4+2"), "77824: 820f596d 8c615132 dd6fbb28 fdfaa7df 88d2fc59 0396afd5");
    assert_eq!(
        sums("8+3"),
        "40960: e61bc548 4abdf496 7b2438e0 7ae95b1c 2ad2509a ad940091 8868af32 f7679c5d \
         c6ab2ce3 294c8c35 bd057365"
    );
}
