//! What Prometheus sees of lifecycle rules at work.

use berth_metadata_state::record::LifecycleTally;
use berth_metrics::{counters, gauge, register};
use prometheus::{IntCounter, IntCounterVec, IntGauge, Registry};

#[derive(Clone)]
pub struct Counters {
    actions: IntCounterVec,
    moved_bytes: IntCounter,
    examined: IntCounter,
    passes: IntGauge,
}

impl Counters {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name: &str, help: &str| register(registry, IntCounter::new(name, help)?);
        let made = Self {
            actions: counters(
                registry,
                "berth_lifecycle_actions_total",
                "What lifecycle rules have done while this member led",
                &["action"],
            )?,
            moved_bytes: counter(
                "berth_lifecycle_moved_bytes_total",
                "Bytes that transitions have given repair to move, before replication",
            )?,
            examined: counter(
                "berth_lifecycle_examined_total",
                "Objects, versions and uploads that were read in search of what is due",
            )?,
            passes: gauge(registry, "berth_lifecycle_passes", "Lockers whose pass is under way")?,
        };
        // Each series is there from the start, so that its first rise shows.
        made.add(&LifecycleTally::default());
        Ok(made)
    }

    pub(super) fn add(&self, tally: &LifecycleTally) {
        let actions = [
            ("expire-object", tally.expired_objects),
            ("expire-version", tally.expired_versions),
            ("expire-marker", tally.expired_markers),
            ("abort-upload", tally.aborted_uploads),
            ("transition", tally.transitions),
        ];
        for (action, count) in actions {
            self.actions.with_label_values(&[action]).inc_by(count);
        }
        self.moved_bytes.inc_by(tally.moving_bytes);
    }

    pub(super) fn count_examined(&self, items: usize) {
        self.examined.inc_by(items as u64);
    }

    pub(super) fn show_passes(&self, lockers: usize) {
        self.passes.set(lockers as i64);
    }
}
