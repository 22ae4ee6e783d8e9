//! One run's streams, and its account against the limits.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use rustix::time::{ClockId, clock_gettime};

use crate::{Limits, Reader, Writer};

const OUTPUT_PER_INPUT: u64 = 8;
const BYTES_PER_ALLOWANCE: f64 = (5 << 20) as f64;
const SAVED_ALLOWANCES: u32 = 12;
/// A run that takes this much processor time without reading counts as stalled.
const STALLED_AFTER: Duration = Duration::from_millis(100);
/// The end of stderr is kept, as that is where a program says why it stops.
const STDERR_BYTES: usize = 2048;

pub struct Run {
    pub limits: Limits,
    name: String,
    input: Reader,
    output: Writer,
    read: Arc<AtomicU64>,
    written: u64,
    slept: Duration,
    stderr: Arc<parking_lot::Mutex<Vec<u8>>>,
}

/// What the runs of one function have done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// How many ended.
    pub runs: u64,
    /// How many of those failed.
    pub failures: u64,
    /// Their processor time.
    pub cpu: Duration,
    /// Their input.
    pub read_bytes: u64,
}

pub type UsageByName = parking_lot::Mutex<std::collections::HashMap<String, Usage>>;

/// Adds a run to its function's usage when it ends or is dropped.
struct UsageGuard {
    usage_by_name: Arc<UsageByName>,
    name: String,
    usage: Usage,
}

impl Drop for UsageGuard {
    fn drop(&mut self) {
        let mut usage_by_name = self.usage_by_name.lock();
        let total = usage_by_name.entry(std::mem::take(&mut self.name)).or_default();
        total.runs += 1;
        total.failures += self.usage.failures;
        total.cpu += self.usage.cpu;
        total.read_bytes += self.usage.read_bytes;
    }
}

/// Enforces the limit on processor time, by timing each poll of a run.
pub struct Meter {
    name: String,
    allowance: Duration,
    read: Arc<AtomicU64>,
    stderr: Arc<parking_lot::Mutex<Vec<u8>>>,
}

fn failure(name: &str, what: &str, stderr: &[u8]) -> Error {
    let said = String::from_utf8_lossy(stderr);
    let said = Some(said.trim()).filter(|said| !said.is_empty());
    let said = said.map(|said| format!("; its stderr: {said}")).unwrap_or_default();
    ErrorKind::FunctionFailed.because(format!("function {name} {what}{said}"))
}

fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

impl Run {
    pub fn new(name: &str, limits: Limits, input: Reader, output: Writer) -> (Self, Meter) {
        let name = name.to_owned();
        let read = Arc::<AtomicU64>::default();
        let stderr = Arc::default();
        let meter = Meter {
            name: name.clone(),
            allowance: limits.cpu,
            read: read.clone(),
            stderr: Arc::clone(&stderr),
        };
        (
            Self { limits, name, input, output, read, written: 0, slept: Duration::ZERO, stderr },
            meter,
        )
    }

    /// The error of a run that did `what`.
    pub fn fail(&self, what: &str) -> Error {
        failure(&self.name, what, &self.stderr.lock())
    }

    pub fn past_memory(&self) -> Error {
        self.fail(&format!("passed its memory limit of {} MiB", self.limits.memory_bytes >> 20))
    }

    /// At most `most` bytes, and none only at the end.
    pub async fn read_some(&mut self, most: usize) -> Result<Bytes> {
        let mut bytes = self.input.next().await?.unwrap_or_default();
        self.input.unread(bytes.split_off(most.min(bytes.len())));
        self.read.fetch_add(bytes.len() as u64, Relaxed);
        Ok(bytes)
    }

    /// `len` bytes, or fewer at the end.
    pub async fn read(&mut self, len: usize) -> Result<Bytes> {
        let bytes = self.input.take(len).await?;
        self.read.fetch_add(bytes.len() as u64, Relaxed);
        Ok(bytes)
    }

    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.written += bytes.len() as u64;
        let most = self.limits.output_bytes;
        if self.written > most.saturating_add(OUTPUT_PER_INPUT * self.read.load(Relaxed)) {
            return Err(self.fail(&format!(
                "passed its output limit of {} MiB and {OUTPUT_PER_INPUT} times its input",
                most >> 20
            )));
        }
        self.output.write(bytes).await
    }

    /// Adds to what the run has written to stderr.
    pub fn write_stderr(&mut self, bytes: &[u8]) {
        let mut stderr = self.stderr.lock();
        stderr.extend_from_slice(&bytes[bytes.len().saturating_sub(STDERR_BYTES)..]);
        let excess = stderr.len().saturating_sub(STDERR_BYTES);
        stderr.drain(..excess);
    }

    /// Each sleep counts as a millisecond at least, which is what the timer makes of it.
    pub async fn sleep(&mut self, time: Duration) -> Result<()> {
        self.slept = self.slept.saturating_add(time.saturating_add(Duration::from_millis(1)));
        if self.slept > self.limits.cpu {
            return Err(self.fail(&format!("passed its sleep limit of {:?}", self.limits.cpu)));
        }
        tokio::time::sleep(time).await;
        Ok(())
    }
}

impl Meter {
    /// Runs `work` until it ends or has no time left. It must yield for that to be noticed.
    pub async fn watch(
        self,
        stalled: Arc<AtomicBool>,
        usage_by_name: Arc<UsageByName>,
        work: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let mut work = pin!(work);
        let mut left = self.allowance;
        let mut paid_for = 0;
        let mut since_read = Duration::ZERO;
        let mut guard =
            UsageGuard { usage_by_name, name: self.name.clone(), usage: Usage::default() };
        let outcome = std::future::poll_fn(|context| {
            let began = thread_time();
            let poll = work.as_mut().poll(context);
            let spent = thread_time().saturating_sub(began);
            let read = self.read.load(Relaxed);
            guard.usage.cpu += spent;
            guard.usage.read_bytes = read;
            if poll.is_ready() {
                return poll;
            }
            let earned =
                (read - std::mem::replace(&mut paid_for, read)) as f64 / BYTES_PER_ALLOWANCE;
            left = (left + self.allowance.mul_f64(earned)).min(self.allowance * SAVED_ALLOWANCES);
            left = left.saturating_sub(spent);
            since_read = if earned > 0.0 { Duration::ZERO } else { since_read + spent };
            stalled.store(since_read > STALLED_AFTER, Relaxed);
            if !left.is_zero() {
                return Poll::Pending;
            }
            let allowance = self.allowance;
            let each = self.allowance / 5;
            let what = format!(
                "passed its CPU time limit of {allowance:?} and {each:?} for each MiB read"
            );
            Poll::Ready(Err(failure(&self.name, &what, &self.stderr.lock())))
        })
        .await;
        let failed = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::FunctionFailed);
        guard.usage.failures = failed.into();
        outcome
    }
}

/// Lets others have the thread.
pub async fn end_turn() {
    let mut yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
