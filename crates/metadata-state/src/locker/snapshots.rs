//! Finding the records of a locker's snapshots.

use berth_types::id::LockerId;
use berth_types::limits::check_label;
use berth_types::{ErrorKind, Result};

use super::LockerState;
use crate::keyspace::{Key, OfLockers, SNAPSHOT_NAMES, SNAPSHOTS};
use crate::record::{Locker, Snapshot};

pub fn key(locker: LockerId, sequence: u64) -> Key<OfLockers, Snapshot> {
    SNAPSHOTS.key(locker).number(!sequence)
}

pub fn name_key(locker: LockerId, name: &str) -> Key<OfLockers, u64> {
    SNAPSHOT_NAMES.key(locker).bytes(name)
}

/// The sequence number of the snapshot with this name.
pub fn existing(state: &LockerState, locker: &Locker, name: &str) -> Result<u64> {
    check_label("a snapshot", name)?;
    state.get(&name_key(locker.id, name))?.ok_or_else(|| {
        let locker = &locker.name;
        ErrorKind::NoSuchLocker
            .because(format!("there is no snapshot {locker}@{name}: see `berth snapshot list`"))
    })
}

/// The sequence number of the newest snapshot that is not after `sequence`.
pub fn newest_up_to(state: &LockerState, locker: LockerId, sequence: u64) -> Result<Option<u64>> {
    let first = state.scan(&SNAPSHOTS.key(locker), &(!sequence).to_be_bytes(), 1)?.pop();
    Ok(first.map(|(inverted, _)| !inverted.number()))
}
