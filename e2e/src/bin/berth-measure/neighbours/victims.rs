//! The tenants beside a load. Each blocks a thread of its own, with a runtime of its own, so that
//! none of them waits in a queue of the load's.

use std::cell::{Cell, RefCell};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use berth_e2e::Cluster;
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::fault::{Fault, Result};
use super::tenant::{Caller, Tenant, Way, new_name, random_bytes};
use crate::block_on;

pub const SMALL_BYTES: usize = 4 << 10;
/// How long the victims run before the window opens, to make their connections and sessions.
pub const LEAD: Duration = Duration::from_secs(1);
/// A request that takes longer has failed.
const PATIENCE: Duration = Duration::from_secs(10);
/// The pause between a lone tenant's PUTs.
const LONE_PAUSE: Duration = Duration::from_millis(15);
const STATUS_PAUSE: Duration = Duration::from_millis(900);
/// What a reserved tenant asks for, as a part of its floor.
const OFFERED: f64 = 1.05;
/// The most requests that a reserved tenant has in flight while it catches up.
const RESERVED_IN_FLIGHT: usize = 32;
/// The object that a reserved tenant reads.
const READ_NAME: &str = "read";

/// The time in which the victims' requests count.
#[derive(Default)]
pub struct Window {
    start: OnceLock<Instant>,
    end: OnceLock<Instant>,
}

impl Window {
    /// Waits for the victims' lead, and keeps the window open for as long as `work` takes.
    pub fn open_during(&self, work: impl FnOnce()) {
        std::thread::sleep(LEAD);
        self.start.get_or_init(Instant::now);
        work();
        self.end.get_or_init(Instant::now);
    }

    fn has_opened(&self) -> bool {
        self.start.get().is_some()
    }

    fn has_closed(&self) -> bool {
        self.end.get().is_some()
    }

    /// Sleeps until `moment`, but not for long after the window has closed.
    async fn sleep_until(&self, moment: Instant) {
        while !self.has_closed() && Instant::now() < moment {
            sleep(moment.saturating_duration_since(Instant::now()).min(LEAD)).await;
        }
    }

    /// How many of `moments` lie in each whole second of it.
    fn count_by_second(&self, moments: &[Instant]) -> Vec<u32> {
        let start = *self.start.wait();
        let mut counts = vec![0; (*self.end.wait() - start).as_secs() as usize];
        for elapsed in moments.iter().filter_map(|moment| moment.checked_duration_since(start)) {
            if let Some(count) = counts.get_mut(elapsed.as_secs() as usize) {
                *count += 1;
            }
        }
        counts
    }
}

/// What one victim met.
#[derive(Default)]
pub struct Record {
    /// The times of its requests in the window, failed ones too, if it makes one at a time.
    pub latencies_ms: Vec<f64>,
    /// The part of its floor that it got in each second, if it has one.
    pub floor_parts: Vec<f64>,
    /// All that it has written, outside the window too. It replaces nothing, so all that is stored.
    pub written_bytes: usize,
    pub faults: Vec<Fault>,
}

impl Record {
    /// The time that this part of the requests did not pass. With no requests it is infinite.
    pub fn latency_ms(&self, rank: f64) -> f64 {
        let mut sorted = self.latencies_ms.clone();
        sorted.sort_by(f64::total_cmp);
        let count = (sorted.len() as f64 * rank).ceil() as usize;
        sorted.get(count.saturating_sub(1)).copied().unwrap_or(f64::INFINITY)
    }

    fn of_fault(fault: Fault) -> Self {
        Self { faults: vec![fault], ..Self::default() }
    }

    fn note_latency(&mut self, window: &Window, began: Instant) {
        if window.has_opened() {
            self.latencies_ms.push(began.elapsed().as_secs_f64() * 1e3);
        }
    }

    fn note(&mut self, outcome: Result, written_bytes: usize) {
        match outcome {
            Ok(()) => self.written_bytes += written_bytes,
            Err(fault) => self.faults.push(fault),
        }
    }
}

/// Puts new objects of 4 KiB, one at a time, until the window closes.
pub fn put_alone(tenant: &Tenant, way: Way, window: &Window) -> Record {
    let work = async {
        let mut caller = patiently(tenant.callers(way, 1)).await?.remove(0);
        let bytes = random_bytes(SMALL_BYTES);
        let mut record = Record::default();
        while !window.has_closed() {
            let began = Instant::now();
            let outcome = patiently(caller.put(&new_name(), &bytes)).await;
            record.note_latency(window, began);
            record.note(outcome, bytes.len());
            sleep(LONE_PAUSE).await;
        }
        Ok(record)
    };
    block_on(work).unwrap_or_else(Record::of_fault)
}

/// As [`put_alone`], with nothing else running.
pub fn put_in_quiet(tenant: &Tenant, way: Way, span: Duration) -> Record {
    let window = Window::default();
    let record = std::thread::scope(|scope| {
        scope.spawn(|| window.open_during(|| std::thread::sleep(span)));
        put_alone(tenant, way, &window)
    });
    if let Some(fault) = record.faults.first() {
        panic!("a PUT failed with no load beside it: {fault}");
    }
    record
}

/// Runs `berth status` about once a second, until the window closes.
pub fn ask_status(cluster: &Cluster, window: &Window) -> Record {
    let mut record = Record::default();
    window.start.wait();
    while !window.has_closed() {
        let began = Instant::now();
        let outcome = block_on(patiently(run_status(cluster)));
        record.note_latency(window, began);
        record.note(outcome, 0);
        std::thread::sleep(STATUS_PAUSE);
    }
    record
}

async fn run_status(cluster: &Cluster) -> Result {
    let mut command = tokio::process::Command::from(cluster.cli(&["status"]));
    let output = command.kill_on_drop(true).output().await?;
    if output.status.success() {
        return Ok(());
    }
    Err(Fault::Failed(format!("berth status: {}", String::from_utf8_lossy(&output.stderr))))
}

/// A tenant with a floor, which it uses for writes and reads in turn.
pub struct Reserved {
    pub tenant: Tenant,
    pub way: Way,
    pub request_bytes: usize,
    pub floor_per_s: f64,
}

impl Reserved {
    /// Writes the object that it will read.
    pub fn prepare(&self) -> Result {
        block_on(async {
            let mut caller = self.tenant.callers(self.way, 1).await?.remove(0);
            caller.put(READ_NAME, &random_bytes(self.request_bytes)).await
        })
    }

    /// Keeps to a timetable a little above its floor, until the window closes. A request that is
    /// overdue starts as soon as a caller is free.
    pub fn use_floor(&self, window: &Window) -> Record {
        block_on(self.follow_timetable(window)).unwrap_or_else(Record::of_fault)
    }

    async fn follow_timetable(&self, window: &Window) -> Result<Record> {
        let callers = patiently(self.tenant.callers(self.way, RESERVED_IN_FLIGHT)).await?;
        let bytes = random_bytes(self.request_bytes);
        let interval = Duration::from_secs_f64(1.0 / (self.floor_per_s * OFFERED));
        let next_turn = Cell::new(0_u32);
        let record = RefCell::new(Record::default());
        let started = Instant::now();
        let work = async |mut caller: Caller| {
            let mut answered = Vec::new();
            loop {
                let turn = next_turn.replace(next_turn.get() + 1);
                window.sleep_until(started + interval * turn).await;
                if window.has_closed() {
                    return answered;
                }
                let writes = turn.is_multiple_of(2);
                let outcome = if writes {
                    patiently(caller.put(&new_name(), &bytes)).await
                } else {
                    patiently(caller.get(READ_NAME, bytes.len())).await
                };
                answered.extend(outcome.is_ok().then(Instant::now));
                record.borrow_mut().note(outcome, if writes { bytes.len() } else { 0 });
            }
        };
        let answered = join_all(callers.into_iter().map(&work)).await.concat();
        let counts = window.count_by_second(&answered).into_iter();
        let floor_parts = counts.map(|count| f64::from(count) / self.floor_per_s).collect();
        Ok(Record { floor_parts, ..record.take() })
    }
}

async fn patiently<T>(request: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = timeout(PATIENCE, request).await;
    outcome.unwrap_or_else(|_| Err(Fault::Shed(format!("no answer in {PATIENCE:?}"))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_windows_whole_seconds_are_counted() {
        let origin = Instant::now();
        let at = |ms| origin + Duration::from_millis(ms);
        let window = Window { start: at(1000).into(), end: at(4500).into() };
        let moments = [999, 1000, 1999, 3000, 4200, 5000].map(at);
        assert_eq!(window.count_by_second(&moments), [2, 0, 1]);
    }

    #[test]
    fn a_victim_with_no_requests_meets_no_target() {
        let latencies_ms = (1..=200).rev().map(f64::from).collect();
        let record = Record { latencies_ms, ..Record::default() };
        assert_eq!([0.5, 0.99, 1.0].map(|rank| record.latency_ms(rank)), [100.0, 198.0, 200.0]);
        assert_eq!(Record::default().latency_ms(0.5), f64::INFINITY);
    }
}
