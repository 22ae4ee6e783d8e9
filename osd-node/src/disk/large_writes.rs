//! Counts a disk's large writes, from which the leader learns the rate that its device sustains.

use berth_protocol::heartbeat::LargeWrites;
use parking_lot::Mutex;
use tokio::time::Instant;

/// The time of a shorter write is mostly that of its flush, and says little of the bandwidth.
const LARGE_BYTES: u32 = 1 << 20;
/// A device that has this much to write is not waiting for more.
const FULL_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub struct LargeWriteMeter(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    running_bytes: u64,
    /// The device has been full since then, and `period` does not count that yet.
    full_since: Option<Instant>,
    period: LargeWrites,
}

/// A large write at the device. It ends when this is dropped.
pub struct LargeWrite<'a> {
    meter: &'a LargeWriteMeter,
    bytes: u64,
    cost: f64,
}

impl Inner {
    fn set_running_bytes(&mut self, bytes: u64) {
        let now = Instant::now();
        if let Some(since) = self.full_since {
            self.period.full_seconds += (now - since).as_secs_f64();
        }
        self.running_bytes = bytes;
        self.full_since = (bytes >= FULL_BYTES).then_some(now);
    }
}

impl LargeWriteMeter {
    /// Notes that a write which costs this many seconds has reached the device, if it is large.
    pub fn begin(&self, len: u32, cost: f64) -> Option<LargeWrite<'_>> {
        if len < LARGE_BYTES {
            return None;
        }
        let bytes = u64::from(len);
        let inner = &mut *self.0.lock();
        inner.set_running_bytes(inner.running_bytes + bytes);
        Some(LargeWrite { meter: self, bytes, cost })
    }

    /// What has been seen since the last call.
    pub fn report(&self) -> LargeWrites {
        let inner = &mut *self.0.lock();
        inner.set_running_bytes(inner.running_bytes);
        std::mem::take(&mut inner.period)
    }
}

impl LargeWrite<'_> {
    /// Counts its bytes. Those of a write that fails do not count, as a full disk refuses quickly.
    pub fn succeed(self) {
        let mut inner = self.meter.0.lock();
        inner.period.bytes += self.bytes;
        inner.period.cost += self.cost;
    }
}

impl Drop for LargeWrite<'_> {
    fn drop(&mut self) {
        let inner = &mut *self.meter.0.lock();
        inner.set_running_bytes(inner.running_bytes - self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_device_is_full_only_with_a_deep_queue_and_only_written_bytes_count() {
        let meter = LargeWriteMeter::default();
        assert!(meter.begin(LARGE_BYTES - 1, 0.5).is_none());
        let written = meter.begin(2 << 20, 0.5).unwrap();
        advance(Duration::from_secs(1)).await;
        let refused = meter.begin(2 << 20, 0.5);
        advance(Duration::from_secs(2)).await;
        assert_eq!(meter.report().full_seconds, 2.0);
        advance(Duration::from_secs(3)).await;
        written.succeed();
        advance(Duration::from_secs(4)).await;
        drop(refused);
        let LargeWrites { bytes, cost, full_seconds } = meter.report();
        assert_eq!((bytes, cost, full_seconds), (2 << 20, 0.5, 3.0));
    }
}
