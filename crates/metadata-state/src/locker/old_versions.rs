//! Finding the records of old versions and delete markers.

use berth_types::error::at_marker;
use berth_types::history::{DeleteMarker, VersionId, sequence_of};
use berth_types::id::LockerId;
use berth_types::{Error, Result};

use super::LockerState;
use crate::keyspace::{Key, NULL_VERSIONS, OLD_VERSIONS, OfLockers};
use crate::record::{Locker, OldVersion};

pub fn key(locker: LockerId, name: &str, sequence: u64) -> Key<OfLockers, OldVersion> {
    OLD_VERSIONS.key(locker).terminated(name).number(!sequence)
}

pub fn null_key(locker: LockerId, name: &str) -> Key<OfLockers, u64> {
    NULL_VERSIONS.key(locker).bytes(name)
}

pub fn find(
    state: &LockerState,
    locker: LockerId,
    name: &str,
    id: VersionId,
) -> Result<Option<OldVersion>> {
    let sequence = match sequence_of(id) {
        Some(sequence) => Some(sequence),
        None => state.get(&null_key(locker, name))?,
    };
    let Some(sequence) = sequence else { return Ok(None) };
    Ok(state.get(&key(locker, name, sequence))?.filter(|found| found.stamp.id() == id))
}

/// The newest of a name's old versions. If the name has no current object, it is a delete marker.
pub fn newest(state: &LockerState, locker: LockerId, name: &str) -> Result<Option<OldVersion>> {
    let first = state.scan(&OLD_VERSIONS.key(locker).terminated(name), &[], 1)?.pop();
    Ok(first.map(|(_, version)| version))
}

/// Adds to the error for a missing object the delete marker that stands in its place, if one does.
/// `version` is the one that was looked for, or `None` for the current one.
pub fn note_marker(
    state: &LockerState,
    locker: &Locker,
    name: &str,
    version: Option<VersionId>,
    not_found: Error,
) -> Error {
    if locker.settings.versioning.is_none() {
        return not_found;
    }
    let found = match version {
        Some(id) => find(state, locker.id, name, id),
        None => newest(state, locker.id, name),
    };
    match found {
        Ok(Some(OldVersion { stamp, object: None, .. })) => at_marker(
            not_found,
            DeleteMarker { id: stamp.id(), began_unix_ms: stamp.began_unix_ms },
        ),
        Ok(_) => not_found,
        Err(error) => error,
    }
}
