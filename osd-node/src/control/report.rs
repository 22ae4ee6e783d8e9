//! What a heartbeat says about one disk.

use berth_engine::Stats;
use berth_protocol::heartbeat::{DiskEntry, DiskLoad, DiskReport};

use crate::disk::Disk;
use crate::node::Node;

/// Ends a period of the disk's accounts, and reports it with all that the leader has yet to record.
pub fn report(node: &Node, disk: &Disk) -> DiskReport {
    let Stats { capacity_bytes, used_bytes, free_bytes, pieces, failed, .. } = disk.engine.stats();
    let failed = failed || disk.queue.is_stuck();
    let mut load = DiskLoad { used_bytes, free_bytes, pieces, failed, ..DiskLoad::default() };
    load.observed = Some(disk.timing.report());
    load.large_writes = Some(disk.large_writes.report());
    let window_seconds = |locker| node.rate_limits.of(locker).window_ms as f64 / 1000.0;
    let speed_percent = disk.queue.ledger(|ledger| {
        ledger.close(&mut load, window_seconds);
        if disk.set_speed.is_some() { 100 } else { ledger.speed_percent() }
    });
    let entry = DiskEntry {
        id: disk.id,
        node: node.config.node.clone(),
        zone: node.config.zone.clone(),
        address: node.config.address.clone(),
        path: disk.path.clone(),
        tier: disk.tier,
        capacity_bytes,
        host: node.host.clone(),
        device: disk.device.clone(),
        set_speed: disk.set_speed,
    };
    let mut report = DiskReport {
        entry,
        load,
        speed_percent,
        measure: None,
        freed: Vec::new(),
        damaged: Vec::new(),
        monitored: Vec::new(),
    };
    disk.unreported.lock().add_to(&mut report);
    report
}
