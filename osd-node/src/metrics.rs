//! What Prometheus sees of a node.

use std::sync::Arc;
use std::time::Duration;

use berth_metrics::{Meter, Meters, counters, gauge, gauges, register};
use berth_protocol::heartbeat::DiskReport;
use berth_protocol::osd::Message;
use berth_runtime::{RunKind, Runtime, Usage};
use berth_slots::load::Load;
use berth_types::Error;
use prometheus::{
    CounterVec, GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};
use strum::{IntoStaticStr, VariantArray};

use crate::disk::Disk;

const DISK_LABELS: &[&str] = &["disk", "path"];

type Count = fn(&Usage) -> f64;

#[rustfmt::skip]
const FUNCTION_COUNTERS: [(&str, &str, Count); 5] = [
    ("runs_total", "Runs that ended", |usage| usage.runs as f64),
    ("failures_total", "Runs that failed or met a limit", |usage| usage.failures as f64),
    ("timeouts_total", "Runs that met the limit on wall time", |usage| usage.timeouts as f64),
    ("cpu_seconds_total", "Their processor time", |usage| usage.cpu.as_secs_f64()),
    ("input_bytes_total", "Their input", |usage| usage.read_bytes as f64),
];

/// The `operation` label of the requests that are timed and counted.
#[derive(Clone, Copy, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Operation {
    Write,
    Replicate,
    Read,
    Merge,
    Repair,
    Run,
    Pull,
    Scan,
    Gather,
}

impl Operation {
    /// The label of `request`, unless it is of a kind that is not counted.
    pub fn of(request: &Message) -> Option<Self> {
        Some(match request {
            Message::Write(_) => Self::Write,
            Message::Replicate(_) => Self::Replicate,
            Message::Read(_) | Message::ReadShard(_) => Self::Read,
            Message::GatherShard(_) => Self::Gather,
            Message::Merge(_) => Self::Merge,
            Message::Copy(_) | Message::Recode(_) => Self::Repair,
            Message::Run(_) => Self::Run,
            Message::Pull(_) => Self::Pull,
            Message::Scan(_) => Self::Scan,
            Message::Find(_)
            | Message::Check(_)
            | Message::Inventory(_)
            | Message::Probe(_)
            | Message::Ping(_) => {
                return None;
            }
        })
    }
}

pub struct Metrics {
    /// One for each `Operation`, in their order.
    meters: Vec<Meter>,
    pub refused_disks: IntGauge,
    filters: IntGauge,
    function_memory: IntGaugeVec,
    functions_waiting: IntGauge,
    functions_shed: IntCounter,
    functions: Vec<(CounterVec, Count)>,
    pub written_bytes: IntCounter,
    pub read_bytes: IntCounter,
    pub copies_left_out: IntCounter,
    slowdown: GaugeVec,
    capacity_bytes: IntGaugeVec,
    used_bytes: IntGaugeVec,
    pieces: IntGaugeVec,
    failed: IntGaugeVec,
    utilisation: GaugeVec,
    response_seconds: GaugeVec,
    flushes: IntCounterVec,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let meters = Meters::new(registry, "berth_osd")?;
        let bytes = counters(registry, "berth_osd_bytes_total", "Piece bytes", &["direction"])?;
        let mut functions = Vec::new();
        for (name, help, count) in FUNCTION_COUNTERS {
            let counters =
                CounterVec::new(Opts::new(format!("berth_function_{name}"), help), &["function"])?;
            functions.push((register(registry, counters)?, count));
        }
        let by_disk = |name, help| gauges(registry, name, help, DISK_LABELS);
        let real =
            |name, help| register(registry, GaugeVec::new(Opts::new(name, help), DISK_LABELS)?);
        Ok(Self {
            functions,
            refused_disks: gauge(
                registry,
                "berth_osd_disks_refused",
                "Disks left out at the start",
            )?,
            meters: Operation::VARIANTS.iter().map(|kind| meters.meter(kind.into())).collect(),
            filters: gauge(
                registry,
                "berth_osd_filters_running",
                "Reads through functions under way",
            )?,
            function_memory: gauges(
                registry,
                "berth_osd_function_memory_bytes",
                "The memory for functions",
                &["state"],
            )?,
            functions_waiting: gauge(
                registry,
                "berth_osd_functions_waiting",
                "Requests that wait for a place to run or for memory",
            )?,
            functions_shed: register(
                registry,
                IntCounter::new(
                    "berth_osd_functions_shed_total",
                    "Requests that got no place or no memory",
                )?,
            )?,
            written_bytes: bytes.with_label_values(&["write"]),
            read_bytes: bytes.with_label_values(&["read"]),
            copies_left_out: register(
                registry,
                IntCounter::new(
                    "berth_osd_copies_left_out_total",
                    "Copies that writes did not wait for",
                )?,
            )?,
            slowdown: real("berth_disk_slowdown", "The device's time, over what it should take")?,
            capacity_bytes: by_disk("berth_disk_capacity_bytes", "Bytes that a disk can hold")?,
            used_bytes: by_disk("berth_disk_used_bytes", "Bytes of the blocks in use")?,
            pieces: by_disk("berth_disk_pieces", "Pieces held")?,
            failed: by_disk("berth_disk_failed", "1 after an I/O error took the disk out")?,
            utilisation: real("berth_disk_utilisation", "The part of its time that requests took")?,
            response_seconds: real("berth_disk_response_seconds", "Modelled mean response time")?,
            flushes: counters(registry, "berth_disk_flushes_total", "Group commits", DISK_LABELS)?,
        })
    }

    /// Counts one request, if it has an operation.
    pub fn record(&self, operation: Option<Operation>, took: Duration, error: Option<&Error>) {
        if let Some(operation) = operation {
            self.meters[operation as usize].record(took, error);
        }
    }

    pub fn show_functions(&self, runtime: &Runtime) {
        self.filters.set(runtime.running(RunKind::Read) as i64);
        let load = runtime.load();
        for (state, bytes) in [("budget", load.budget_bytes), ("used", load.used_bytes)] {
            self.function_memory
                .with_label_values(&[state])
                .set(bytes.try_into().unwrap_or(i64::MAX));
        }
        self.functions_waiting.set(load.waiting as i64);
        self.functions_shed.inc_by(load.shed.saturating_sub(self.functions_shed.get()));
        for (function, usage) in runtime.take_usage() {
            for (counters, count) in &self.functions {
                counters.with_label_values(&[&function]).inc_by(count(&usage));
            }
        }
    }

    pub fn show(&self, disks: &[Arc<Disk>], reports: &[DiskReport]) {
        for (disk, report) in disks.iter().zip(reports) {
            let stats = disk.engine.stats();
            let label = [disk.id.to_string(), disk.path.clone()];
            self.capacity_bytes.with_label_values(&label).set(stats.capacity_bytes as i64);
            self.used_bytes.with_label_values(&label).set(stats.used_bytes as i64);
            self.pieces.with_label_values(&label).set(stats.pieces as i64);
            self.failed.with_label_values(&label).set(report.load.failed.into());
            let slowdown = report.load.observed.and_then(|observed| observed.slowdown);
            self.slowdown.with_label_values(&label).set(slowdown.unwrap_or(0.0));
            let [rate, sizes, squares] = report.load.sums;
            self.utilisation.with_label_values(&label).set(sizes);
            self.response_seconds
                .with_label_values(&label)
                .set(Load { rate, sizes, squares }.response_seconds());
            let flushes = self.flushes.with_label_values(&label);
            flushes.inc_by(stats.flushes.saturating_sub(flushes.get()));
        }
    }
}
