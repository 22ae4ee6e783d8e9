//! The leader's picture of the cluster.

use berth_protocol::Result;
use berth_protocol::status::{ClusterStatus, DiskStatus, MemberStatus};

use crate::member::Member;
use crate::state::State;

impl Member {
    pub fn status(&self, state: &State) -> Result<ClusterStatus> {
        let mut status = ClusterStatus::default();
        status.id = self.cluster_id()?.to_string();
        status.short_pieces = state.globals.short_pieces;
        status.damaged_copies = state.globals.damaged_copies;
        status.capability_key_epoch = state.globals.key_epoch;
        for locker in state.all_lockers()? {
            status.lockers += 1;
            status.objects += locker.info.objects;
            status.used_bytes += locker.info.used_bytes;
        }
        let raft = self.consensus.status();
        for member in raft.members {
            let mut shown = MemberStatus::default();
            (shown.id, shown.leader) = (format!("{:016x}", member.id), member.id == raft.member_id);
            (shown.address, shown.voter, shown.up) = (member.address, member.voter, member.up);
            status.members.push(shown);
        }
        status.members.sort_by(|a, b| a.address.cmp(&b.address));
        for entry in state.disks()? {
            let (load, up) = self.sightings.load(entry.id).unwrap_or_default();
            let mut shown = DiskStatus::default();
            (shown.id, shown.node, shown.zone) = (entry.id.to_string(), entry.node, entry.zone);
            (shown.address, shown.path, shown.tier) = (entry.address, entry.path, Some(entry.tier));
            (shown.capacity_bytes, shown.up) = (entry.capacity_bytes, up);
            (shown.used_bytes, shown.pieces) = (load.used_bytes, load.pieces);
            status.disks.push(shown);
        }
        status.disks.sort_by(|a, b| (&a.node, &a.path).cmp(&(&b.node, &b.path)));
        Ok(status)
    }
}
