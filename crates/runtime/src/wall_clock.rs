//! A run's limit in wall time.
//!
//! The clock runs while the run computes, sleeps or waits for a thread. It stands while the run
//! waits for input, for its reader or for memory, which are not its fault. Reading earns more time,
//! so a stream that gets on may be of any length.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::run::with_earnings;

/// A clock that stands with little time left is looked at no more often than this.
const LOOK_INTERVAL_MIN: Duration = Duration::from_millis(50);

pub struct WallClock {
    allowance: Duration,
    state: Mutex<State>,
}

struct State {
    /// The time that was left when the clock was last started or stopped.
    left: Duration,
    running_since: Option<Instant>,
    is_asleep: bool,
}

impl State {
    fn left_now(&self) -> Duration {
        self.left.saturating_sub(self.running_since.map_or(Duration::ZERO, |at| at.elapsed()))
    }
}

impl WallClock {
    pub fn new(allowance: Duration) -> Self {
        let state = State { left: allowance, running_since: None, is_asleep: false };
        Self { allowance, state: Mutex::new(state) }
    }

    /// Notes that the run is ready for a thread.
    pub fn start(&self) {
        let mut state = self.state.lock();
        state.is_asleep = false;
        state.running_since.get_or_insert_with(Instant::now);
    }

    /// Notes that the run is about to sleep, so that the clock goes on after this turn.
    pub fn fall_asleep(&self) {
        self.state.lock().is_asleep = true;
    }

    /// Notes the end of a turn in which the run read `read_bytes`.
    pub fn end_turn(&self, read_bytes: u64) {
        let mut state = self.state.lock();
        state.left = with_earnings(state.left_now(), self.allowance, read_bytes);
        state.running_since = state.is_asleep.then(Instant::now);
    }

    /// Waits until no time is left.
    pub async fn run_out(&self) {
        loop {
            let left = self.state.lock().left_now();
            if left.is_zero() {
                return;
            }
            sleep(left.max(LOOK_INTERVAL_MIN)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    async fn runs_out_within(clock: &WallClock, seconds: u32) -> bool {
        timeout(SECOND * seconds, clock.run_out()).await.is_ok()
    }

    #[tokio::test(start_paused = true)]
    async fn waiting_for_a_thread_and_sleeping_count_but_a_paused_reader_does_not() {
        let clock = WallClock::new(SECOND * 10);
        clock.start();
        assert!(!runs_out_within(&clock, 6).await);
        clock.end_turn(0);
        assert!(!runs_out_within(&clock, 86_400).await);
        clock.start();
        clock.fall_asleep();
        clock.end_turn(0);
        assert!(!runs_out_within(&clock, 3).await);
        assert!(runs_out_within(&clock, 2).await);
    }

    #[tokio::test(start_paused = true)]
    async fn a_stream_that_reads_goes_on_and_saves_up_only_so_much() {
        let clock = WallClock::new(SECOND * 10);
        for _ in 0..1000 {
            clock.start();
            assert!(!runs_out_within(&clock, 1).await);
            clock.end_turn(1 << 20);
        }
        clock.start();
        assert!(!runs_out_within(&clock, 119).await);
        assert!(runs_out_within(&clock, 2).await);
    }
}
