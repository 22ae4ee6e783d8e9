//! Shares out the memory for bytes in transit. No transfer waits for another: under pressure each
//! moves smaller pieces, so neither a flood nor a stalled client holds anyone up.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

const POOL_BYTES: usize = 128 << 20;
/// What a transfer gets even when the pool has nothing left.
pub const FLOOR_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Memory(Mutex<Ledger>);

#[derive(Default)]
struct Ledger {
    granted: usize,
    /// Each bucket's transfers, and the bytes that they hold.
    buckets: HashMap<String, (usize, usize)>,
}

/// One transfer's share.
pub struct Grant {
    memory: Arc<Memory>,
    bucket: String,
    bytes: usize,
}

impl Memory {
    /// For a bucket that the caller has been let into.
    pub fn join(self: &Arc<Self>, bucket: &str) -> Grant {
        self.0.lock().buckets.entry(bucket.to_owned()).or_default().0 += 1;
        Grant { memory: self.clone(), bucket: bucket.to_owned(), bytes: 0 }
    }
}

impl Grant {
    /// What it may hold from now on, up to `wanted`. A bucket never holds more than it leaves free,
    /// so there is always room for the next.
    pub fn renew(&mut self, wanted: usize) -> usize {
        let ledger = &mut *self.memory.0.lock();
        let buckets = ledger.buckets.len();
        let (transfers, held) = ledger.buckets.get_mut(&self.bucket).expect("it has joined");
        (ledger.granted, *held) = (ledger.granted - self.bytes, *held - self.bytes);
        let fair = POOL_BYTES / (buckets + 1) / *transfers;
        let room = POOL_BYTES.saturating_sub(ledger.granted + *held) / 2;
        self.bytes = wanted.min(fair.min(room).max(FLOOR_BYTES));
        (ledger.granted, *held) = (ledger.granted + self.bytes, *held + self.bytes);
        self.bytes
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        let ledger = &mut *self.memory.0.lock();
        let (transfers, held) = ledger.buckets.get_mut(&self.bucket).expect("it has joined");
        (ledger.granted, *held, *transfers) =
            (ledger.granted - self.bytes, *held - self.bytes, *transfers - 1);
        if *transfers == 0 {
            ledger.buckets.remove(&self.bucket);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_of_stalled_transfers_leaves_another_its_whole_window() {
        let memory = Arc::new(Memory::default());
        let stall = |_| {
            let mut grant = memory.join("flood");
            assert!(grant.renew(16 << 20) >= FLOOR_BYTES);
            grant
        };
        let mut flood: Vec<_> = (0..64).map(stall).collect();
        assert!(memory.0.lock().granted <= POOL_BYTES / 2 + 64 * FLOOR_BYTES);
        assert_eq!(memory.join("other").renew(16 << 20), 16 << 20);
        for _ in 0..2 {
            flood.iter_mut().for_each(|grant| _ = grant.renew(16 << 20));
        }
        assert!(flood.iter().all(|grant| grant.bytes == 1 << 20));
        drop(flood);
        let ledger = memory.0.lock();
        assert_eq!((ledger.granted, ledger.buckets.len()), (0, 0));
    }
}
