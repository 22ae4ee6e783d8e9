//! The threads and file descriptors that a command runs on.

use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// How long blocking calls get to clean up when a command ends. The wait is bounded because a read
/// of a silent stdin would never end.
const BLOCKING_GRACE: Duration = Duration::from_millis(500);

/// The usual number of workers. It leaves the other cores to the disks' own threads and to other
/// programs.
pub fn half_of_cores() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 8))
}

/// The number of workers for a server that has no disk, and whose requests are mostly computing.
pub fn all_cores() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8))
}

/// Runs `work` on the calling thread, with `threads` workers for the tasks that it spawns.
pub fn run(threads: usize, work: impl Future<Output = Result<()>>) -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // A sandbox may forbid this, and the present limit may well do.
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .enable_all()
        .build()
        .context("cannot start the runtime")?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_timeout(BLOCKING_GRACE);
    outcome
}

/// Runs a call that may block, without holding up signals or other transfers.
pub async fn unblock<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(call).await {
        Ok(value) => value,
        Err(error) => std::panic::resume_unwind(error.into_panic()),
    }
}
