//! The cluster's status, from the state, from Raft and from the disks' heartbeats.

use std::collections::HashMap;
use std::sync::Arc;

use berth_metadata_state::State;
use berth_metadata_state::cluster::spread;
use berth_metadata_state::cluster::{disks, lockers, reservations};
use berth_metadata_state::record::{Disk, Locker};
use berth_slots::Share;
use berth_types::Result;
use berth_types::erasure::{Erasure, replicas_beside};
use berth_types::id::LockerId;
use berth_types::reservation::SlotOwner;
use berth_types::status::{ClusterStatus, DiskStatus, MemberStatus};
use berth_types::tenant::Floor;
use berth_types::version::FormatVersion;

use super::margin;
use super::space::spaces;
use crate::background::repair::Repair;
use crate::disks::Liveness;
use crate::replicated::ReplicatedState;

/// The leader's view of the whole cluster.
#[derive(Clone)]
pub struct Overview {
    pub replicated: Arc<ReplicatedState>,
    pub liveness: Arc<Liveness>,
    pub repair: Arc<Repair>,
    pub default_replicas: u8,
    pub default_erasure: Option<Erasure>,
    pub reservable_iops: u64,
}

impl Overview {
    /// The status of a cluster that has these lockers.
    pub fn status(&self, state: &State, lockers: &[Locker]) -> Result<ClusterStatus> {
        let mut status = ClusterStatus::default();
        status.forbids_public_access = state.globals().forbids_public_access();
        status.id = self.replicated.cluster_id()?.to_string();
        status.repair = self.repair.status(state)?;
        status.damaged_copies = state.globals().damaged_copies;
        status.capability_key_epoch = state.globals().key_epoch;
        status.upgrade_unfinished =
            (FormatVersion::FIRST..FormatVersion::NEWEST).contains(&state.globals().format_version);

        let mut locker_names = HashMap::new();
        let mut leader_iops = self.reservable_iops;
        for locker in lockers {
            leader_iops = leader_iops.saturating_sub(locker.settings.asked_leader_iops());
            status.lockers += 1;
            status.objects += locker.usage.objects;
            status.used_bytes += locker.usage.used_bytes;
            status.degraded_lockers.extend(locker.degraded.as_ref().map(|_| locker.name.clone()));
            if locker.payer().floor != Floor::NONE {
                locker_names.insert(locker.id, locker.name.clone());
            }
        }

        let raft = self.replicated.consensus().status();
        status.members_disagree = raft.disputed;
        status.members = raft
            .members
            .into_iter()
            .map(|member| member_status(member, Some(raft.member_id)))
            .collect();
        status.members.sort_by(|a, b| a.address.cmp(&b.address));

        let mut has_heard_all = true;
        let disks = disks::all(state.cluster())?;
        let mut default_locker = lockers::default_settings(self.default_replicas);
        if let Some(scheme) = self.default_erasure {
            default_locker.erasure = Some(scheme);
            default_locker.replicas =
                replicas_beside(scheme, spread::topology(&disks, None).nodes());
        }
        if let Some(margin) = &mut status.repair.may_fail {
            *margin = margin.least(margin::when_whole(&disks, lockers, &default_locker));
        }
        for disk in disks {
            has_heard_all &= !disk.in_service || self.liveness.if_up(disk.entry.id).is_some();
            status.disks.push(self.disk_status(state, disk, &locker_names)?);
        }
        status.disks.sort_by(|a, b| (&a.node, &a.path).cmp(&(&b.node, &b.path)));

        // A disk that a new leader has yet to hear from is not known to be down.
        let term = self.replicated.leader_term();
        if has_heard_all || !term.is_some_and(|term| self.liveness.is_new_leader(term)) {
            let settings = lockers.iter().map(|locker| &locker.settings);
            status.space = spaces(&status.disks, &default_locker, settings);
        }
        status.reservable_bytes_per_s = reservations::reservable(state.cluster(), &default_locker)?;
        if state.globals().format_version > FormatVersion::FIRST {
            let disk_iops = reservations::reservable_iops(state.cluster(), &default_locker)?;
            status.reservable_iops = disk_iops.min(leader_iops);
        }
        Ok(status)
    }

    fn disk_status(
        &self,
        state: &State,
        disk: Disk,
        locker_names: &HashMap<LockerId, String>,
    ) -> Result<DiskStatus> {
        let mut status = DiskStatus::default();
        status.sustained_bytes_per_s = disk.bookable_speed().map(|speed| speed.write_bytes_per_s);
        status.sustained_is_guess = disk.entry.set_speed.is_none()
            && disk.speed.is_some()
            && !disk.sustained.is_some_and(|sustained| sustained.is_learned);
        let entry = disk.entry;
        if let Some(heard) = self.liveness.last(entry.id) {
            status.up = heard.is_up() && disk.in_service && disk.speed.is_some();
            status.slow = status.up && heard.standing.is_slow;
            status.used_bytes = heard.used_bytes;
            status.pieces = heard.pieces;
            status.utilisation = heard.load.sizes;
            status.response_seconds = heard.load.response_seconds();
        }
        for (locker, share) in reservations::shares(state.cluster(), entry.id)? {
            let mut owner = SlotOwner::default();
            owner.locker = locker_names.get(&locker).cloned().unwrap_or_default();
            owner.slots = Share(share).slots();
            status.owners.push(owner);
        }
        status.id = entry.id.to_string();
        status.node = entry.node;
        status.zone = entry.zone;
        status.address = entry.address;
        status.path = entry.path;
        status.tier = Some(entry.tier);
        status.speed = disk.speed.map(Into::into);
        status.speed_is_set = entry.set_speed.is_some();
        status.capacity_bytes = entry.capacity_bytes;
        status.draining = !disk.state.takes_pieces();
        Ok(status)
    }
}

pub(super) fn member_status(
    member: berth_consensus::Member,
    leader_id: Option<u64>,
) -> MemberStatus {
    let mut status = MemberStatus::default();
    status.id = format!("{:016x}", member.id);
    status.leader = Some(member.id) == leader_id;
    status.address = member.address;
    status.voter = member.voter;
    status.up = member.up;
    status.volume_percent = member.volume.map(|volume| volume.needed_percent());
    status.fenced = member.fenced.map(|cause| cause.to_string());
    status
}
