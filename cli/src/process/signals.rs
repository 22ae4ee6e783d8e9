//! SIGINT and SIGTERM, as requests to stop.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, timeout_at};

/// `timeout` and others signal a process and then its group, so one request can arrive twice.
const ECHO: Duration = Duration::from_millis(500);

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
        let echoes_end = Instant::now() + ECHO;
        while Instant::now() < echoes_end {
            _ = timeout_at(echoes_end, self.next()).await;
        }
        self.next().await;
    }
}
