//! Finding the records of old versions and delete markers.

use berth_types::Result;
use berth_types::history::{VersionId, sequence_of};
use berth_types::id::LockerId;

use super::LockerState;
use crate::keyspace::{Key, NULL_VERSIONS, OLD_VERSIONS, OfLockers};
use crate::record::OldVersion;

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
