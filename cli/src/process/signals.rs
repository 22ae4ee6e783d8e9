//! SIGINT and SIGTERM, as requests to stop.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, timeout_at};

/// A second signal within this time is taken for a duplicate of the first. `timeout` and others
/// signal a process and then its process group, so one request can arrive twice.
const DUPLICATE_WINDOW: Duration = Duration::from_millis(500);

/// While one of these exists, the two signals wait here and do not end the process.
pub struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
}

impl StopSignals {
    pub fn catch() -> Result<Self> {
        Ok(Self {
            interrupt: signal(SignalKind::interrupt()).context("cannot catch SIGINT")?,
            terminate: signal(SignalKind::terminate()).context("cannot catch SIGTERM")?,
        })
    }

    pub async fn next(&mut self) -> SignalKind {
        tokio::select! {
            _ = self.interrupt.recv() => SignalKind::interrupt(),
            _ = self.terminate.recv() => SignalKind::terminate(),
        }
    }

    /// After [`next`](Self::next), waits for someone to ask again.
    pub async fn repeated(&mut self) {
        let window_end = Instant::now() + DUPLICATE_WINDOW;
        while Instant::now() < window_end {
            _ = timeout_at(window_end, self.next()).await;
        }
        self.next().await;
    }
}
