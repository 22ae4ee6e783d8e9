//! Removes the records that were kept only for snapshots which have been deleted.

use berth_types::Result;
use berth_types::id::LockerId;

use crate::cluster::jobs::Progress;
use crate::cluster::lockers;
use crate::extent::release::Released;
use crate::extent::retired;
use crate::keyspace::{KEPT, OBJECTS, SWEEPS, Scan, Suffix};
use crate::locker::{LockerState, kept, snapshots};
use crate::record::{Job, Kept, Locker, Object, STEP_RECORDS, Sweep};

/// Has a job look through all that the locker keeps. A locker has one such job at most.
pub fn request(state: &mut LockerState, locker: LockerId) -> Result<()> {
    let sweep = match state.get(&SWEEPS.key(locker))? {
        Some(running) => Sweep { repeats: running.from.is_some(), ..running },
        None => {
            state.seam().schedule_now(&Job::Sweep(locker));
            Sweep::default()
        }
    };
    state.put(SWEEPS.key(locker), &sweep);
    Ok(())
}

/// One step of [`Job::Sweep`].
pub fn step(state: &mut LockerState, id: LockerId) -> Result<Progress> {
    let locker = lockers::by_id(state.cluster(), id)?;
    let (Some(mut locker), Some(mut sweep)) = (locker, state.get(&SWEEPS.key(id))?) else {
        state.delete(SWEEPS.key(id));
        return Ok(Progress::DONE);
    };
    let from = sweep.from.take().map(Vec::from).unwrap_or_default();
    let mut scan = Scan::new(KEPT.key(id), &from, STEP_RECORDS);
    while let Some((key, record)) = state.advance(&mut scan)? {
        let (kept_key, number) = key.name_and_number();
        let previous = sweep.last_needed.as_ref().map(|last| Suffix(last.to_vec().into()));
        let previous = previous.filter(|previous| previous.name_and_number().0 == kept_key);

        // A record serves the snapshots after the one before it, up to its own number.
        let after = previous.as_ref().map(|previous| previous.name_and_number().1);
        if snapshots::newest_up_to(state, id, number)? > after {
            sweep.last_needed = Some(key.0.to_vec().into());
        } else {
            remove(state, &mut locker, &key, &record, previous)?;
        }
    }
    state.seam().save_usage(&locker);

    let next = match scan.rest() {
        Some(rest) => Some(Sweep { from: Some(rest.to_vec().into()), ..sweep }),
        None => sweep.repeats.then(Sweep::default),
    };
    match &next {
        Some(next) => state.put(SWEEPS.key(id), next),
        None => state.delete(SWEEPS.key(id)),
    }
    Ok(Progress { work: scan.given(), more: next.is_some() })
}

/// `previous` is the key of the record that was kept before this one of the same key.
fn remove(
    state: &mut LockerState,
    locker: &mut Locker,
    key: &Suffix,
    record: &Kept,
    previous: Option<Suffix>,
) -> Result<()> {
    state.delete(KEPT.key(locker.id).bytes(&key.0));
    let Some(object) = object_in(state, key, record)? else { return Ok(()) };
    let (object_key, _) = key.name_and_number();
    let name = String::from_utf8_lossy(&object_key[OBJECTS.key(locker.id).as_bytes().len()..]);
    retired::retire(state, locker.id, &name, &object)?;

    // Bytes that counted here may be the previous record's too, and then count there from now on.
    let mut freed_bytes = record.own_bytes;
    if let Some(previous) = previous {
        let previous = KEPT.key(locker.id).bytes(&previous.0);
        let mut earlier = state.referred(&previous)?;
        let passed_on = earlier.common_bytes.min(record.own_bytes);
        earlier.common_bytes -= passed_on;
        earlier.own_bytes += passed_on;
        freed_bytes -= passed_on;
        state.put(previous, &earlier);
    }
    locker.usage.history.snapshot_bytes -= freed_bytes;
    locker.usage.used_bytes -= freed_bytes;
    Ok(())
}

fn object_in(state: &LockerState, key: &Suffix, record: &Kept) -> Result<Option<Object>> {
    if key.0.first() == Some(&OBJECTS.tag) { kept::open(state, record) } else { Ok(None) }
}

/// One step of removing what a deleted locker kept. Returns how many records it found.
pub fn purge_step(state: &mut LockerState, locker: LockerId) -> Result<usize> {
    let records = state.take(&KEPT.key(locker), STEP_RECORDS)?;
    let mut released = Released::default();
    for (key, record) in &records {
        if let Some(object) = object_in(state, key, record)? {
            released.add_map(state, object.extent_map)?;
        }
    }
    released.free_after_reads(state);
    Ok(records.len())
}
