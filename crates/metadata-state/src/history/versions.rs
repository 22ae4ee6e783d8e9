//! Adds and removes the records of old versions, and counts them in their locker.

use berth_types::Result;
use berth_types::history::{VersionId, Versioning};
use berth_types::id::LockerId;

use crate::extent::release::Released;
use crate::extent::retired;
use crate::keyspace::OLD_VERSIONS;
use crate::locker::{LockerState, objects, old_versions};
use crate::record::{Locker, Object, OldVersion, STEP_RECORDS, VersionStamp};
use crate::share::maps;

pub fn is_suspended(locker: &Locker) -> bool {
    locker.settings.versioning == Some(Versioning::Suspended)
}

/// Makes way for a new version of `name`, by keeping the `current` one. While versioning is
/// suspended the new one is null, and takes the place of any other that is.
pub(super) fn supersede(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    current: Option<&mut Object>,
) -> Result<()> {
    if is_suspended(locker)
        && let Some(null) = old_versions::find(state, locker.id, name, VersionId::NULL)?
    {
        destroy(state, locker, name, null)?;
    }
    let Some(current) = current else { return cover_marker(state, locker, name) };
    let stamp = current.version_stamp();
    if !(stamp.is_null && is_suspended(locker)) {
        let copy = Object { stamp: Some(stamp), ..maps::copy_object(state, locker.id, current)? };
        add(state, locker, name, stamp, Some(copy));
    }
    // The lock has gone with the version.
    current.lock = None;
    Ok(())
}

/// Notes that the delete marker of an absent name, if it has one, is no longer its newest version.
fn cover_marker(state: &mut LockerState, locker: &Locker, name: &str) -> Result<()> {
    if locker.usage.history.old_versions > 0
        && let Some(marker) = old_versions::newest(state, locker.id, name)?
        && marker.object.is_none()
    {
        let key = old_versions::key(locker.id, name, marker.stamp.sequence);
        state.put(key, &OldVersion { since: state.cluster().both_clocks(), ..marker });
    }
    Ok(())
}

/// Adds an old version, or with no object a delete marker. The caller saves the locker.
pub(super) fn add(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    stamp: VersionStamp,
    object: Option<Object>,
) {
    let bytes = objects::used_bytes(object.as_ref());
    locker.usage.history.old_versions += 1;
    locker.usage.history.old_version_bytes += bytes;
    locker.usage.used_bytes += bytes;
    let version = OldVersion { stamp, object, since: state.cluster().both_clocks() };
    state.put(old_versions::key(locker.id, name, stamp.sequence), &version);
    if stamp.is_null {
        state.put(old_versions::null_key(locker.id, name), &stamp.sequence);
    }
}

/// Removes the record of an old version, and leaves its map to the caller.
pub fn take(state: &mut LockerState, locker: &mut Locker, name: &str, version: &OldVersion) {
    let bytes = objects::used_bytes(version.object.as_ref());
    locker.usage.history.old_versions -= 1;
    locker.usage.history.old_version_bytes -= bytes;
    locker.usage.used_bytes -= bytes;
    state.delete(old_versions::key(locker.id, name, version.stamp.sequence));
    if version.stamp.is_null {
        state.delete(old_versions::null_key(locker.id, name));
    }
}

/// Removes an old version for good. The caller has checked its lock, and saves the locker.
pub fn destroy(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    version: OldVersion,
) -> Result<()> {
    take(state, locker, name, &version);
    version.object.map_or(Ok(()), |object| retired::retire(state, locker.id, name, &object))
}

/// One step of removing a deleted locker's old versions. Returns how many it found.
pub fn purge_step(state: &mut LockerState, locker: LockerId) -> Result<usize> {
    let versions = state.take(&OLD_VERSIONS.key(locker), STEP_RECORDS)?;
    let found = versions.len();
    let mut released = Released::default();
    for object in versions.into_iter().filter_map(|(_, version)| version.object) {
        released.add_map(state, object.extent_map)?;
    }
    released.free_after_reads(state);
    Ok(found)
}
