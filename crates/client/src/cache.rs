//! Small runs of pieces that were read lately. A piece never changes, so nothing here goes stale,
//! and a read comes here only after the leader has named the piece and let its key in.

use std::collections::HashMap;

use berth_auth::capability::Pace;
use berth_protocol::read::Readable;
use berth_rpc::fetch::fetch;
use berth_transport::Pool;
use berth_types::Result;
use berth_types::id::{LockerId, PieceId};
use bytes::Bytes;
use parking_lot::Mutex;

const RUN_MAX_BYTES: u32 = 64 << 10;
const ENTRY_BYTES: usize = 160;

/// The piece and its checksum, and the run's offset and length.
type Key = (LockerId, PieceId, [u32; 3]);

/// One that many clients can share.
pub struct Cache {
    capacity_bytes: usize,
    generations: Mutex<Generations>,
}

/// When the new one has half the capacity, the old one is dropped. What is read moves to the new.
#[derive(Default)]
struct Generations {
    new: HashMap<Key, Bytes>,
    new_bytes: usize,
    old: HashMap<Key, Bytes>,
}

impl std::fmt::Debug for Cache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Cache({})", self.capacity_bytes)
    }
}

impl Cache {
    /// Of at most this many bytes.
    pub fn new(capacity_bytes: usize) -> Self {
        Self { capacity_bytes, generations: Mutex::default() }
    }

    pub(crate) async fn fetch(&self, disks: &Pool, extent: &Readable) -> Result<Bytes> {
        let claims = extent.capability.claims()?;
        // The disks enforce a locker's limit, so they must see its reads.
        if extent.raw || extent.len > RUN_MAX_BYTES || claims.pace == Pace::Limited {
            return fetch(disks, extent).await;
        }
        let key = (
            claims.locker,
            claims.first_piece,
            [extent.piece_crc, extent.piece_offset, extent.len],
        );
        if let Some(bytes) = self.get(&key) {
            return Ok(bytes);
        }
        let bytes = fetch(disks, extent).await?;
        self.insert(key, Bytes::copy_from_slice(&bytes));
        Ok(bytes)
    }

    fn get(&self, key: &Key) -> Option<Bytes> {
        let mut generations = self.generations.lock();
        if let Some(bytes) = generations.new.get(key) {
            return Some(bytes.clone());
        }
        let bytes = generations.old.remove(key)?;
        drop(generations);
        self.insert(*key, bytes.clone());
        Some(bytes)
    }

    fn insert(&self, key: Key, bytes: Bytes) {
        let (generations, cost) = (&mut *self.generations.lock(), bytes.len() + ENTRY_BYTES);
        if cost > self.capacity_bytes / 2 {
            return;
        }
        if generations.new_bytes + cost > self.capacity_bytes / 2 {
            (generations.old, generations.new_bytes) = (std::mem::take(&mut generations.new), 0);
        }
        generations.new_bytes += cost;
        generations.new.insert(key, bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_read_stays_and_the_rest_gives_way() {
        let (cache, key) =
            (Cache::new(10 * (1000 + ENTRY_BYTES)), |id| (LockerId(1), PieceId(id), [0; 3]));
        for id in 0..100 {
            cache.insert(key(id), vec![id as u8; 1000].into());
            assert_eq!(cache.get(&key(0)).unwrap()[0], 0);
            let generations = cache.generations.lock();
            assert!(generations.new.len() + generations.old.len() <= 10);
        }
        assert!(cache.get(&key(1)).is_none() && cache.get(&key(99)).is_some());
    }
}
