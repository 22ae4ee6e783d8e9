//! What Prometheus sees of a member. Only the leader shows the cluster's own gauges.

use berth_protocol::metadata::Request;
use berth_protocol::meter::{Meter, Meters, gauge, gauges};
use berth_protocol::status::ClusterStatus;
use prometheus::{IntGauge, IntGaugeVec, Registry};

use crate::state::Locker;

pub struct Metrics {
    queries: Meter,
    changes: Meter,
    internal: Meter,
    leader: IntGauge,
    term: IntGauge,
    index: IntGaugeVec,
    disks: IntGaugeVec,
    at_risk: IntGaugeVec,
    objects: IntGaugeVec,
    used_bytes: IntGaugeVec,
    quota_bytes: IntGaugeVec,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let meters = Meters::new(registry, "berth_metadata")?;
        let by = |name, help, label| gauges(registry, name, help, &[label]);
        Ok(Self {
            queries: meters.meter("query"),
            changes: meters.meter("change"),
            internal: meters.meter("internal"),
            leader: gauge(registry, "berth_metadata_leader", "1 if this member leads")?,
            term: gauge(registry, "berth_metadata_term", "Raft term")?,
            index: by("berth_metadata_log_index", "Raft log positions", "position")?,
            disks: by("berth_disks", "Disks that have joined", "state")?,
            at_risk: by("berth_pieces_at_risk", "Short pieces and damaged copies", "cause")?,
            objects: by("berth_locker_objects", "Objects in a locker", "locker")?,
            used_bytes: by("berth_locker_used_bytes", "Bytes before replication", "locker")?,
            quota_bytes: by("berth_locker_quota_bytes", "A locker's quota", "locker")?,
        })
    }

    pub fn meter(&self, request: &Request) -> &Meter {
        match request {
            Request::Query(_) => &self.queries,
            Request::Change(..) => &self.changes,
            _ => &self.internal,
        }
    }

    pub fn show(&self, raft: &berth_consensus::Status, led: Option<(ClusterStatus, Vec<Locker>)>) {
        let set = |gauges: &IntGaugeVec, label: &str, value: u64| {
            gauges.with_label_values(&[label]).set(value.try_into().unwrap_or(i64::MAX));
        };
        self.leader.set(led.is_some().into());
        self.term.set(raft.term as i64);
        set(&self.index, "applied", raft.applied_index);
        set(&self.index, "snapshot", raft.snapshot_index);
        set(&self.index, "purged", raft.purged_index);
        for gauges in
            [&self.disks, &self.at_risk, &self.objects, &self.used_bytes, &self.quota_bytes]
        {
            gauges.reset();
        }
        let Some((status, lockers)) = led else { return };
        let up = status.disks.iter().filter(|disk| disk.up).count();
        set(&self.disks, "up", up as u64);
        set(&self.disks, "down", (status.disks.len() - up) as u64);
        set(&self.at_risk, "short", status.short_pieces);
        set(&self.at_risk, "damaged", status.damaged_copies);
        for Locker { info, .. } in lockers {
            set(&self.objects, &info.name, info.objects);
            set(&self.used_bytes, &info.name, info.used_bytes);
            info.quota_bytes.inspect(|quota| set(&self.quota_bytes, &info.name, *quota));
        }
    }
}
