//! One run's streams, and its account against the limits.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use berth_types::error::overloaded;
use berth_types::function::Scope;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use rustix::time::{ClockId, clock_gettime};

use crate::wall_clock::WallClock;
use crate::{Limits, Memory, Reader, Writer};

const OUTPUT_PER_INPUT: u64 = 8;
const BYTES_PER_ALLOWANCE: f64 = (5 << 20) as f64;
const SAVED_ALLOWANCES: u32 = 12;
/// A run that takes this much processor time without reading counts as stalled.
const STALLED_AFTER: Duration = Duration::from_millis(100);
/// The end of stderr is kept, as that is where a program says why it stops.
const STDERR_BYTES: usize = 2048;

pub struct Run {
    pub limits: Limits,
    pub memory: Memory,
    input: Reader,
    output: Writer,
    written: u64,
    slept: Duration,
    meter: Arc<Meter>,
}

/// What the runs of one function have done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// How many ended.
    pub runs: u64,
    /// How many of those failed.
    pub failures: u64,
    /// How many of the failures were for want of wall time.
    pub timeouts: u64,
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

/// Enforces a run's limits on processor time and on wall time, by timing each poll of it.
pub struct Meter {
    name: String,
    limits: Limits,
    usage_by_name: Arc<UsageByName>,
    read: AtomicU64,
    stderr: parking_lot::Mutex<Vec<u8>>,
    stalled: AtomicBool,
    clock: WallClock,
}

/// The time that is left once `read_bytes` have earned their part of `allowance`.
pub fn with_earnings(left: Duration, allowance: Duration, read_bytes: u64) -> Duration {
    let earned = allowance.mul_f64(read_bytes as f64 / BYTES_PER_ALLOWANCE);
    (left + earned).min(allowance * SAVED_ALLOWANCES)
}

fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

impl Run {
    pub fn new(meter: Arc<Meter>, memory: Memory, input: Reader, output: Writer) -> Self {
        Self {
            limits: meter.limits,
            memory,
            input,
            output,
            written: 0,
            slept: Duration::ZERO,
            meter,
        }
    }

    /// The error of a run that did `what`.
    pub fn fail(&self, what: &str) -> Error {
        self.meter.failure(what)
    }

    pub fn past_memory(&self) -> Error {
        self.fail(&format!("passed its memory limit of {} MiB", self.limits.memory_bytes >> 20))
    }

    /// At most `most` bytes, and none only at the end.
    pub async fn read_some(&mut self, most: usize) -> Result<Bytes> {
        let mut bytes = self.input.next().await?.unwrap_or_default();
        self.input.unread(bytes.split_off(most.min(bytes.len())));
        self.meter.read.fetch_add(bytes.len() as u64, Relaxed);
        Ok(bytes)
    }

    /// `len` bytes, or fewer at the end.
    pub async fn read(&mut self, len: usize) -> Result<Bytes> {
        let bytes = self.input.take(len, &self.memory).await?;
        self.meter.read.fetch_add(bytes.len() as u64, Relaxed);
        Ok(bytes)
    }

    pub async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.written += bytes.len() as u64;
        let most = self.limits.output_bytes;
        if self.written > most.saturating_add(OUTPUT_PER_INPUT * self.meter.read.load(Relaxed)) {
            return Err(self.fail(&format!(
                "passed its output limit of {} MiB and {OUTPUT_PER_INPUT} times its input",
                most >> 20
            )));
        }
        self.output.write(self.memory.keep(bytes).await?).await
    }

    /// Adds to what the run has written to stderr.
    pub fn write_stderr(&mut self, bytes: &[u8]) {
        let mut stderr = self.meter.stderr.lock();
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
        self.meter.clock.fall_asleep();
        tokio::time::sleep(time).await;
        Ok(())
    }
}

impl Meter {
    pub fn new(name: &str, limits: Limits, usage_by_name: Arc<UsageByName>) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            limits,
            usage_by_name,
            read: AtomicU64::new(0),
            stderr: Default::default(),
            stalled: AtomicBool::new(false),
            clock: WallClock::new(limits.wall),
        })
    }

    fn failure(&self, what: &str) -> Error {
        let stderr = self.stderr.lock();
        let said = String::from_utf8_lossy(&stderr);
        let said = Some(said.trim()).filter(|said| !said.is_empty());
        let said = said.map(|said| format!("; its stderr: {said}")).unwrap_or_default();
        ErrorKind::FunctionFailed.because(format!("function {} {what}{said}", self.name))
    }

    /// Notes that the run is ready for a thread.
    pub fn note_ready(&self) {
        self.clock.start();
    }

    /// Whether the run has long read nothing, and so may be looping.
    pub fn is_stalled(&self) -> bool {
        self.stalled.load(Relaxed)
    }

    /// Waits until the run has no wall time left, and gives its error. Clients retry a codec's, so
    /// that a busy node fails no read or write of stored data.
    pub async fn time_out(&self, scope: Scope) -> Error {
        self.clock.run_out().await;
        let mut usage_by_name = self.usage_by_name.lock();
        let usage = usage_by_name.entry(self.name.clone()).or_default();
        usage.failures += 1;
        usage.timeouts += 1;
        self.stalled.store(false, Relaxed);
        let failure = self.failure(&format!(
            "passed its wall time limit of {:?} and {:?} for each MiB read: it loops, or the node \
             is too busy to run it",
            self.limits.wall,
            self.limits.wall / 5
        ));
        if scope != Scope::Piece {
            failure
        } else if self.limits.wall > 2 * self.limits.cpu {
            // It cannot have computed and slept for so long, so it has waited for a thread.
            ErrorKind::Expired.because(failure.to_string())
        } else {
            // It may time out on an idle node too, so clients must give up at their timeout.
            overloaded(None, failure.to_string())
        }
    }

    /// Runs `work` until it ends or has no processor time left. It must yield for that to be
    /// noticed.
    pub async fn watch(&self, work: impl Future<Output = Result<()>>) -> Result<()> {
        let mut work = pin!(work);
        let allowance = self.limits.cpu;
        let mut left = allowance;
        let mut since_read = Duration::ZERO;
        let mut guard = UsageGuard {
            usage_by_name: self.usage_by_name.clone(),
            name: self.name.clone(),
            usage: Usage::default(),
        };
        let outcome = std::future::poll_fn(|context| {
            let began = thread_time();
            let poll = work.as_mut().poll(context);
            let spent = thread_time().saturating_sub(began);
            let read_bytes = self.read.load(Relaxed) - guard.usage.read_bytes;
            guard.usage.cpu += spent;
            guard.usage.read_bytes += read_bytes;
            self.clock.end_turn(read_bytes);
            if poll.is_ready() {
                return poll;
            }
            left = with_earnings(left, allowance, read_bytes).saturating_sub(spent);
            since_read = if read_bytes > 0 { Duration::ZERO } else { since_read + spent };
            self.stalled.store(since_read > STALLED_AFTER, Relaxed);
            if !left.is_zero() {
                return Poll::Pending;
            }
            let each = allowance / 5;
            Poll::Ready(Err(self.failure(&format!(
                "passed its CPU time limit of {allowance:?} and {each:?} for each MiB read"
            ))))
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
