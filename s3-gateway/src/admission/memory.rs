//! Shares out the memory for bytes in transit. No transfer waits for another: under pressure each
//! moves smaller pieces, so neither a flood nor a stalled client holds anyone up.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

const POOL_BYTES: usize = 128 << 20;
/// What a transfer gets even when the pool has nothing left.
pub const FLOOR_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct MemoryPool(Mutex<Ledger>);

#[derive(Default)]
struct Ledger {
    /// The sum of all shares.
    bytes: usize,
    buckets: HashMap<String, BucketUse>,
}

#[derive(Default)]
struct BucketUse {
    transfers: usize,
    bytes: usize,
}

/// One transfer's share of the pool, which goes back when this is dropped.
pub struct MemoryShare {
    pool: Arc<MemoryPool>,
    bucket: String,
    bytes: usize,
}

impl MemoryPool {
    /// Starts an empty share. The cluster must have let the caller into `bucket` already, or a
    /// stranger could shrink the shares of that bucket's own transfers.
    pub fn join(self: &Arc<Self>, bucket: &str) -> MemoryShare {
        self.0.lock().buckets.entry(bucket.to_owned()).or_default().transfers += 1;
        MemoryShare { pool: self.clone(), bucket: bucket.to_owned(), bytes: 0 }
    }
}

impl MemoryShare {
    /// Gives the bytes that the transfer may hold from now on, up to `wanted`. A bucket never holds
    /// more than it leaves free, so there is always room for the next bucket.
    pub fn renew(&mut self, wanted: usize) -> usize {
        let ledger = &mut *self.pool.0.lock();
        let buckets = ledger.buckets.len();
        let bucket = ledger.buckets.get_mut(&self.bucket).expect("it has joined");
        ledger.bytes -= self.bytes;
        bucket.bytes -= self.bytes;
        let fair = POOL_BYTES / (buckets + 1) / bucket.transfers;
        let room = POOL_BYTES.saturating_sub(ledger.bytes + bucket.bytes) / 2;
        self.bytes = wanted.min(fair.min(room).max(FLOOR_BYTES));
        ledger.bytes += self.bytes;
        bucket.bytes += self.bytes;
        self.bytes
    }
}

impl Drop for MemoryShare {
    fn drop(&mut self) {
        let ledger = &mut *self.pool.0.lock();
        let bucket = ledger.buckets.get_mut(&self.bucket).expect("it has joined");
        ledger.bytes -= self.bytes;
        bucket.bytes -= self.bytes;
        bucket.transfers -= 1;
        if bucket.transfers == 0 {
            ledger.buckets.remove(&self.bucket);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_of_stalled_transfers_leaves_another_its_whole_window() {
        let memory = Arc::new(MemoryPool::default());
        let stall = |_| {
            let mut share = memory.join("flood");
            assert!(share.renew(16 << 20) >= FLOOR_BYTES);
            share
        };
        let mut flood: Vec<_> = (0..64).map(stall).collect();
        assert!(memory.0.lock().bytes <= POOL_BYTES / 2 + 64 * FLOOR_BYTES);
        assert_eq!(memory.join("other").renew(16 << 20), 16 << 20);
        for _ in 0..2 {
            flood.iter_mut().for_each(|share| _ = share.renew(16 << 20));
        }
        assert!(flood.iter().all(|share| share.bytes == 1 << 20));
        drop(flood);
        let ledger = memory.0.lock();
        assert_eq!((ledger.bytes, ledger.buckets.len()), (0, 0));
    }
}
