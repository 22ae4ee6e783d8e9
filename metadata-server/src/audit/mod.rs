//! The audit log, at the leader.
//!
//! Its events have two sources. Those of changes are made as every member applies them, and wait in
//! `replicated::AppliedEvents`. Reads, refusals and the admin's work outside the Raft log are known
//! only to the leader, and wait in the `queue`. Twice a second the `recorder` takes both, writes
//! them as `lines` of JSON, and commits them to the history. There each tenant has `streams` of its
//! own, which are what a `search` reads.

mod lines;
mod queue;
mod recorder;
mod search;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::cluster::lockers;
use berth_metrics::{counters, gauge};
use berth_types::audit::AuditEvent;
use berth_types::{ErrorKind, Result};
use prometheus::{IntCounter, IntGauge, Registry};
use tokio::time::{sleep, timeout};

use self::lines::Lines;
use self::queue::Queue;
use self::recorder::Recorder;
pub use self::streams::Kind;
use crate::AuditConfig;
use crate::replicated::ReplicatedState;

const INTERVAL: Duration = Duration::from_millis(500);
/// A member that stops does not wait longer for its last events to be recorded.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

pub struct AuditLog {
    replicated: Arc<ReplicatedState>,
    is_on: bool,
    has_history: bool,
    queue: Queue,
    recorder: tokio::sync::Mutex<Recorder>,
}

struct Counters {
    events: IntCounter,
    /// By where they are missing: everywhere, only in the lines, or only in the history.
    dropped: IntCounter,
    dropped_from_lines: IntCounter,
    dropped_from_history: IntCounter,
    history_bytes: IntGauge,
}

impl Counters {
    fn new(registry: &Registry) -> prometheus::Result<Self> {
        let events =
            counters(registry, "berth_audit_events_total", "Events of the audit log", &[])?;
        let dropped = counters(
            registry,
            "berth_audit_dropped_total",
            "Events that the audit log had to leave out",
            &["from"],
        )?;
        Ok(Self {
            events: events.with_label_values::<&str>(&[]),
            dropped: dropped.with_label_values(&["both"]),
            dropped_from_lines: dropped.with_label_values(&["lines"]),
            dropped_from_history: dropped.with_label_values(&["history"]),
            history_bytes: gauge(
                registry,
                "berth_audit_history_bytes",
                "The size of the audit log's history",
            )?,
        })
    }
}

impl AuditLog {
    pub fn new(
        config: &AuditConfig,
        replicated: Arc<ReplicatedState>,
        registry: &Registry,
    ) -> Result<Self> {
        let counters =
            Counters::new(registry).map_err(|error| ErrorKind::Other.because(error.to_string()))?;
        let open = |output| Lines::open(output, counters.dropped_from_lines.clone());
        let lines = config.output.clone().map(open).transpose()?;
        Ok(Self {
            is_on: config.is_on(),
            has_history: config.history_bytes > 0,
            queue: Queue::default(),
            recorder: Recorder::new(replicated.clone(), lines, config.history_bytes, counters)
                .into(),
            replicated,
        })
    }

    fn is_recording(&self) -> bool {
        self.is_on && self.replicated.active_version() > berth_types::version::FormatVersion::FIRST
    }

    /// Takes an event that no change in the Raft log stands for.
    pub fn record(&self, kind: Kind, event: AuditEvent) {
        if !self.is_recording() {
            return;
        }
        let find = |name: &String| {
            self.replicated.read_stale(|state| lockers::named(state.cluster(), name)).ok()?
        };
        let locker = event.locker.as_ref().and_then(find);
        self.queue.push(streams::of(kind, &event, locker.as_ref()), event);
    }

    /// Takes a read in a locker whose stream is known already.
    pub fn record_read(&self, stream: u64, event: AuditEvent) {
        if self.is_recording() {
            self.queue.push(stream, event);
        }
    }

    /// The stream of the reads in `locker`.
    pub fn stream_of_reads(locker: &berth_metadata_state::record::Locker) -> u64 {
        streams::of_locker(Kind::Read, locker)
    }

    /// Counts refusals that a gateway had no room for.
    pub fn note_dropped(&self, count: u64) {
        if self.is_recording() && count > 0 {
            self.queue.note_dropped(streams::of_cluster(Kind::Refusal), count);
        }
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            sleep(INTERVAL).await;
            self.flush().await;
        }
    }

    /// Records all that has happened so far, as far as that can be done now.
    async fn flush(&self) {
        if self.is_recording()
            && let Err(error) = self.recorder.lock().await.flush(&self.queue).await
        {
            tracing::debug!(%error, "the audit log's events were not committed yet");
        }
    }

    /// Records what is left, before this member stops.
    pub async fn finish(&self) {
        let finish = async {
            self.flush().await;
            self.recorder.lock().await.wait_for_lines().await;
        };
        _ = timeout(STOP_PATIENCE, finish).await;
    }
}
