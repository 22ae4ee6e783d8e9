//! Ends a server whose stop is stuck.
//!
//! It has a thread and a runtime of its own, as the server's may be what is stuck.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::process::signals::StopSignals;

/// This is longer than any server waits for its requests or its storage.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// After a further signal, the server has this long to end by itself.
const CUT_SHORT_TIMEOUT: Duration = Duration::from_secs(2);

/// Has the process exit if it outlasts a signal, or `failed`, for too long.
pub fn enforce(failed: watch::Receiver<bool>) -> Result<()> {
    let thread = std::thread::Builder::new().name("stop-deadline".into());
    let spawned = thread.spawn(move || match until_overdue(failed) {
        Ok(()) => {
            tracing::error!("the stop is stuck, so the process ends as if it were killed");
            std::process::exit(1);
        }
        Err(error) => tracing::warn!("a stop that gets stuck will not be ended: {error:#}"),
    });
    spawned.map(drop).context("cannot start a thread")
}

fn until_overdue(mut failed: watch::Receiver<bool>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let mut signals = StopSignals::catch()?;
        tokio::select! {
            _ = signals.next() => {}
            Ok(_) = failed.wait_for(|failed| *failed) => {}
        }
        if timeout(STOP_TIMEOUT, signals.repeated()).await.is_ok() {
            sleep(CUT_SHORT_TIMEOUT).await;
        }
        Ok(())
    })
}
