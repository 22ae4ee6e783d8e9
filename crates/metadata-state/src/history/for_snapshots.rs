//! Keeps an object's record for its locker's snapshots, and counts the bytes that only they hold.
//!
//! A kept record costs no quota at first, as the object still has the same bytes. Whatever the
//! object then loses is charged to the record.

use berth_types::Result;
use berth_types::codec::encode;

use crate::keyspace::OBJECTS;
use crate::locker::{LockerState, kept};
use crate::record::{Kept, Locker, Object};
use crate::share::maps;

/// Call this before `name` changes and loses up to `lost_bytes`. `object` is its record, which this
/// may alter. The caller saves the locker, unless no bytes are lost.
pub fn keep(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    object: Option<&mut Object>,
    lost_bytes: u64,
) -> Result<()> {
    let Some(newest) = locker.usage.history.last_snapshot else { return Ok(()) };
    let key = OBJECTS.key(locker.id).bytes(name);
    let (snapshot, mut record) = match kept::since(state, locker.id, &key, newest)? {
        Some((_, record)) if lost_bytes == 0 || record.common_bytes == 0 => return Ok(()),
        Some(found) => found,
        None => (newest, first_kept(state, locker, object)?),
    };
    let charged_bytes = lost_bytes.min(record.common_bytes);
    record.common_bytes -= charged_bytes;
    record.own_bytes += charged_bytes;
    locker.usage.history.snapshot_bytes += charged_bytes;
    locker.usage.used_bytes += charged_bytes;
    state.put(kept::key_of(locker.id, &key, snapshot), &record);
    Ok(())
}

fn first_kept(
    state: &mut LockerState,
    locker: &Locker,
    object: Option<&mut Object>,
) -> Result<Kept> {
    let Some(object) = object else {
        return Ok(Kept { record: None, own_bytes: 0, common_bytes: 0 });
    };
    // A lock belongs to a version, and does not keep a snapshot from being deleted.
    let copy = Object { lock: None, ..maps::copy_object(state, locker.id, object)? };
    let common_bytes = copy.extent_map.used_bytes;
    Ok(Kept { record: Some(encode(&copy).into()), own_bytes: 0, common_bytes })
}

/// Call this once `name` is again what it was at `snapshot`. If no other state of it was kept in
/// between, its bytes no longer count twice. The caller saves the locker.
pub fn note_restored(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    snapshot: u64,
) -> Result<()> {
    let key = OBJECTS.key(locker.id).bytes(name);
    let Some((number, mut record)) = kept::since(state, locker.id, &key, snapshot)? else {
        return Ok(());
    };
    if kept::since(state, locker.id, &key, number + 1)?.is_none() {
        locker.usage.history.snapshot_bytes -= record.own_bytes;
        locker.usage.used_bytes -= record.own_bytes;
        record.common_bytes += std::mem::take(&mut record.own_bytes);
        state.put(kept::key_of(locker.id, &key, number), &record);
    }
    Ok(())
}
