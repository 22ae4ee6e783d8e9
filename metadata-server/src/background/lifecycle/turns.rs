//! The order in which lockers take the steps of their passes: by tenant first, and then by locker.

use std::collections::{BTreeSet, VecDeque};

use berth_metadata_state::record::LifecyclePass;
use berth_types::id::LockerId;
use berth_types::tenant::TenantId;

/// A locker whose pass is under way.
pub struct Turn {
    pub tenant: TenantId,
    pub locker: LockerId,
    /// How far the pass has come since it was last saved, with the serial number of its rules.
    pub unsaved: Option<(u64, LifecyclePass)>,
    pub unsaved_pages: u32,
    /// Its next step has a transition, and repair was still busy with an earlier one.
    pub waits_to_move: bool,
}

impl Turn {
    pub fn new(tenant: TenantId, locker: LockerId) -> Self {
        Self { tenant, locker, unsaved: None, unsaved_pages: 0, waits_to_move: false }
    }
}

#[derive(Default)]
pub struct Turns {
    /// Each tenant's lockers. A tenant that has none is left out.
    tenants: VecDeque<VecDeque<Turn>>,
    lockers: BTreeSet<LockerId>,
}

impl Turns {
    pub fn len(&self) -> usize {
        self.lockers.len()
    }

    pub fn has(&self, locker: LockerId) -> bool {
        self.lockers.contains(&locker)
    }

    /// Puts a locker behind the others of its tenant. A new tenant goes behind all the others.
    pub fn add(&mut self, turn: Turn) {
        self.lockers.insert(turn.locker);
        match self.tenants.iter_mut().find(|lockers| lockers[0].tenant == turn.tenant) {
            Some(lockers) => lockers.push_back(turn),
            None => self.tenants.push_back([turn].into()),
        }
    }

    /// Takes out the locker that has waited longest, and sends its tenant to the back. One that
    /// waits to move keeps its place until it `may_move`.
    pub fn next(&mut self, may_move: bool) -> Option<Turn> {
        let is_ready = |turn: &Turn| may_move || !turn.waits_to_move;
        let mut ready = self.tenants.iter().map(|lockers| lockers.iter().position(is_ready));
        let (tenant, locker) = (0..).zip(&mut ready).find_map(|(at, found)| Some((at, found?)))?;
        let mut lockers = self.tenants.remove(tenant)?;
        let turn = lockers.remove(locker)?;
        if !lockers.is_empty() {
            self.tenants.push_back(lockers);
        }
        self.lockers.remove(&turn.locker);
        Some(turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each locker is given with its tenant.
    fn turns_of(lockers: &[(&str, u64)]) -> Turns {
        let mut turns = Turns::default();
        for (tenant, locker) in lockers {
            turns.add(Turn::new(TenantId::of_owner(tenant), LockerId(*locker)));
        }
        turns
    }

    fn step(turns: &mut Turns, may_move: bool, waits_to_move: bool) -> u64 {
        let turn = turns.next(may_move).unwrap();
        let locker = turn.locker.0;
        turns.add(Turn { waits_to_move, ..turn });
        locker
    }

    #[test]
    fn a_tenant_gets_no_more_steps_for_having_more_lockers() {
        let mut turns = turns_of(&[("a", 1), ("a", 2), ("a", 3), ("b", 4)]);
        let order = [(); 8].map(|()| step(&mut turns, true, false));
        assert_eq!(order, [1, 4, 2, 4, 3, 4, 1, 4]);
    }

    #[test]
    fn a_locker_that_waits_for_repair_holds_up_no_other_and_then_goes_first() {
        let mut turns = turns_of(&[("a", 1), ("b", 2), ("c", 3)]);
        assert_eq!(step(&mut turns, false, true), 1);
        assert_eq!([(); 5].map(|()| step(&mut turns, false, false)), [2, 3, 2, 3, 2]);
        assert_eq!(step(&mut turns, true, false), 1);
    }
}
