//! The disks and lockers as repair sees them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::{damage, disks, reservations};
use berth_metadata_state::record::{Disk, DiskState, Locker};
use berth_types::Result;
use berth_types::id::{ClusterTime, DiskId, LockerId, PieceId};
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
    /// The disk has carried out every order to drop a piece that was due before this.
    pub settled: ClusterTime,
    pub capacity_bytes: u64,
    /// This and `free_bytes` count the copies that have been planned.
    pub used_bytes: u64,
    pub free_bytes: u64,
}

/// Where a locker's pieces belong.
#[derive(Clone, Debug)]
pub struct Rule {
    pub replicas: usize,
    pub tier: Option<Tier>,
    /// The disks where it holds slots.
    pub booked: Vec<DiskId>,
}

/// All the disks, and the copies that are marked as damaged.
#[derive(Default)]
pub struct Fleet {
    pub disks: BTreeMap<DiskId, Holder>,
    pub damaged: BTreeSet<(DiskId, PieceId)>,
}

/// What a survey's findings depend on. While it stays the same, no piece has come to need repair.
#[derive(Clone, PartialEq)]
pub struct RepairInputs {
    pub term: Option<u64>,
    pub repair_generation: u64,
    placement_epoch: u64,
    presences: Vec<Presence>,
}

impl RepairInputs {
    /// Whether plans that were made under `earlier` still hold.
    pub fn keeps_plans(&self, earlier: &Self) -> bool {
        self.term == earlier.term
            && self.placement_epoch == earlier.placement_epoch
            && self.presences == earlier.presences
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
        Ok(RepairInputs {
            term: self.replicated.leader_term(),
            repair_generation: state.globals().repair_generation,
            placement_epoch: state.globals().placement_epoch,
            presences: disks::all(state.cluster())?
                .iter()
                .map(|disk| self.presence(state, disk))
                .collect(),
        })
    }

    /// The inputs, if this member leads and has had time to hear from the disks.
    pub fn inputs_if_ready(&self) -> Option<RepairInputs> {
        let is_new_leader = self.liveness.is_new_leader(self.replicated.leader_term()?);
        let inputs = self.replicated.read_stale(|state| self.inputs(state)).ok()?;
        (!is_new_leader || !inputs.any_is_away()).then_some(inputs)
    }

    pub fn fleet(&self, state: &State) -> Result<Fleet> {
        let disks = disks::all(state.cluster())?
            .into_iter()
            .map(|disk| (disk.entry.id, self.holder(state, disk)));
        Ok(Fleet { disks: disks.collect(), damaged: damage::all_marks(state.cluster())? })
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

/// Each locker's rule, which holds for the parts of its multipart uploads too.
pub fn rules(state: &State, lockers: Vec<Locker>) -> Result<BTreeMap<LockerId, Rule>> {
    let mut rules = BTreeMap::new();
    for locker in lockers {
        let is_reserved = locker.settings.asked_combined_rate() > 0;
        let booking =
            if is_reserved { reservations::booking(state.cluster(), locker.id)? } else { None };
        let booked =
            booking.into_iter().flat_map(|booking| booking.rates).map(|(disk, _)| disk).collect();
        let rule =
            Rule { replicas: locker.settings.replicas.into(), tier: locker.settings.tier, booked };
        rules.extend([(locker.id.parts_namespace(), rule.clone()), (locker.id, rule)]);
    }
    Ok(rules)
}
