//! The disks as repair sees them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::{damage, disks};
use berth_metadata_state::record::{Disk, DiskState};
use berth_types::Result;
use berth_types::id::{ClusterTime, DiskId, PieceId};
use berth_types::locker::Tier;

use crate::disks::Liveness;
use crate::replicated::ReplicatedState;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    Up,
    /// Down for less than the grace time.
    Away,
    /// Down for longer, or replaced.
    Gone,
}

/// One disk.
#[derive(Clone, Debug)]
pub struct Holder {
    pub node: String,
    pub zone: Option<String>,
    pub tier: Tier,
    pub state: DiskState,
    pub presence: Presence,
    pub is_slow: bool,
    /// The disk has carried out every order to drop a piece that was due before this.
    pub settled: ClusterTime,
    pub capacity_bytes: u64,
    /// This and `free_bytes` count the copies that have been planned.
    pub used_bytes: u64,
    pub free_bytes: u64,
}

/// All the disks, and the copies that are marked as damaged.
#[derive(Clone, Default)]
pub struct Fleet {
    pub disks: BTreeMap<DiskId, Holder>,
    pub damaged: BTreeSet<(DiskId, PieceId)>,
}

impl Fleet {
    /// The new disks that are up, and are yet to get their share.
    pub fn filling(&self) -> Vec<DiskId> {
        let is_filling = |(_, disk): &(&DiskId, &Holder)| {
            disk.state == DiskState::Filling && disk.presence == Presence::Up
        };
        self.disks.iter().filter(is_filling).map(|(id, _)| *id).collect()
    }

    /// Takes on `newer` reports. The used bytes stay as planned, because the disks' own figures
    /// also count pieces that have been moved off and are not yet freed.
    pub fn refresh(&mut self, mut newer: Self) {
        for (disk, holder) in &mut newer.disks {
            holder.used_bytes = self.disks.get(disk).unwrap_or(holder).used_bytes;
        }
        *self = newer;
    }
}

/// What a survey's findings depend on. While it stays the same, no piece has come to need repair
/// that no note leads to.
#[derive(Clone, PartialEq)]
pub struct RepairInputs {
    pub term: Option<u64>,
    pub repair_generation: u64,
    pub placement_epoch: u64,
    presences: Vec<Presence>,
    /// Under format version 1, a change of zone does not raise the epoch.
    zones: Vec<Option<String>>,
}

impl RepairInputs {
    /// Whether plans that were made under `earlier` still hold.
    pub fn keeps_plans(&self, earlier: &Self) -> bool {
        self.term == earlier.term
            && self.placement_epoch == earlier.placement_epoch
            && self.presences == earlier.presences
            && self.zones == earlier.zones
    }

    pub fn any_is_away(&self) -> bool {
        self.presences.contains(&Presence::Away)
    }
}

/// Joins what the state says of the disks with what the leader has heard from them.
pub struct FleetWatch {
    pub replicated: Arc<ReplicatedState>,
    pub liveness: Arc<Liveness>,
    /// The grace time: how long a disk may be down before its pieces are copied elsewhere.
    pub repair_after: Duration,
}

impl FleetWatch {
    pub fn inputs(&self, state: &State) -> Result<RepairInputs> {
        let disks = disks::all(state.cluster())?;
        Ok(RepairInputs {
            term: self.replicated.leader_term(),
            repair_generation: state.globals().repair_generation,
            placement_epoch: state.globals().placement_epoch,
            presences: disks.iter().map(|disk| self.presence(state, disk)).collect(),
            zones: disks.into_iter().map(|disk| disk.entry.zone).collect(),
        })
    }

    /// The inputs, if this member leads and has had time to hear from the disks.
    pub fn inputs_if_ready(&self) -> Option<RepairInputs> {
        let is_new_leader = self.liveness.is_new_leader(self.replicated.leader_term()?);
        let inputs = self.replicated.read_stale(|state| self.inputs(state)).ok()?;
        (!is_new_leader || !inputs.any_is_away()).then_some(inputs)
    }

    pub fn fleet(&self, state: &State) -> Result<Fleet> {
        Ok(Fleet { disks: self.holders(state)?, damaged: damage::all_marks(state.cluster())? })
    }

    /// The fleet for judging a few pieces, whose marks of damage the caller adds. No disk in it is
    /// new, as only a survey knows what a new disk's share is.
    pub fn fleet_for_few(&self, state: &State) -> Result<Fleet> {
        let mut disks = self.holders(state)?;
        for holder in disks.values_mut().filter(|holder| holder.state == DiskState::Filling) {
            holder.state = DiskState::Serving;
        }
        Ok(Fleet { disks, damaged: BTreeSet::new() })
    }

    fn holders(&self, state: &State) -> Result<BTreeMap<DiskId, Holder>> {
        let disks = disks::all(state.cluster())?.into_iter();
        Ok(disks.map(|disk| (disk.entry.id, self.holder(state, disk))).collect())
    }

    fn holder(&self, state: &State, disk: Disk) -> Holder {
        let presence = self.presence(state, &disk);
        let heard = self.liveness.last(disk.entry.id);
        let heard = heard.as_ref();
        Holder {
            node: disk.entry.node,
            zone: disk.entry.zone,
            tier: disk.entry.tier,
            state: disk.state,
            presence,
            is_slow: heard.is_some_and(|heard| heard.standing.is_slow),
            settled: heard.map(|heard| heard.settled).unwrap_or_default(),
            capacity_bytes: disk.entry.capacity_bytes,
            used_bytes: heard.map_or(0, |heard| heard.used_bytes),
            free_bytes: heard.map_or(0, |heard| heard.free_bytes),
        }
    }

    fn presence(&self, state: &State, disk: &Disk) -> Presence {
        let grace_ends = disk.down_since.plus_ms(self.repair_after.as_millis() as u64);
        if disk.in_service && self.liveness.if_up(disk.entry.id).is_some() {
            Presence::Up
        } else if !disk.in_service && (disk.is_replaced() || grace_ends <= state.globals().now) {
            Presence::Gone
        } else {
            Presence::Away
        }
    }
}
