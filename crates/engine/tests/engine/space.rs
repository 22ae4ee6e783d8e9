//! Filling, emptying and churning a disk.

use berth_engine::{Engine, Error, Options, PieceId, SimulatedDevice};
use fastrand::Rng;

use crate::fixture::*;

/// Puts pieces of `len` from id `first` on until the disk is full; returns the next id.
fn fill(engine: &Engine, first: u64, len: u32) -> u64 {
    let next = first + engine.stats().free_bytes / u64::from(len.next_multiple_of(4 * KIB));
    put_all(engine, (first..next).map(|id| (id, len)));
    assert!(matches!(engine.put(PieceId(next), data(0, len)).wait(), Err(Error::NoSpace { .. })));
    next
}

#[test]
fn a_full_disk_deletes_and_its_regions_then_serve_another_block_size() {
    let (_, engine) = simulated(64);
    let small = fill(&engine, 0, 1);
    assert_eq!(engine.stats().free_bytes, 0);
    assert_eq!(delete_all(&engine, 0..small), small);
    let large = fill(&engine, 0, 4 * MIB);
    assert_eq!((large, engine.stats().fragmented_pieces), (15, 0));
    assert!(engine.list(PieceId(0), 15).iter().all(|piece| piece.onode.class() == 2));
}

#[test]
fn a_put_gets_the_space_of_a_delete_called_before_it() {
    let (_, engine) = simulated(16);
    let next = fill(&engine, 0, MIB);
    let _delete = engine.delete(vec![PieceId(0)]);
    assert!(engine.put(PieceId(next), data(0, MIB)).wait().is_ok());
}

#[test]
fn small_pieces_fill_the_holes_between_large_ones_without_waste() {
    let (device, engine) = simulated(64);
    let large = fill(&engine, 0, MIB);
    delete_all(&engine, (0..large).step_by(8));
    let next = fill(&engine, large, 4 * KIB);
    assert_eq!(next - large, 8 * 256);
    let before = engine.stats();
    drop(engine);
    let after = open(&device).unwrap().stats();
    assert_eq!((after.pieces, after.free_bytes), (before.pieces, 0));
}

#[test]
fn a_large_piece_fits_in_scattered_single_blocks() {
    let (device, engine) = simulated(16);
    let small = fill(&engine, 0, 1);
    delete_all(&engine, (0..small).step_by(2));
    let len = engine.stats().free_bytes as u32 - 9;
    put_all(&engine, [(small, len)]);
    drop(engine);

    let engine = open(&device).unwrap();
    assert_eq!(engine.stats().fragmented_pieces, 1);
    assert!(holds(&engine, small, len));
    let tail = engine.read(PieceId(small), len - 70_000..len).wait().unwrap();
    assert_eq!(tail.bytes(), &data(small, len).bytes()[len as usize - 70_000..]);
    let pages =
        engine.read_pages(PieceId(small), vec![0..4 * KIB, 40 * KIB..52 * KIB]).wait().unwrap();
    let whole = data(small, len).into_bytes();
    assert_eq!(pages.parts, [whole.slice(..4096), whole.slice(40 << 10..52 << 10)]);
    assert_eq!((pages.device_reads, pages.device_bytes), (5, 5 * 4096));
    for ranges in [vec![0..4096, 0..4096], vec![0..4096, 8192..9000], vec![0..4096, 4096..len + 9]]
    {
        assert!(engine.read_pages(PieceId(small), ranges).wait().is_err());
    }
    delete_all(&engine, 0..=small);
    assert_eq!(engine.stats().used_bytes, 0);
}

#[test]
fn a_64_mib_disk_takes_every_size_at_once() {
    let (_, engine) = simulated(64);
    let lens = [1, 64 * KIB, MIB, 16 * MIB, 16 * MIB - 1, 16 * MIB - 5000, 4 * MIB, 5000];
    put_all(&engine, (0..).zip(lens));
    assert!((0..).zip(lens).all(|(id, len)| holds(&engine, id, len)));
}

#[test]
fn after_churn_at_95_percent_full_95_percent_of_pieces_are_one_extent() {
    let mixed = |rng: &mut Rng| match rng.u8(..10) {
        0 => 4 * MIB,
        1 => rng.u32(1..4 * MIB),
        2 | 3 => rng.u32(1..256 * KIB),
        _ => rng.u32(1..16 * KIB),
    };
    let any_small = |rng: &mut Rng| rng.u32(1..128 * KIB);
    for (size_mib, len) in [(512, mixed as fn(&mut Rng) -> u32), (64, any_small)] {
        let (_, engine) = simulated(size_mib);
        let mut rng = Rng::with_seed(3);
        let mut live = Vec::new();
        let target_bytes = engine.stats().capacity_bytes * 95 / 100;
        for id in (0..8_000).step_by(2) {
            while engine.stats().used_bytes > target_bytes {
                delete_all(&engine, [live.swap_remove(rng.usize(..live.len()))]);
            }
            put_all(&engine, [(id, len(&mut rng))]);
            live.push(id);
        }
        let stats = engine.stats();
        println!("{} of {} pieces are fragmented", stats.fragmented_pieces, stats.pieces);
        assert!(stats.pieces < 1000, "the disk should have turned over three times");
        assert!(stats.fragmented_pieces * 20 <= stats.pieces);
    }
}

#[test]
fn a_disk_of_over_256_tib_keeps_its_pieces() {
    let device = SimulatedDevice::new(300 << 40, 0);
    let options = Options { region_bytes: 32 << 30, ..Options::default() };
    put_all(&Engine::format_on(device.clone(), IDENTITY, &options).unwrap(), [(1, 5)]);
    let engine = open(&device).unwrap();
    assert!(engine.stats().capacity_bytes > 256 << 40 && holds(&engine, 1, 5));
}

#[test]
fn block_sizes_are_configurable_and_outlast_the_options() {
    let device = SimulatedDevice::new(64 << 20, 0);
    let options = Options { block_sizes: vec![16 * KIB, 512 * KIB], ..Options::default() };
    drop(Engine::format_on(device.clone(), IDENTITY, &options).unwrap());
    let engine = open(&device).unwrap();
    put_all(&engine, [(1, 1), (2, 500 * KIB)]);
    let classes: Vec<_> = engine.list(PieceId(0), 2).iter().map(|p| p.onode.class()).collect();
    assert_eq!((classes, engine.stats().used_bytes), (vec![0, 1], (16 + 512) << 10));
}
