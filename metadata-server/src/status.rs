//! The leader's picture of the cluster.

use std::collections::HashMap;

use berth_metadata_state::{Disk, State};
use berth_slots::Share;
use berth_types::Result;
use berth_types::id::LockerId;
use berth_types::limits::STRIPE_DEFAULT_BYTES;
use berth_types::locker::LockerInfo;
use berth_types::reservation::SlotOwner;
use berth_types::status::{ClusterStatus, DiskStatus, MemberStatus};
use berth_types::version::FormatVersion;

use crate::member::Member;

impl Member {
    pub fn status(&self, state: &State) -> Result<ClusterStatus> {
        let mut status = ClusterStatus::default();
        status.id = self.cluster_id()?.to_string();
        status.repair = self.repair_status(state)?;
        status.damaged_copies = state.globals.damaged_copies;
        status.capability_key_epoch = state.globals.key_epoch;
        let mut names = HashMap::new();
        for locker in state.all_lockers()? {
            status.lockers += 1;
            status.objects += locker.info.objects;
            status.used_bytes += locker.info.used_bytes;
            status.degraded_lockers.extend(locker.info.degraded.map(|_| locker.info.name.clone()));
            names.insert(locker.id, locker.info.name);
        }
        let raft = self.consensus.status();
        status.members_disagree = raft.disputed;
        status.upgrade_unfinished =
            (FormatVersion::FIRST..FormatVersion::NEWEST).contains(&state.globals.version);
        for member in raft.members {
            let mut shown = MemberStatus::default();
            (shown.id, shown.leader) = (format!("{:016x}", member.id), member.id == raft.member_id);
            (shown.address, shown.voter, shown.up) = (member.address, member.voter, member.up);
            shown.fenced = member.fenced.map(|cause| cause.to_string());
            status.members.push(shown);
        }
        status.members.sort_by(|a, b| a.address.cmp(&b.address));
        for disk in state.disks()? {
            status.disks.push(self.disk_status(state, disk, &names)?);
        }
        let mut new = LockerInfo::default();
        (new.replicas, new.stripe_bytes) = (self.config.default_replicas, STRIPE_DEFAULT_BYTES);
        status.reservable_bytes_per_s = state.reservable(&new)?;
        status.disks.sort_by(|a, b| (&a.node, &a.path).cmp(&(&b.node, &b.path)));
        Ok(status)
    }

    fn disk_status(
        &self,
        state: &State,
        disk: Disk,
        names: &HashMap<LockerId, String>,
    ) -> Result<DiskStatus> {
        let (entry, mut shown) = (disk.entry, DiskStatus::default());
        if let Some(seen) = self.sightings.last(entry.id) {
            shown.up = seen.is_up() && disk.in_service && disk.speed.is_some();
            (shown.used_bytes, shown.pieces) = (seen.used_bytes, seen.pieces);
            (shown.utilisation, shown.response_seconds) =
                (seen.load.sizes, seen.load.response_seconds());
        }
        for (locker, share) in state.shares(entry.id)? {
            let mut owner = SlotOwner::default();
            (owner.locker, owner.slots) =
                (names.get(&locker).cloned().unwrap_or_default(), Share(share).slots());
            shown.owners.push(owner);
        }
        (shown.id, shown.node, shown.zone) = (entry.id.to_string(), entry.node, entry.zone);
        (shown.address, shown.path, shown.tier) = (entry.address, entry.path, Some(entry.tier));
        (shown.speed, shown.speed_is_set) = (disk.speed, entry.set_speed.is_some());
        (shown.capacity_bytes, shown.draining) = (entry.capacity_bytes, !disk.duty.takes_pieces());
        Ok(shown)
    }
}
