//! How long the device takes over its requests, beside how long it should.
//!
//! A request is timed from its turn, so a wait behind a flood does not count. It should take the
//! cost, at the disk's own speed, of all that is at the device with it, and a little for latency.
//! So a disk that is busy, or of a slower kind, is on time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use berth_protocol::heartbeat::Observed;
use berth_slots::Direction;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A disk's speed is that of a deep queue. A lone request may take this much more, for its flush.
const LATENCY_SECONDS: f64 = 0.01;

pub struct Timing {
    started: Instant,
    reports: AtomicU64,
    inner: Mutex<Inner>,
}

#[derive(Default)]
struct Inner {
    /// The cost of the requests that are at the device.
    running_cost: f64,
    /// Reads and writes are kept apart, as many quick ones of one kind would hide the other's.
    reads: Sums,
    writes: Sums,
}

/// All times are in seconds.
#[derive(Default)]
struct Sums {
    running: u32,
    /// The sum of the times at which the running requests began.
    running_began: f64,
    running_expected: f64,
    /// These two are of the requests that have ended since the last report.
    ended_took: f64,
    ended_expected: f64,
}

/// A request at the device. It ends when this is dropped.
pub struct Timed<'a> {
    timing: &'a Timing,
    direction: Direction,
    cost: f64,
    began: f64,
    expected: f64,
}

impl Default for Timing {
    fn default() -> Self {
        Self { started: Instant::now(), reports: AtomicU64::new(0), inner: Mutex::default() }
    }
}

impl Timing {
    fn now(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    /// Starts to time a request that costs this many seconds of the disk's time.
    pub fn begin(&self, direction: Direction, cost: f64) -> Timed<'_> {
        let began = self.now();
        let mut inner = self.inner.lock();
        inner.running_cost += cost;
        let expected = LATENCY_SECONDS + inner.running_cost;
        let sums = inner.of(direction);
        sums.running += 1;
        sums.running_began += began;
        sums.running_expected += expected;
        Timed { timing: self, direction, cost, began, expected }
    }

    /// What has been seen since the last call.
    pub fn report(&self) -> Observed {
        let mut inner = self.inner.lock();
        let now = self.now();
        let slowdowns = [inner.reads.close(now), inner.writes.close(now)];
        Observed {
            number: self.reports.fetch_add(1, Relaxed),
            slowdown: slowdowns.into_iter().flatten().reduce(f64::max),
        }
    }
}

impl Inner {
    fn of(&mut self, direction: Direction) -> &mut Sums {
        match direction {
            Direction::Read => &mut self.reads,
            Direction::Write => &mut self.writes,
        }
    }
}

impl Sums {
    /// Ends a period, and gives its slowdown if it had a request. Those that still run count with
    /// their time so far, so a device that hangs shows before it answers.
    fn close(&mut self, now: f64) -> Option<f64> {
        let running_took = f64::from(self.running) * now - self.running_began;
        let took = std::mem::take(&mut self.ended_took) + running_took;
        let expected = std::mem::take(&mut self.ended_expected) + self.running_expected;
        (expected > 0.0).then(|| took / expected)
    }
}

impl Drop for Timed<'_> {
    fn drop(&mut self) {
        let took = self.timing.now() - self.began;
        let mut inner = self.timing.inner.lock();
        // Requests that came after it have shared the device too.
        let expected = self.expected.max(LATENCY_SECONDS + inner.running_cost);
        inner.running_cost = (inner.running_cost - self.cost).max(0.0);
        let sums = inner.of(self.direction);
        sums.ended_took += took;
        sums.ended_expected += expected;
        sums.running -= 1;
        sums.running_began -= self.began;
        sums.running_expected -= self.expected;
        if sums.running == 0 {
            // Rounding must not leave a remainder, which would count as a request.
            sums.running_began = 0.0;
            sums.running_expected = 0.0;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::advance;

    use super::*;

    /// Runs `depth` requests side by side.
    async fn run(timing: &Timing, direction: Direction, depth: usize, cost: f64, took_ms: u64) {
        let _running: Vec<_> = (0..depth).map(|_| timing.begin(direction, cost)).collect();
        advance(Duration::from_millis(took_ms)).await;
    }

    #[tokio::test(start_paused = true)]
    async fn a_flooded_disk_and_a_spinning_one_are_on_time() {
        let timing = Timing::default();
        run(&timing, Direction::Write, 4, 0.07, 280).await;
        assert!(timing.report().slowdown.unwrap() < 1.5);
        run(&timing, Direction::Read, 6, 0.01, 60).await;
        assert!(timing.report().slowdown.unwrap() < 1.5);
        assert_eq!(timing.report().slowdown, None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_write_shows_before_it_ends_and_among_many_quick_reads() {
        let timing = Timing::default();
        let _write = timing.begin(Direction::Write, 0.000_1);
        for _ in 0..250 {
            run(&timing, Direction::Read, 4, 0.000_1, 1).await;
        }
        assert!(timing.report().slowdown.unwrap() > 20.0);
    }
}
