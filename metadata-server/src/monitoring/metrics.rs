//! What Prometheus sees of a member. Only the leader shows the cluster's and the lockers' series.

use std::collections::HashSet;

use berth_consensus::Fenced;
use berth_metrics::{Meter, Meters, counters, gauge, gauges, register};
use berth_protocol::metadata::Message;
use berth_types::burst::MissCause;
use berth_types::locker::LockerInfo;
use berth_types::space::Space;
use berth_types::status::ClusterStatus;
use berth_types::version::FormatVersion;
use parking_lot::Mutex;
use prometheus::{CounterVec, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use crate::accounting::{LastSecond, Queues};
use crate::background::repair::Examined;

type Reading = fn(&LockerInfo) -> Option<u64>;
type Count = fn(&LastSecond) -> f64;
type SpaceReading = fn(&Space) -> u64;

#[rustfmt::skip]
const SPACE_GAUGES: [(&str, &str, SpaceReading); 3] = [
    ("usable_bytes", "What lockers with these settings can still write", |space| space.usable_bytes),
    ("capacity_bytes", "What they could write to empty disks", |space| space.capacity_bytes),
    ("lockers", "The lockers with these settings", |space| space.lockers),
];

#[rustfmt::skip]
const LOCKER_GAUGES: [(&str, &str, Reading); 17] = [
    ("objects", "Objects in a locker", |info| Some(info.objects)),
    ("max_objects", "The most objects that a locker may hold", |info| info.max_objects),
    ("used_bytes", "Bytes before replication", |info| Some(info.used_bytes)),
    ("raw_bytes", "What those take on the disks", |info| info.raw_bytes),
    ("converting_bytes", "Used bytes that have yet to follow a change of scheme", |info| info.converting_bytes),
    ("quota_bytes", "A locker's quota", |info| info.quota_bytes),
    ("old_version_bytes", "Used bytes that are in old versions", |info| Some(info.history?.old_version_bytes)),
    ("snapshot_bytes", "Used bytes that only snapshots hold", |info| Some(info.history?.snapshot_bytes)),
    ("snapshots", "Snapshots of a locker", |info| Some(info.history?.snapshots)),
    ("lifecycle_rules", "Lifecycle rules of a locker", |info| info.lifecycle_rules.map(u64::from)),
    ("overhead_bytes", "Records, padding, and uncommitted and replaced bytes", |info| info.overhead_bytes),
    ("overhead_allowance_bytes", "The most overhead that a locker may have", |info| info.overhead_allowance_bytes),
    ("reserved_bytes_per_second", "The rate booked", |info| info.reservation.map(|_| info.reserved_bytes_per_s)),
    ("reserved_iops", "The small requests a second booked", |info| info.reserved_iops),
    ("delivered_bytes_per_second", "The rate of the last 5 s", |info| Some(info.delivered_bytes_per_s)),
    ("limit_bytes_per_second", "A locker's limit", |info| info.limit_bytes_per_s),
    ("degraded", "1 if not fully booked", |info| (info.reservation.is_some() || info.iops.is_some()).then_some(info.degraded.is_some().into())),
];

#[rustfmt::skip]
const LOCKER_COUNTERS: [(&str, &str, Count); 9] = [
    ("requests_total", "Requests to the leader, natively and for S3", |second| second.traffic.requests as f64),
    ("errors_total", "Those that failed, and those that a gateway refused", |second| second.traffic.errors as f64),
    ("bytes_in_total", "Bytes that writes have committed", |second| second.traffic.bytes_in as f64),
    ("bytes_out_total", "Bytes that reads have asked for", |second| second.traffic.bytes_out as f64),
    ("delivered_bytes_total", "Bytes read and written by clients", |second| second.usage.bytes as f64),
    ("disk_requests_total", "Requests run by disks, copies included", |second| second.usage.requests as f64),
    ("disk_seconds_total", "Disk time that those took", |second| second.usage.served),
    ("queue_wait_seconds_total", "Time that those waited at disks", |second| second.usage.waited),
    ("missed_seconds_total", "Seconds with demand and the reservation missed", |second| u8::from(second.missed).into()),
];

pub struct Metrics {
    queries: Meter,
    changes: Meter,
    internal: Meter,
    waiting: IntGaugeVec,
    shed: IntCounterVec,
    leader: IntGauge,
    quorum_lost: IntGauge,
    term: IntGauge,
    index: IntGaugeVec,
    fenced: IntGaugeVec,
    disputed: IntGauge,
    version: IntGaugeVec,
    volume: IntGaugeVec,
    disks: IntGaugeVec,
    slow_disks: IntGaugeVec,
    members: IntGaugeVec,
    reservable: IntGaugeVec,
    reservable_iops: IntGaugeVec,
    at_risk: IntGaugeVec,
    may_fail: IntGaugeVec,
    repair_bytes: IntGaugeVec,
    repair_examined: IntCounterVec,
    space_gauges: Vec<(IntGaugeVec, SpaceReading)>,
    /// The labels that those have series for.
    shown_spaces: Mutex<Vec<String>>,
    locker_gauges: Vec<(IntGaugeVec, Reading)>,
    locker_counters: Vec<(CounterVec, Count)>,
    bursts: IntCounterVec,
    /// The names of the lockers that have series.
    shown: Mutex<HashSet<String>>,
}

fn set(gauges: &IntGaugeVec, label: &str, value: Option<u64>) {
    match value {
        Some(value) => gauges.with_label_values(&[label]).set(value.try_into().unwrap_or(i64::MAX)),
        None => _ = gauges.remove_label_values(&[label]),
    }
}

/// The label of a burst that missed its deadline for this cause, or met it.
fn outcome(cause: Option<MissCause>) -> &'static str {
    cause.map_or("met", MissCause::as_str)
}

fn all_outcomes() -> impl Iterator<Item = &'static str> {
    MissCause::ALL.iter().copied().map(Some).chain([None]).map(outcome)
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let meters = Meters::new(registry, "berth_metadata")?;
        let by = |name: &str, help: &str, label| gauges(registry, name, help, &[label]);
        let mut space_gauges = Vec::new();
        for (name, help, reading) in SPACE_GAUGES {
            space_gauges.push((by(&format!("berth_space_{name}"), help, "settings")?, reading));
        }
        let mut locker_gauges = Vec::new();
        let mut locker_counters = Vec::new();
        for (name, help, reading) in LOCKER_GAUGES {
            locker_gauges.push((by(&format!("berth_locker_{name}"), help, "locker")?, reading));
        }
        for (name, help, count) in LOCKER_COUNTERS {
            let counters =
                CounterVec::new(Opts::new(format!("berth_locker_{name}"), help), &["locker"])?;
            locker_counters.push((register(registry, counters)?, count));
        }
        Ok(Self {
            queries: meters.meter("query"),
            changes: meters.meter("change"),
            internal: meters.meter("internal"),
            waiting: by(
                "berth_metadata_requests_waiting",
                "Requests that wait for their turn",
                "operation",
            )?,
            shed: counters(
                registry,
                "berth_metadata_requests_shed_total",
                "Requests refused, as their tenant had too many",
                &["operation"],
            )?,
            leader: gauge(registry, "berth_metadata_leader", "1 if this member leads")?,
            quorum_lost: gauge(
                registry,
                "berth_metadata_quorum_lost",
                "1 if this member commits nothing, and no majority answers it",
            )?,
            term: gauge(registry, "berth_metadata_term", "Raft term")?,
            index: by("berth_metadata_log_index", "Raft log positions", "position")?,
            fenced: by("berth_metadata_fenced", "1 if this member has stopped serving", "cause")?,
            disputed: gauge(
                registry,
                "berth_metadata_checksum_disputed",
                "1 if this member's state and another's differ, with no majority for either",
            )?,
            version: by(
                "berth_metadata_version",
                "The cluster's version and this member's",
                "kind",
            )?,
            volume: by(
                "berth_metadata_volume_bytes",
                "What this member can use of its volume, and what it needs of that",
                "kind",
            )?,
            members: by("berth_metadata_members", "Members of the Raft group", "state")?,
            reservable: by(
                "berth_reservable_bytes_per_second",
                "The rate that a new locker could reserve",
                "settings",
            )?,
            reservable_iops: by(
                "berth_reservable_iops",
                "The small requests a second that a new locker could reserve",
                "settings",
            )?,
            disks: by("berth_disks", "Disks that have joined", "state")?,
            slow_disks: gauges(registry, "berth_disks_slow", "Disks that are up and slow", &[])?,
            repair_bytes: by("berth_repair_bytes", "The bytes of the repair under way", "state")?,
            repair_examined: counters(
                registry,
                "berth_repair_examined_pieces_total",
                "Pieces whose records repair has read in search of work",
                &["by"],
            )?,
            may_fail: by(
                "berth_failures_survived",
                "How many more disks, or nodes, may fail with all data readable",
                "kind",
            )?,
            at_risk: by(
                "berth_pieces_at_risk",
                "Short, unreadable and poorly spread pieces, and damaged copies",
                "cause",
            )?,
            space_gauges,
            shown_spaces: Mutex::default(),
            locker_gauges,
            locker_counters,
            bursts: counters(
                registry,
                "berth_locker_bursts_total",
                "Bursts that met their deadline, or why they missed it",
                &["locker", "outcome"],
            )?,
            shown: Mutex::default(),
        })
    }

    pub fn meter(&self, request: &Message) -> &Meter {
        match request {
            Message::Query(_) => &self.queries,
            Message::Change(..) => &self.changes,
            _ => &self.internal,
        }
    }

    pub fn show_queues(&self, queues: &Queues) {
        for (operation, queue) in [("query", &queues.queries), ("change", &queues.changes)] {
            set(&self.waiting, operation, Some(queue.waiting() as u64));
            let shed = self.shed.with_label_values(&[operation]);
            shed.inc_by(queue.shed() - shed.get());
        }
    }

    pub fn show_quorum_lost(&self, is_lost: bool) {
        self.quorum_lost.set(is_lost.into());
    }

    /// Shows these spaces, of which the first is the default one, and no others.
    pub fn show_space(&self, spaces: &[Space]) {
        let redundancy = |space: &Space| match space.erasure {
            Some(scheme) => format!("erasure={scheme}"),
            None => format!("replicas={}", space.replicas),
        };
        let label = |(index, space): (usize, &Space)| match (index, space.tier) {
            (0, _) => "default".to_owned(),
            (_, None) => redundancy(space),
            (_, Some(tier)) => format!("{},tier={tier}", redundancy(space)),
        };
        let labels: Vec<_> = spaces.iter().enumerate().map(label).collect();
        let mut shown = self.shown_spaces.lock();
        for (gauges, reading) in &self.space_gauges {
            for (label, space) in labels.iter().zip(spaces) {
                set(gauges, label, Some(reading(space)));
            }
            for gone in shown.iter().filter(|label| !labels.contains(label)) {
                set(gauges, gone, None);
            }
        }
        *shown = labels;
    }

    pub fn show_version(&self, active: FormatVersion) {
        set(&self.version, "active", Some(active.0.into()));
        set(&self.version, "supported", Some(FormatVersion::NEWEST.0.into()));
    }

    /// Shows this member's place in Raft, and the cluster's `status` if this member leads.
    pub fn show_cluster(&self, raft: &berth_consensus::Status, status: Option<&ClusterStatus>) {
        self.leader.set(status.is_some().into());
        self.term.set(raft.term as i64);
        set(&self.index, "applied", Some(raft.applied_index));
        set(&self.index, "snapshot", Some(raft.snapshot_index));
        set(&self.index, "purged", Some(raft.purged_index));
        set(&self.index, "confirmed", Some(raft.confirmed_index));
        let own = raft.members.iter().find(|member| member.id == raft.member_id);
        let volume = own.and_then(|member| member.volume);
        set(&self.volume, "usable", volume.map(|volume| volume.usable_bytes));
        set(&self.volume, "needed", volume.map(|volume| volume.needed_bytes()));
        for (label, cause) in [("diverged", Fenced::Diverged), ("old-copy", Fenced::OldCopy)] {
            set(&self.fenced, label, Some((raft.fenced == Some(cause)).into()));
        }
        self.disputed.set((raft.disputed && raft.fenced.is_none()).into());
        for (state, up) in [("up", true), ("down", false)] {
            let count = |status: &ClusterStatus| {
                status.disks.iter().filter(|disk| disk.up == up).count() as u64
            };
            set(&self.disks, state, status.map(count));
            let count = |status: &ClusterStatus| {
                status.members.iter().filter(|member| member.up == up).count() as u64
            };
            set(&self.members, state, status.map(count));
        }
        match status.map(|status| status.disks.iter().filter(|disk| disk.slow).count()) {
            Some(slow) => self.slow_disks.with_label_values::<&str>(&[]).set(slow as i64),
            None => self.slow_disks.reset(),
        }
        set(&self.reservable, "default", status.map(|status| status.reservable_bytes_per_s));
        set(&self.reservable_iops, "default", status.map(|status| status.reservable_iops));
        set(&self.at_risk, "short", status.map(|status| status.repair.short_pieces));
        set(&self.at_risk, "unreadable", status.map(|status| status.repair.unreadable_pieces));
        let poorly_spread = status.map(|status| status.repair.poorly_spread_pieces);
        set(&self.at_risk, "poorly-spread", poorly_spread);
        set(&self.repair_bytes, "remaining", status.map(|status| status.repair.remaining_bytes));
        set(&self.repair_bytes, "copied", status.map(|status| status.repair.copied_bytes));
        set(&self.repair_bytes, "converting", status.map(|status| status.repair.converting_bytes));
        let margin = status.and_then(|status| status.repair.may_fail);
        set(&self.may_fail, "disks", margin.map(|margin| margin.disks.into()));
        set(&self.may_fail, "nodes", margin.map(|margin| margin.nodes.into()));
        set(&self.at_risk, "damaged", status.map(|status| status.damaged_copies));
    }

    pub fn show_examined(&self, examined: Examined) {
        for (by, pieces) in [("survey", examined.by_surveys), ("note", examined.by_notes)] {
            let counter = self.repair_examined.with_label_values(&[by]);
            counter.inc_by(pieces - counter.get());
        }
    }

    pub fn count_burst(&self, locker: &str, cause: Option<MissCause>) {
        self.bursts.with_label_values(&[locker, outcome(cause)]).inc();
    }

    /// Shows these lockers, each with its last second, and no others.
    pub fn show_lockers(&self, lockers: &[(LockerInfo, LastSecond)]) {
        for (info, second) in lockers {
            self.locker_gauges
                .iter()
                .for_each(|(gauges, reading)| set(gauges, &info.name, reading(info)));
            for (counters, count) in &self.locker_counters {
                counters.with_label_values(&[&info.name]).inc_by(count(second));
            }
            // An alert sees a counter's first rise only if it was there at 0.
            for outcome in all_outcomes().filter(|_| info.bursts.is_some()) {
                self.bursts.with_label_values(&[info.name.as_str(), outcome]).inc_by(0);
            }
        }
        let now: HashSet<_> = lockers.iter().map(|(info, _)| info.name.clone()).collect();
        let mut shown = self.shown.lock();
        for gone in shown.difference(&now) {
            for outcome in all_outcomes() {
                _ = self.bursts.remove_label_values(&[gone.as_str(), outcome]);
            }
            self.locker_gauges.iter().for_each(|(gauges, _)| set(gauges, gone, None));
            self.locker_counters
                .iter()
                .for_each(|(counters, _)| _ = counters.remove_label_values(&[gone]));
        }
        *shown = now;
    }
}
