//! Waits on conditions.

use std::time::{Duration, Instant};

/// How long any condition may take. It is a guard against a hang, and no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

/// Polls until `holds`, or panics after [`PATIENCE`] with `what` it waited for.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "waited {PATIENCE:?} in vain until {what}");
        tokio::time::sleep(POLL).await;
    }
}

/// As [`until`], and blocks the thread.
pub fn until_blocking(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "waited {PATIENCE:?} in vain until {what}");
        std::thread::sleep(POLL);
    }
}
