//! Frees the leases and drafts that a live session still has in lockers that have been deleted.
//!
//! No locker pays for those any more. A key that may create and delete lockers could otherwise keep
//! any amount on the disks, by renewing its session.

use berth_types::Result;
use berth_types::id::{ExtentMapId, LeaseId, LockerId, SessionId};

use super::{drafts, leases};
use crate::cluster::lockers;
use crate::keyspace::{DRAFTS, LEASES, SESSIONS};
use crate::locker::LockerState;
use crate::record::{Job, StrandedFrom};

const RECORDS_PER_STEP: usize = 8;

/// Runs [`Job::FreeStranded`], and queues its next step. Returns how many records it read.
pub(crate) fn step(
    state: &mut LockerState,
    session: SessionId,
    from: StrandedFrom,
) -> Result<usize> {
    // The job that drains an ended session frees everything.
    if state.get(&SESSIONS.key(session))?.is_none() {
        return Ok(0);
    }
    let found: Vec<(u64, LockerId)> = match from {
        StrandedFrom::Lease(id) => {
            let leases = state.scan(&LEASES.key(session), &id.to_be_bytes(), RECORDS_PER_STEP)?;
            leases.into_iter().map(|(id, lease)| (id.number(), lease.locker)).collect()
        }
        StrandedFrom::Draft(id) => {
            let drafts = state.scan(&DRAFTS.key(session), &id.to_be_bytes(), RECORDS_PER_STEP)?;
            drafts.into_iter().map(|(id, draft)| (id.number(), draft.locker)).collect()
        }
    };
    for &(id, locker) in &found {
        match from {
            _ if lockers::by_id(state.cluster(), locker)?.is_some() => {}
            StrandedFrom::Lease(_) => leases::end(state, session, LeaseId(id))?,
            StrandedFrom::Draft(_) => drafts::free(state, session, ExtentMapId(id))?,
        }
    }
    let next = match (from, found.get(RECORDS_PER_STEP - 1)) {
        (StrandedFrom::Lease(_), Some((last, _))) => Some(StrandedFrom::Lease(last + 1)),
        (StrandedFrom::Lease(_), None) => Some(StrandedFrom::Draft(0)),
        (StrandedFrom::Draft(_), Some((last, _))) => Some(StrandedFrom::Draft(last + 1)),
        (StrandedFrom::Draft(_), None) => None,
    };
    // A job whose scan was cut short is queued again as it is.
    if let Some(next) = next.filter(|_| !state.budget().has_cut_a_scan()) {
        state.seam().schedule_now(&Job::FreeStranded(session, next));
    }
    Ok(found.len())
}
