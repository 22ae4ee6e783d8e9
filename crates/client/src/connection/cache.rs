//! A cache of small reads.
//!
//! A piece never changes, so nothing here goes stale. A read comes here only after the leader has
//! checked its key and named the piece.

use berth_auth::capability::Pace;
use berth_protocol::read::Readable;
use berth_rpc::OsdPool;
use berth_rpc::fetch::fetch;
use berth_types::Result;
use berth_types::id::{LockerId, PieceId};
use bytes::Bytes;
use quick_cache::Weighter;

/// A longer read is not cached.
const RUN_MAX_BYTES: u32 = 64 << 10;
/// What an entry costs beside its bytes.
const ENTRY_BYTES: u64 = 160;
/// The cache is told to expect entries of this size. It makes no shard of fewer than 32 entries, so
/// each has room for several of the longest.
const TYPICAL_ENTRY_BYTES: usize = 16 << 10;

/// A run of bytes in a piece.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Run {
    locker: LockerId,
    piece: PieceId,
    piece_crc: u32,
    offset: u32,
    len: u32,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<Run, Bytes> for ByBytes {
    fn weight(&self, _: &Run, bytes: &Bytes) -> u64 {
        bytes.len() as u64 + ENTRY_BYTES
    }
}

/// Runs that were read lately. Many clients can share one.
pub struct Cache(quick_cache::sync::Cache<Run, Bytes, ByBytes>);

impl std::fmt::Debug for Cache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Cache({})", self.0.capacity())
    }
}

impl Cache {
    /// A cache of at most this many bytes.
    pub fn new(capacity_bytes: usize) -> Self {
        let entries = capacity_bytes.div_ceil(TYPICAL_ENTRY_BYTES);
        Self(quick_cache::sync::Cache::with_weighter(entries, capacity_bytes as u64, ByBytes))
    }

    /// The bytes of `extent`, from the cache or else from a disk.
    pub async fn fetch(&self, disks: &OsdPool, extent: &Readable) -> Result<Bytes> {
        let claims = extent.capability.claims()?;
        // The disks enforce a locker's limit, so they must see its reads.
        if extent.raw || extent.len > RUN_MAX_BYTES || claims.pace == Pace::Limited {
            return fetch(disks, extent).await;
        }
        let run = Run {
            locker: claims.locker,
            piece: claims.first_piece,
            piece_crc: extent.piece_crc,
            offset: extent.piece_offset,
            len: extent.len,
        };
        if let Some(bytes) = self.0.get(&run) {
            return Ok(bytes);
        }
        let bytes = fetch(disks, extent).await?;
        // The bytes are copied, because they may be a slice that keeps a larger buffer alive.
        self.0.insert(run, Bytes::copy_from_slice(&bytes));
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(piece: u64) -> Run {
        Run { locker: LockerId(1), piece: PieceId(piece), piece_crc: 0, offset: 0, len: 0 }
    }

    #[test]
    fn what_is_read_stays_and_the_rest_gives_way() {
        let Cache(cache) = Cache::new(10 * (1000 + ENTRY_BYTES as usize));
        for piece in 0..100 {
            cache.insert(run(piece), vec![piece as u8; 1000].into());
            assert_eq!(cache.get(&run(0)).unwrap()[0], 0);
            assert!(cache.len() <= 10);
        }
        assert_eq!(cache.get(&run(99)).unwrap()[0], 99);
    }

    #[test]
    fn the_longest_runs_fit_and_stay_within_the_capacity() {
        for capacity_bytes in [256 << 10, 1 << 20, 32 << 20] {
            let Cache(cache) = Cache::new(capacity_bytes);
            let bytes = Bytes::from(vec![0; RUN_MAX_BYTES as usize]);
            for piece in 0..1000 {
                cache.insert(run(piece), bytes.clone());
                assert!(cache.contains_key(&run(piece)));
                assert!(cache.weight() <= capacity_bytes as u64);
            }
        }
    }
}
