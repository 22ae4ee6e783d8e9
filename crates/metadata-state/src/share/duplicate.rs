//! Gives an object extent records of its own, so that it can be changed while others hold the old.
//!
//! A short map is copied within the change. For a longer one the change is told to wait, a job makes
//! the copy in steps, and the client's next try takes it.

use berth_types::Result;
use berth_types::id::{ExtentMapId, LockerId};

use super::{maps, pieces};
use crate::cluster::jobs::Progress;
use crate::extent::{extents, release, shared, unreference};
use crate::keyspace::{DUPLICATES, OBJECTS};
use crate::locker::LockerState;
use crate::record::{Duplicate, Extent, ExtentMap, Job, MapStorage, Object};

/// The most extents that one change, or one step of the job, copies.
const STEP_EXTENTS: usize = 64;

/// Call this before changing the extents of `object`, and save the object afterwards.
pub fn make_writable(
    state: &mut LockerState,
    locker: LockerId,
    name: &str,
    object: &mut Object,
) -> Result<()> {
    if !shared::is_held_by_others(state, &object.extent_map)? {
        return Ok(());
    }
    let key = DUPLICATES.key(object.extent_map.id);
    let mut duplicate = match state.get(&key)?.filter(|found| is_of(found, object)) {
        Some(duplicate) => {
            cancel_job(state, &duplicate);
            state.delete(key);
            duplicate
        }
        None => begin(state, locker, name, object),
    };
    let rest = next_extents(state, &duplicate, &object.extent_map)?;
    if rest.len() > STEP_EXTENTS {
        state.want_duplicate(locker, name);
        return Err(maps::wait_for("the object shares its extents, which are being copied"));
    }
    for extent in &rest {
        pieces::copy_extent(state, locker, &mut object.extent_map, extent, &mut duplicate.map)?;
    }

    // The map keeps its id, so reads and table sessions that are open go on in the duplicate.
    let map = &mut object.extent_map;
    unreference::leave_map(state, map.storage_id())?;
    map.storage = Some(MapStorage { id: duplicate.map.id, is_shared: false });
    map.totals = duplicate.map.totals;
    Ok(())
}

/// Starts or wakes the job for a change that has just been told to wait. This runs after that
/// change has been undone.
pub fn start_wanted(state: &mut LockerState) -> Result<()> {
    let Some((locker, name)) = state.take_wanted_duplicate() else { return Ok(()) };
    let Some(object) = state.get(&OBJECTS.key(locker).bytes(&name))? else { return Ok(()) };
    let id = object.extent_map.id;
    let mut duplicate = match state.get(&DUPLICATES.key(id))? {
        Some(running) if is_of(&running, &object) && !running.is_ready => return Ok(()),
        Some(behind) if is_of(&behind, &object) => behind,
        Some(stale) => {
            cancel_job(state, &stale);
            release::free_map(state, None, stale.map)?;
            begin(state, locker, &name, &object)
        }
        None => begin(state, locker, &name, &object),
    };
    cancel_job(state, &duplicate);
    duplicate.is_ready = false;
    save(state, id, duplicate);
    Ok(())
}

/// One step of [`Job::Duplicate`].
pub fn step(state: &mut LockerState, id: ExtentMapId) -> Result<Progress> {
    let Some(mut duplicate) = state.get(&DUPLICATES.key(id))? else { return Ok(Progress::DONE) };
    let object = state.get(&OBJECTS.key(duplicate.locker).bytes(&duplicate.name))?;
    let object = object.filter(|object| object.extent_map.id == id && is_of(&duplicate, object));
    let Some(mut object) = object.filter(|_| !duplicate.is_ready) else {
        state.delete(DUPLICATES.key(id));
        release::free_map(state, None, duplicate.map)?;
        return Ok(Progress::DONE);
    };
    // The object's own record does not change, as its extents have records of their own.
    let work = copy_step(state, &mut duplicate, &mut object.extent_map)?;
    save(state, id, duplicate);
    Ok(Progress { work, more: false })
}

/// An append leaves the extents that have been copied as they are. So does a merge, as their pieces
/// are shared.
fn is_of(duplicate: &Duplicate, object: &Object) -> bool {
    duplicate.rewritten == object.rewritten
}

fn begin(state: &mut LockerState, locker: LockerId, name: &str, object: &Object) -> Duplicate {
    let mut map = extents::new_map(state);
    extents::spill(state, &mut map);
    let rewritten = object.rewritten;
    Duplicate {
        locker,
        name: name.into(),
        rewritten,
        map,
        copied_to: 0,
        is_ready: false,
        job: None,
    }
}

/// The extents that have yet to be copied, up to one more than a step takes.
fn next_extents(
    state: &LockerState,
    duplicate: &Duplicate,
    source: &ExtentMap,
) -> Result<Vec<Extent>> {
    extents::overlapping(state, source, duplicate.copied_to..u64::MAX, STEP_EXTENTS + 1)
}

/// Copies the next extents, and says how many. Sharing a piece that has been cut reads all the
/// extents between its ends, so the budget may end the step early.
fn copy_step(
    state: &mut LockerState,
    duplicate: &mut Duplicate,
    source: &mut ExtentMap,
) -> Result<usize> {
    let next = next_extents(state, duplicate, source)?;
    let mut copied = 0;
    for extent in next.iter().take(STEP_EXTENTS) {
        pieces::copy_extent(state, duplicate.locker, source, extent, &mut duplicate.map)?;
        duplicate.copied_to = extent.end();
        copied += 1;
        if state.budget().is_spent() {
            break;
        }
    }
    duplicate.is_ready = copied == next.len();
    Ok(copied)
}

/// Queues the next step. A duplicate that is ready waits for as long as a client may retry.
fn save(state: &mut LockerState, id: ExtentMapId, mut duplicate: Duplicate) {
    let due = if duplicate.is_ready { state.globals().writes_end() } else { state.globals().now };
    duplicate.job = Some(state.seam().schedule(due, &Job::Duplicate(id)));
    state.put(DUPLICATES.key(id), &duplicate);
}

fn cancel_job(state: &mut LockerState, duplicate: &Duplicate) {
    if let Some(job) = duplicate.job {
        state.seam().cancel(job);
    }
}
