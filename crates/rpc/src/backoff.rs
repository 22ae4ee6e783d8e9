//! The pauses between the attempts of a call.

use std::time::Duration;

use berth_types::{Error, ErrorKind, Result};
use tokio::time::{Instant, sleep};

const PAUSE_MIN: Duration = Duration::from_millis(5);
const PAUSE_MAX: Duration = Duration::from_millis(200);

/// Pauses between attempts, each longer than the last, until a deadline.
#[derive(Debug)]
pub struct Backoff {
    patience: Duration,
    pause: Duration,
    pub(crate) deadline: Instant,
}

impl Backoff {
    /// Allows attempts for `patience` from now.
    pub fn new(patience: Duration) -> Self {
        const LONGEST: Duration = Duration::from_secs(365 * 86_400);
        Self { patience, pause: PAUSE_MIN, deadline: Instant::now() + patience.min(LONGEST) }
    }

    /// Allows its whole patience again, if the attempt that `error` ended had only queued for so
    /// long that its capability expired: the cluster is busy, not failing.
    pub fn forgive(&mut self, error: &Error, attempted: Instant) {
        if error.kind() == ErrorKind::Expired && attempted.elapsed() > PAUSE_MAX {
            *self = Self::new(self.patience);
        }
    }

    /// Waits for the next attempt, or gives `error` back when there is no time for one.
    pub async fn wait(&mut self, error: Error) -> Result<()> {
        if Instant::now() + self.pause >= self.deadline {
            return Err(error);
        }
        sleep(self.pause).await;
        self.pause = (self.pause * 2).min(PAUSE_MAX);
        Ok(())
    }
}
