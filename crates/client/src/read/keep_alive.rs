//! Tells the leader that a read is still open, however slowly its caller takes the bytes.
//!
//! The leader keeps a changed object's old bytes only while some read asks for them. A caller may
//! need minutes to pass on one stripe, so a task asks in the meantime, for an empty range.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use berth_types::{ErrorKind, Result};
use tokio::time::{Instant, sleep_until};

use super::locator::renewal_time;
use crate::task::Task;

/// A read that takes no bytes is renewed this often, which is for 40 lives of a capability.
const IDLE_RENEWALS: u64 = 120;

/// Renews a read until it is dropped.
pub struct KeepAlive {
    renewals_left: Arc<AtomicU64>,
    _renewing: Task<()>,
}

impl KeepAlive {
    /// For a read that asked at `asked` for capabilities that last `valid_ms`. `renew` asks the
    /// leader again, and gives how long its capabilities last by then.
    pub fn start<F>(
        mut asked: Instant,
        mut valid_ms: u64,
        renew: impl Fn() -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<u64>> + Send,
    {
        let renewals_left = Arc::new(AtomicU64::new(IDLE_RENEWALS));
        let left = renewals_left.clone();
        let _renewing = Task::spawn(async move {
            loop {
                sleep_until(renewal_time(asked, valid_ms)).await;
                asked = Instant::now();
                if left.load(Ordering::Relaxed) == 0 {
                    continue;
                }
                left.fetch_sub(1, Ordering::Relaxed);
                let renewal = Box::pin(renew());
                match renewal.await {
                    Ok(renewed_ms) => valid_ms = renewed_ms,
                    // The read itself reports this, if it still needs the leader.
                    Err(error) if error.kind() == ErrorKind::Changed => return Ok(()),
                    Err(_) => {}
                }
            }
        });
        Self { renewals_left, _renewing }
    }

    /// Notes that the caller has asked for more bytes.
    pub fn note_progress(&self) {
        self.renewals_left.fetch_max(IDLE_RENEWALS, Ordering::Relaxed);
    }

    /// Renews the read even if it takes no bytes.
    pub fn never_idle(&self) {
        self.renewals_left.store(u64::MAX, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_read_is_renewed_from_a_third_of_a_capabilitys_life_until_it_is_idle_or_dropped() {
        let renewals = Arc::new(AtomicU64::new(0));
        let counted = renewals.clone();
        let keep_alive = KeepAlive::start(Instant::now(), 15_000, move || {
            counted.fetch_add(1, Ordering::Relaxed);
            async { Ok(15_000) }
        });
        let renewals_in = async |seconds| {
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            renewals.swap(0, Ordering::Relaxed)
        };
        assert_eq!(renewals_in(4).await, 0);
        assert_eq!(renewals_in(1000).await, IDLE_RENEWALS);
        keep_alive.note_progress();
        assert_eq!(renewals_in(10).await, 2);
        keep_alive.never_idle();
        assert_eq!(renewals_in(1000).await, 200);
        drop(keep_alive);
        assert_eq!(renewals_in(1000).await, 0);
    }
}
