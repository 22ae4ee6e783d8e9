//! Serves the osd-nodes: their heartbeats, their draws on rate limits, and their questions.

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::{
    disks, free_orders, lockers, monitors, reservations, revocation,
};
use berth_metadata_state::function::chains;
use berth_metadata_state::record::{Action, Answer, DiskUpdate, StoredDiskEntry};
use berth_protocol::Request;
use berth_protocol::heartbeat::{
    DiskReport, DiskSchedule, Heartbeat, HeartbeatResponse, Monitored,
};
use berth_protocol::metadata::NodeQuery;
use berth_protocol::metadata::node::Extents;
use berth_protocol::metadata::peer::Allowance;
use berth_protocol::metadata::query::Locate;
use berth_protocol::overhead::{LeaseWrites, WriteRoom};
use berth_protocol::read::{Located, Reading};
use berth_types::function::{Step, Trigger};
use berth_types::id::{ClusterId, DiskId};
use berth_types::version::{FormatVersion, Software, kind};
use berth_types::{ErrorKind, Result};

use super::reads::Reads;
use super::response::respond;
use crate::accounting::sustained::{self, Evidence};
use crate::accounting::{Accounts, Reporter};
use crate::admin::Upgrade;
use crate::disks::{Capabilities, Liveness};
use crate::functions::Trust;
use crate::monitoring::Checkups;
use crate::replicated::ReplicatedState;

pub struct Nodes {
    pub replicated: Arc<ReplicatedState>,
    pub liveness: Arc<Liveness>,
    pub capabilities: Capabilities,
    pub trust: Trust,
    pub accounts: Arc<Accounts>,
    pub upgrade: Arc<Upgrade>,
    pub checkups: Arc<Checkups>,
    pub reads: Reads,
}

impl Nodes {
    /// Takes a node's report, commits what is new in it, and tells the node what to do.
    pub async fn heartbeat(&self, heartbeat: Heartbeat) -> Result<HeartbeatResponse> {
        let Heartbeat { cluster, disks: reports, software, lease_writes, vitals } = heartbeat;
        self.require_own_cluster(cluster).await?;
        let software = software.unwrap_or(Software::SILENT);
        self.upgrade.admit_node(&software)?;
        if let (Some(first), Some(vitals)) = (reports.first(), vitals) {
            self.checkups.note(kind::NODE, &first.entry.address, vitals);
        }
        let evidence: Vec<_> = reports.iter().map(|report| self.note(report, &software)).collect();
        let updates =
            self.replicated.read_stale(|state| disk_updates(state, &reports, &evidence))?;
        if !updates.is_empty() {
            self.replicated.propose::<()>(Action::Disks(updates)).await?;
        }
        let results = self.replicated.read_stale(|state| new_monitor_results(state, &reports))?;
        if !results.is_empty() {
            self.replicated.propose::<()>(Action::Monitored(results)).await?;
        }
        let answer = |state: &State| {
            // The format version may have risen, or be about to, since the node was admitted.
            self.upgrade.admit_node(&software)?;
            self.heartbeat_response(state, cluster, &reports, lease_writes.as_deref())
        };
        // The read is linearizable, as a deposed leader's answer would keep revoked capabilities
        // alive.
        let response = self.replicated.read_linearizable(answer).await?;
        self.liveness.note_answered(&reports);
        Ok(response)
    }

    /// Puts a report in the leader's memory, and gives what it shows of its device's rate.
    fn note(&self, report: &DiskReport, software: &Software) -> Evidence {
        self.liveness.note(report, software);
        let disk = report.entry.id;
        let is_slow = self.liveness.standing(disk).is_slow;
        let now = self.accounts.now();
        self.accounts.delivery.note(disk, &report.load, now);
        self.accounts.bursts.note(disk, is_slow, &report.load, now);
        self.accounts.write_rates.note(report, is_slow, now)
    }

    /// How long a disk must wait before it moves some bytes of a locker.
    pub fn allowance(&self, Allowance { locker, bytes }: Allowance) -> Result<Duration> {
        let limits = self
            .replicated
            .read_stale(|state| lockers::limits(state.cluster(), locker.without_public_mark()))?;
        let take = |rate| self.accounts.rate_limits.take(locker, rate, bytes, self.accounts.now());
        Ok(limits.limit.map_or(Duration::ZERO, take))
    }

    #[rustfmt::skip]
    pub async fn serve(&self, query: NodeQuery) -> Answer {
        match query {
            NodeQuery::Extents(query) => respond(query, |query| self.more_extents(query)).await,
            NodeQuery::DataKey(query) => respond(query, async |query| {
                let key = self.reads.encryption.data_key(query.locker, query.id).await?;
                Ok(self.replicated.keyring()?.master_key().wrap(&key).into())
            }).await,
            NodeQuery::Chain(query) => self.look_up(query, |state, query| {
                Ok(chains::get(state.lockers(), query.locker, query.chain)?.into_steps())
            }).await,
            NodeQuery::Code(query) => self.look_up(query, |state, query| {
                self.capabilities.code_readables(state, &query.name, query.hash)
            }).await,
            NodeQuery::Disks(query) => self.look_up(query, |state, query| {
                let mut disks = disks::all(state.cluster())?;
                disks.retain(|disk| !disk.is_replaced() && disk.entry.node == query.node);
                let entries = disks.into_iter().map(|disk| disk.entry.into()).collect();
                Ok((self.replicated.cluster_id()?, entries))
            }).await,
        }
    }

    async fn look_up<R: Request>(
        &self,
        query: R,
        read: impl FnOnce(&State, R) -> Result<R::Response>,
    ) -> Answer {
        let response = self.replicated.read_linearizable(|state| read(state, query)).await?;
        Ok(R::encode_response(&response))
    }

    /// Locates more of an object for a node that runs filters over it.
    async fn more_extents(&self, Extents { filter_capability, range }: Extents) -> Result<Located> {
        let granted = self.replicated.keyring()?.open_filter_capability(&filter_capability)?;
        let find_locker = |state: &State| {
            let deleted = || ErrorKind::NoSuchLocker.because("the locker has been deleted");
            Ok(lockers::by_id(state.cluster(), granted.claims.locker)?.ok_or_else(deleted)?.name)
        };
        let locker = self.replicated.read_linearizable(find_locker).await?;
        let name = granted.name.clone();
        let query =
            Locate { locker, name, range, resume: Some(granted.point), reading: Reading::Decoded };
        self.reads.locate_again(&granted, query).await
    }

    async fn require_own_cluster(&self, theirs: ClusterId) -> Result<()> {
        // A member that has just taken the lead may not have seen a restore, which changes the id.
        if theirs != self.replicated.cluster_id()? {
            self.replicated.catch_up().await?;
        }
        let own = self.replicated.cluster_id()?;
        if theirs != own {
            return Err(ErrorKind::Denied.because(format!(
                "these disks belong to cluster {theirs}, and the metadata servers to {own}"
            )));
        }
        Ok(())
    }

    fn heartbeat_response(
        &self,
        state: &State,
        cluster: ClusterId,
        reports: &[DiskReport],
        lease_writes: Option<&[LeaseWrites]>,
    ) -> Result<HeartbeatResponse> {
        let mut orders = Vec::new();
        let mut schedules = Vec::new();
        for DiskReport { entry, load, .. } in reports {
            let Some(disk) = disks::get(state.cluster(), entry.id)? else { continue };
            let needs_measuring = disk.needs_measuring() && !load.failed;
            schedules.push(DiskSchedule {
                disk: entry.id,
                speed: disk.speed.map(Into::into),
                measure: self.liveness.may_measure(&entry.host, entry.id, needs_measuring),
                shares: reservations::shares(state.cluster(), entry.id)?,
                settled: free_orders::settled(state.cluster(), entry.id)?,
                probe: self.liveness.standing(entry.id).needs_probe && !load.failed,
            });
            orders.extend(free_orders::pending(state.cluster(), entry.id)?);
        }
        Ok(HeartbeatResponse {
            cluster,
            capability_rules: revocation::capability_rules(state.cluster())?,
            orders,
            schedules,
            locker_limits: lockers::all_limits(state.cluster())?,
            monitors: self.runnable_monitors(state)?,
            write_room: self.write_room(state, reports, lease_writes)?,
            slow_disks: self.liveness.stragglers(),
        })
    }

    /// How much more the node with these disks may take for the lockers that it has reported.
    fn write_room(
        &self,
        state: &State,
        reports: &[DiskReport],
        lease_writes: Option<&[LeaseWrites]>,
    ) -> Result<Option<WriteRoom>> {
        let (Some(first), Some(writes)) = (reports.first(), lease_writes) else { return Ok(None) };
        let term = self.replicated.leader_term();
        let from = Reporter { node: first.entry.id, term, now: self.accounts.now() };
        self.accounts.uncommitted.learn(state, from, writes).map(Some)
    }

    /// The monitor functions that may run, each with its period.
    fn runnable_monitors(&self, state: &State) -> Result<Vec<(Step, Duration)>> {
        let mut runnable = Vec::new();
        for monitor in monitors::all(state.cluster())? {
            let Ok(step) = self.trust.resolve(state, &monitor) else { continue };
            let period = match monitor.trigger {
                Trigger::Every(period) => period,
                _ => Duration::MAX,
            };
            runnable.push((step, period));
        }
        Ok(runnable)
    }
}

/// The reports that would change the state. Most change nothing, and stay out of the log.
fn disk_updates(
    state: &State,
    reports: &[DiskReport],
    evidence: &[Evidence],
) -> Result<Vec<DiskUpdate>> {
    let keeps_sustained_rates = state.globals().format_version > FormatVersion::FIRST;
    let mut updates = Vec::new();
    for (report, evidence) in reports.iter().cloned().zip(evidence) {
        let disk = disks::get(state.cluster(), report.entry.id)?;
        let sustained =
            sustained::revise(disk.as_ref(), &report, *evidence).filter(|_| keeps_sustained_rates);
        let DiskReport { entry, load, freed, damaged, measure, speed_percent, .. } = report;
        let entry = StoredDiskEntry::from(entry);
        let measure = measure.map(Into::into);
        let in_service = !load.failed;
        let is_known = disk.is_some_and(|disk| {
            sustained.is_none()
                && disk.entry == entry
                && disk.in_service == in_service
                && disk.speed_percent == speed_percent
        });
        if !is_known || !freed.is_empty() || !damaged.is_empty() || measure.is_some() {
            updates.push(DiskUpdate {
                entry,
                freed,
                damaged,
                measure,
                in_service,
                speed_percent,
                sustained,
            });
        }
    }
    Ok(updates)
}

/// The monitor functions' results that differ from those in the state.
fn new_monitor_results(state: &State, reports: &[DiskReport]) -> Result<Vec<(DiskId, Monitored)>> {
    let mut changed = Vec::new();
    for DiskReport { entry, monitored, .. } in reports {
        for (name, result) in monitored {
            if monitors::last_output(state.cluster(), entry.id, name)?.as_ref() != Some(result) {
                changed.push((entry.id, (name.clone(), result.clone())));
            }
        }
    }
    Ok(changed)
}
