//! Which lockers may hold pieces that were written to another.
//!
//! A shared piece names only its home. Repair gives it as many copies as the most demanding of that
//! locker and its borrowers asks for, so the piece outlives its home.

use std::collections::BTreeSet;

use berth_types::Result;
use berth_types::id::LockerId;
use berth_types::limits::LENDERS_MAX;

use crate::cluster::lockers;
use crate::keyspace::{BORROWERS, LENDERS};
use crate::locker::LockerState;
use crate::record::Locker;

/// Notes that `borrower` may hold anything that `lender` holds. If it would have too many lenders,
/// this does nothing, and says so.
pub(crate) fn borrow(
    state: &mut LockerState,
    borrower: LockerId,
    lender: LockerId,
) -> Result<bool> {
    let before = BTreeSet::from_iter(state.get(&LENDERS.key(borrower))?.unwrap_or_default());
    let mut after = before.clone();
    after.extend(state.get(&LENDERS.key(lender))?.unwrap_or_default());
    after.insert(lender);
    after.remove(&borrower);
    if after.len() > LENDERS_MAX {
        return Ok(false);
    }
    for home in after.difference(&before) {
        state.put(BORROWERS.key(*home).number(borrower.0), &());
    }
    if after != before {
        state.put(LENDERS.key(borrower), &Vec::from_iter(after));
    }
    Ok(true)
}

/// Takes a deleted locker off its lenders' lists. Returns how many records that removed.
pub(crate) fn purge_step(state: &mut LockerState, borrower: LockerId) -> Result<usize> {
    let Some(lenders) = state.get(&LENDERS.key(borrower))? else { return Ok(0) };
    state.delete(LENDERS.key(borrower));
    for home in &lenders {
        state.delete(BORROWERS.key(*home).number(borrower.0));
    }
    Ok(lenders.len())
}

/// Up to `limit` of the lockers that may hold the shared pieces of `home`. It comes first itself,
/// unless it has been deleted.
pub fn holders(state: &LockerState, home: LockerId, limit: usize) -> Result<Vec<Locker>> {
    let mut found = Vec::from_iter(lockers::by_id(state.cluster(), home)?);
    let mut from = Vec::new();
    while found.len() < limit {
        let Some((borrower, ())) = state.scan(&BORROWERS.key(home), &from, 1)?.pop() else { break };
        found.extend(lockers::by_id(state.cluster(), LockerId(borrower.number()))?);
        from = borrower.next();
    }
    Ok(found)
}
