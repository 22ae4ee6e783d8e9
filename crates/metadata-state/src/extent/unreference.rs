//! The jobs that give up references to shared pieces and maps, once no read can be using them.

use berth_types::Result;
use berth_types::id::{ExtentMapId, PieceId};

use super::release::{self, Released};
use crate::cluster::jobs::Progress;
use crate::keyspace::{SHARED_MAPS, SHARED_PIECES};
use crate::locker::LockerState;
use crate::record::{AfterLast, Charge, Garbage, Job, MapStorage};

/// Does [`Job::Unreference`]. Every other holder has waited for its own reads in the same way, so a
/// piece can be freed as soon as it has no reference.
pub fn pieces(
    state: &mut LockerState,
    garbage: &[Garbage],
    after_last: AfterLast,
) -> Result<Progress> {
    let progress = Progress { work: garbage.len(), more: false };
    if release::put_off_if_held(state, garbage, |held| Job::Unreference(held, after_last))? {
        return Ok(progress);
    }
    let mut released = Released::default();
    for garbage in garbage {
        let key = SHARED_PIECES.key(PieceId(garbage.pieces.start));
        let mut shared = state.referred(&key)?;
        shared.references -= 1;
        shared.consents = None;
        if shared.references > 0 {
            state.put(key, &shared);
            continue;
        }
        state.delete(key);
        if after_last == AfterLast::Free {
            released.add_copies(shared.piece);
        }
    }
    released.free_now(state);
    Ok(progress)
}

/// Does [`Job::ReleaseMap`]. It waits on if a read has asked to hold the map.
pub fn map(
    state: &mut LockerState,
    map: ExtentMapId,
    storage: MapStorage,
    charge: Option<Charge>,
    after_last: AfterLast,
) -> Result<()> {
    if let Some(until) = release::end_retirement(state, map)? {
        let charge = charge.map(Charge::held_by_a_read);
        state.seam().schedule(until, &Job::ReleaseMap { map, storage, charge, after_last });
        return Ok(());
    }
    if !storage.is_shared || leave_map(state, storage.id)? {
        state.seam().schedule_now(&match after_last {
            AfterLast::Free => Job::DropExtentMap(storage.id, charge),
            AfterLast::Forget => Job::ForgetExtentMap(storage.id),
        });
    }
    Ok(())
}

/// Takes one reference off shared extent records, and says whether it was the last.
pub fn leave_map(state: &mut LockerState, storage: ExtentMapId) -> Result<bool> {
    let key = SHARED_MAPS.key(storage);
    let mut shared = state.referred(&key)?;
    shared.references -= 1;
    shared.consents = None;
    match shared.references {
        0 => state.delete(key),
        _ => state.put(key, &shared),
    }
    Ok(shared.references == 0)
}
