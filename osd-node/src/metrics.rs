//! What Prometheus sees of a node.

use std::sync::Arc;

use berth_protocol::heartbeat::DiskReport;
use berth_protocol::meter::{Meter, Meters, counters, gauge, gauges, register};
use berth_slots::load::Load;
use prometheus::{GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use crate::disk::Disk;

pub struct Metrics {
    pub writes: Meter,
    pub replicas: Meter,
    pub reads: Meter,
    pub merges: Meter,
    pub runs: Meter,
    pub pulls: Meter,
    pub filters: IntGauge,
    pub written_bytes: IntCounter,
    pub read_bytes: IntCounter,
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
        let by_disk = |name, help| gauges(registry, name, help, &["disk"]);
        let real =
            |name, help| register(registry, GaugeVec::new(Opts::new(name, help), &["disk"])?);
        Ok(Self {
            writes: meters.meter("write"),
            replicas: meters.meter("replicate"),
            reads: meters.meter("read"),
            merges: meters.meter("merge"),
            runs: meters.meter("run"),
            pulls: meters.meter("pull"),
            filters: gauge(
                registry,
                "berth_osd_filters_running",
                "Reads through functions under way",
            )?,
            written_bytes: bytes.with_label_values(&["write"]),
            read_bytes: bytes.with_label_values(&["read"]),
            capacity_bytes: by_disk("berth_disk_capacity_bytes", "Bytes that a disk can hold")?,
            used_bytes: by_disk("berth_disk_used_bytes", "Bytes of the blocks in use")?,
            pieces: by_disk("berth_disk_pieces", "Pieces held")?,
            failed: by_disk("berth_disk_failed", "1 after an I/O error took the disk out")?,
            utilisation: real("berth_disk_utilisation", "The part of its time that requests took")?,
            response_seconds: real("berth_disk_response_seconds", "Modelled mean response time")?,
            flushes: counters(registry, "berth_disk_flushes_total", "Group commits", &["disk"])?,
        })
    }

    pub fn show(&self, disks: &[Arc<Disk>], reports: &[DiskReport]) {
        for (disk, report) in disks.iter().zip(reports) {
            let (stats, label) = (disk.engine.stats(), [disk.id.to_string()]);
            self.capacity_bytes.with_label_values(&label).set(stats.capacity_bytes as i64);
            self.used_bytes.with_label_values(&label).set(stats.used_bytes as i64);
            self.pieces.with_label_values(&label).set(stats.pieces as i64);
            self.failed.with_label_values(&label).set(report.load.failed.into());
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
