//! Moves the lockers' counts of overhead by what a command has written.

use std::collections::BTreeMap;

use berth_types::error::overloaded;
use berth_types::id::LockerId;
use berth_types::{ErrorKind, Result};
use berth_units::show_size;

use crate::cluster::lockers;
use crate::locker::LockerState;
use crate::record::{Charge, Locker, Overhead};

/// A locker whose overhead a command has changed.
pub struct Changed {
    locker: Locker,
    before: Overhead,
}

#[derive(Default)]
struct Difference {
    ended: Overhead,
    begun: Overhead,
}

/// Counts all that the command has written. It runs once, after the last write of a charged record.
pub fn settle(state: &mut LockerState) -> Result<Vec<Changed>> {
    let globals = state.globals();
    if !globals.counts_overhead() || globals.is_restoring() {
        return Ok(Vec::new());
    }
    let records = state.cluster().records();
    let (ended, begun) = records.changed_charges(|key| globals.has_counted(key))?;
    book(state, &ended, &begun)
}

/// Takes the `ended` charges off their lockers, and adds the `begun` ones. A locker that has been
/// deleted pays for nothing.
pub fn book(state: &mut LockerState, ended: &[Charge], begun: &[Charge]) -> Result<Vec<Changed>> {
    let mut differences: BTreeMap<LockerId, Difference> = BTreeMap::new();
    for charge in ended {
        let difference = differences.entry(charge.locker).or_default();
        difference.ended = difference.ended + charge.overhead;
    }
    for charge in begun {
        let difference = differences.entry(charge.locker).or_default();
        difference.begun = difference.begun + charge.overhead;
    }
    let mut changed: Vec<Changed> = Vec::new();
    for (id, Difference { ended, begun }) in differences {
        if ended == begun {
            continue;
        }
        let Some(mut locker) = lockers::by_id(state.cluster(), id)? else { continue };
        let before = locker.usage.overhead.unwrap_or_default();
        locker.usage.overhead = Some(before + begun - ended);
        state.seam().save_usage(&locker);
        // A locker comes straight after its parts namespace, and the two are one account.
        match changed.last_mut().filter(|last| last.locker.id == locker.id) {
            Some(last) => last.locker = locker,
            None => changed.push(Changed { locker, before }),
        }
    }
    Ok(changed)
}

/// Takes what these lockers have now as inherited, if they are of format version 1. It runs while
/// their records are being counted, so that their allowances rise with the count.
pub fn note_inherited(state: &mut LockerState, changed: Vec<Changed>) {
    for Changed { mut locker, .. } in changed {
        let lasting_bytes = locker.usage.overhead.unwrap_or_default().lasting_bytes();
        if let Some(inherited) = &mut locker.usage.inherited {
            inherited.bytes = inherited.bytes.max(lasting_bytes);
            state.seam().save_usage(&locker);
        }
    }
}

impl Changed {
    pub fn locker(&self) -> &Locker {
        &self.locker
    }

    /// Refuses growth past the allowance. If only pieces that are about to be freed are in the way,
    /// the error is one that every client retries.
    ///
    /// What the change itself has released is left out, or it would wait for its own pieces.
    pub fn check_allowance(&self) -> Result<()> {
        let Self { locker, before } = self;
        let Some(allowance) = locker.overhead_allowance_bytes() else { return Ok(()) };
        let after = locker.usage.overhead.unwrap_or_default();
        if after.total_bytes() <= before.total_bytes() {
            return Ok(());
        }
        if after.lasting_bytes() > allowance {
            return Err(ErrorKind::QuotaExceeded.because(format!(
                "locker {} would pass its overhead allowance of {}, with {} of records and {} of \
                 padding, unfinished writes and replaced bytes: delete objects, abort uploads, \
                 or raise its quota or its --overhead",
                locker.name,
                show_size(allowance),
                show_size(after.record_bytes),
                show_size(after.disk_bytes),
            )));
        }
        if after.lasting_bytes() + before.freeing_bytes > allowance {
            let message = format!(
                "locker {} is at its overhead allowance of {}, until {} of replaced and deleted \
                 bytes have been freed",
                locker.name,
                show_size(allowance),
                show_size(before.freeing_bytes),
            );
            return Err(overloaded(None, message));
        }
        Ok(())
    }
}
