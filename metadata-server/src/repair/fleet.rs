//! The disks and lockers as repair sees them.

use std::collections::{BTreeMap, BTreeSet};

use berth_metadata_state::{Disk, Duty, State};
use berth_types::Result;
use berth_types::id::{ClusterTime, DiskId, LockerId, PieceId};
use berth_types::locker::Tier;

use crate::member::Member;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    Up,
    /// Down for less than the grace time.
    Away,
    Gone,
}

#[derive(Clone, Debug)]
pub struct Holder {
    pub node: String,
    pub zone: Option<String>,
    pub tier: Tier,
    pub duty: Duty,
    pub presence: Presence,
    pub settled: ClusterTime,
    pub capacity_bytes: u64,
    /// These two count the copies that have been planned.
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

#[derive(Default)]
pub struct Fleet {
    pub disks: BTreeMap<DiskId, Holder>,
    pub damaged: BTreeSet<(DiskId, PieceId)>,
}

/// While this stays the same, no piece has come to need repair.
#[derive(Clone, PartialEq)]
pub struct Signature {
    pub term: Option<u64>,
    pub arrangement: u64,
    pub presences: Vec<Presence>,
    pub review: u64,
}

impl Signature {
    /// Whether plans that were made under `earlier` still hold.
    pub fn keeps_plans(&self, earlier: &Self) -> bool {
        (self.term, self.arrangement, &self.presences)
            == (earlier.term, earlier.arrangement, &earlier.presences)
    }
}

impl Member {
    fn presence(&self, state: &State, disk: &Disk) -> Presence {
        let deadline = disk.down_since.plus_ms(self.config.repair_after.as_millis() as u64);
        match disk.in_service {
            true if self.sightings.if_up(disk.entry.id).is_some() => Presence::Up,
            false if disk.is_replaced() || deadline <= state.globals.now => Presence::Gone,
            _ => Presence::Away,
        }
    }

    pub fn signature(&self, state: &State) -> Result<Signature> {
        Ok(Signature {
            term: self.consensus.leader_term(),
            arrangement: state.globals.arrangement,
            presences: state.disks()?.iter().map(|disk| self.presence(state, disk)).collect(),
            review: state.globals.review,
        })
    }

    pub fn fleet(&self, state: &State) -> Result<Fleet> {
        let holder = |disk: Disk| {
            let (presence, seen) =
                (self.presence(state, &disk), self.sightings.last(disk.entry.id));
            let (used_bytes, free_bytes, settled) = seen
                .map(|seen| (seen.used_bytes, seen.free_bytes, seen.settled))
                .unwrap_or_default();
            let Disk { entry, duty, .. } = disk;
            let (node, zone, tier, capacity_bytes) =
                (entry.node, entry.zone, entry.tier, entry.capacity_bytes);
            (
                entry.id,
                Holder {
                    node,
                    zone,
                    tier,
                    duty,
                    presence,
                    settled,
                    capacity_bytes,
                    used_bytes,
                    free_bytes,
                },
            )
        };
        Ok(Fleet {
            disks: state.disks()?.into_iter().map(holder).collect(),
            damaged: state.all_damage()?,
        })
    }
}

pub fn rules(state: &State) -> Result<BTreeMap<LockerId, Rule>> {
    let mut rules = BTreeMap::new();
    for locker in state.all_lockers()? {
        let booked = state
            .booking(locker.id)?
            .into_iter()
            .flat_map(|booking| booking.rates)
            .map(|(disk, _)| disk)
            .collect();
        let rule = Rule { replicas: locker.info.replicas.into(), tier: locker.info.tier, booked };
        rules.extend([(locker.id.parts_namespace(), rule.clone()), (locker.id, rule)]);
    }
    Ok(rules)
}
