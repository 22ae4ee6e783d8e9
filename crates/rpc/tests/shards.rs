//! Reads of a coded piece, from shards in memory that fail in every way.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::cell::RefCell;
use std::ops::Range;

use berth_auth::capability::{Access, Claims, Pace, Replica, ShardClaims};
use berth_auth::receipt::Fingerprint;
use berth_buffer::{Checked, crc32c};
use berth_erasure::Coder;
use berth_rpc::OsdPool;
use berth_rpc::shards::CodedPiece;
use berth_transport::{Credentials, Pool};
use berth_types::erasure::{Code, Erasure};
use berth_types::id::{ChainId, ClusterTime, DiskId, LockerId, PieceId};
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

const SHARD: u32 = 8192;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Down,
    Corrupt,
    /// It gives other bytes, with a checksum that fits them.
    Wrong,
    Short,
    Silent,
}

struct Stored {
    bytes: Bytes,
    shards: Vec<Bytes>,
    claims: Claims,
}

/// A piece whose last data shard is not full. The shard at position `n` is on disk `n`.
fn stored(scheme: &str) -> Stored {
    let scheme: Erasure = scheme.parse().unwrap();
    let len = SHARD * u32::from(scheme.data()) - 100;
    let bytes = Bytes::from_iter((0..len).map(|at| (at * 31 + at / 253) as u8));
    let positions = Vec::from_iter(0..scheme.shards().into());
    let shards =
        Coder::new(Code::CauchyReedSolomon, scheme).unwrap().shards(&bytes, &positions).unwrap();
    let shard_claims = ShardClaims {
        crcs: shards.iter().map(|shard| crc32c(shard)).collect(),
        stored: Some(Fingerprint { id: PieceId(1), len, crc: crc32c(&bytes) }),
        healthy: scheme.shards(),
        ..ShardClaims::to_write(scheme, (0..scheme.shards()).collect())
    };
    let replica = |disk: u8| Replica { disk: DiskId(disk.into()), address: disk.to_string() };
    let claims = Claims {
        locker: LockerId(2),
        revocation_tag: 0,
        access: Access::Read,
        first_piece: PieceId(1),
        pieces: 1,
        piece_bytes: len,
        replicas: (0..scheme.shards()).map(replica).collect(),
        quorum: 1,
        expires: ClusterTime(1),
        key_epoch: 0,
        pace: Pace::Locker,
        chain: ChainId::NONE,
        stored: None,
        shape: None,
        owner: None,
        counted: None,
        has_own_lanes: None,
        data_key: None,
        is_public: None,
        shards: Some(shard_claims.into()),
    };
    Stored { bytes, shards, claims }
}

impl Stored {
    fn whole(&self) -> Range<u32> {
        0..self.bytes.len() as u32
    }

    /// Reads with `fault` on each disk whose bit is set in `faulty`. Gives the lengths that the other
    /// disks were asked for, and checks any bytes that come of it.
    async fn read(&self, range: Range<u32>, faulty: u32, fault: Fault) -> Result<Vec<usize>> {
        let pool = OsdPool::from(Pool::new(None, Credentials::Anonymous));
        let asked = RefCell::new(Vec::new());
        let read = async |disk: DiskId, range: Range<u32>| {
            let bytes =
                self.shards[disk.0 as usize].slice(range.start as usize..range.end as usize);
            match Some(fault).filter(|_| faulty >> disk.0 & 1 == 1) {
                None => {
                    asked.borrow_mut().push(bytes.len());
                    Ok(Checked::new(bytes))
                }
                Some(Fault::Down) => Err(ErrorKind::Unavailable.because("down")),
                Some(Fault::Corrupt) => Err(ErrorKind::Corrupt.because("corrupt")),
                Some(Fault::Wrong) => Ok(Checked::new(bytes.iter().map(|byte| !byte).collect())),
                Some(Fault::Short) => Ok(Checked::new(bytes.slice(1..))),
                Some(Fault::Silent) => std::future::pending().await,
            }
        };
        let coded = CodedPiece::of(&self.claims).unwrap();
        let bytes =
            coded.read(&pool, range.clone(), |holder, range| read(holder.disk, range)).await?;
        assert!(
            bytes == self.bytes[range.start as usize..range.end as usize],
            "{range:?}, {faulty:#b}"
        );
        Ok(asked.take())
    }
}

fn choices(piece: &Stored, lost: u8) -> impl Iterator<Item = u32> {
    (0..1u32 << piece.shards.len()).filter(move |choice| choice.count_ones() == u32::from(lost))
}

#[tokio::test(start_paused = true)]
async fn a_healthy_read_asks_only_for_its_own_bytes() {
    let piece = stored("4+2");
    let read = async |range| piece.read(range, 0, Fault::Down).await.unwrap();
    assert_eq!(read(SHARD + 5..SHARD + 15).await, [10]);
    assert_eq!(read(SHARD - 2..SHARD + 3).await, [3, 2]);
    assert_eq!(read(piece.whole()).await, [SHARD as usize; 4]);
}

#[tokio::test(start_paused = true)]
async fn every_range_around_the_boundaries_comes_back_with_any_two_shards_lost() {
    let piece = stored("4+2");
    let end = piece.whole().end;
    let edges =
        [0, 1, SHARD - 1, SHARD, SHARD + 1, 2 * SHARD, 3 * SHARD - 1, 3 * SHARD, end - 1, end];
    for faulty in choices(&piece, 2).chain([0]) {
        for range in edges.iter().flat_map(|start| edges.map(|end| *start..end)) {
            if !range.is_empty() {
                piece.read(range, faulty, Fault::Down).await.unwrap();
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn any_m_faulty_shards_cost_a_read_the_same_bytes_of_k_others() {
    for (scheme, data, parity) in [("2+1", 2, 1), ("4+2", 4, 2), ("3+3", 3, 3), ("8+2", 8, 2)] {
        let piece = stored(scheme);
        for faulty in choices(&piece, parity) {
            for fault in [Fault::Down, Fault::Corrupt, Fault::Short, Fault::Silent] {
                let asked = piece.read(7..17, faulty, fault).await.unwrap();
                assert_eq!(asked, vec![10; if faulty & 1 == 1 { data } else { 1 }]);
            }
            for fault in [Fault::Down, Fault::Corrupt, Fault::Wrong, Fault::Short, Fault::Silent] {
                let asked = piece.read(piece.whole(), faulty, fault).await.unwrap();
                assert_eq!(asked, vec![SHARD as usize; data]);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_one_more_lost_the_error_says_so_and_whether_waiting_can_help() {
    let piece = stored("4+2");
    for faulty in choices(&piece, 3) {
        for (fault, kind) in
            [(Fault::Down, ErrorKind::Unavailable), (Fault::Wrong, ErrorKind::Corrupt)]
        {
            let error = piece.read(piece.whole(), faulty, fault).await.unwrap_err();
            assert_eq!(error.kind(), kind);
            assert!(error.to_string().contains("3 could be read, and 4+2 needs 4"), "{error}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn parity_that_was_wrong_from_the_start_is_never_given_as_the_piece() {
    let mut piece = stored("2+1");
    piece.shards[2] = piece.shards[1].clone();
    let claims = piece.claims.shards.as_mut().unwrap();
    claims.crcs[2] = claims.crcs[1];
    let error = piece.read(piece.whole(), 0b1, Fault::Down).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corrupt);
}
