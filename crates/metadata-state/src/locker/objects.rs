//! Finding and saving an object's record.

use berth_protocol::write::Subject;
use berth_types::id::LockerId;
use berth_types::key::Permission;
use berth_types::limits::check_name;
use berth_types::object::{Condition, ObjectInfo};
use berth_types::{Error, ErrorKind, Result};

use super::LockerState;
use crate::cluster::access::{ANY_GRANT, Caller, MAY_CREATE};
use crate::keyspace::OBJECTS;
use crate::record::{Locker, Memberships, Object};

pub fn find(state: &LockerState, locker: &Locker, name: &str) -> Result<Option<Object>> {
    check_name(name)?;
    state.get(&OBJECTS.key(locker.id).bytes(name))
}

pub fn existing(state: &LockerState, locker: &Locker, name: &str) -> Result<Object> {
    find(state, locker, name)?.ok_or_else(|| not_found(locker, name))
}

pub fn not_found(locker: &Locker, name: &str) -> Error {
    ErrorKind::NotFound.because(format!("there is no object {name:?} in locker {}", locker.name))
}

/// The bytes that an object takes of its locker's quota, or 0 if there is no object.
pub fn used_bytes(object: Option<&Object>) -> u64 {
    object.map_or(0, |object| object.extent_map.used_bytes)
}

/// Refuses, before its bytes are sent, a write that would make one object too many. `old` is the
/// object that it would replace.
pub fn check_room(locker: &Locker, old: Option<&Object>) -> Result<()> {
    if old.is_some() { Ok(()) } else { locker.check_max_objects() }
}

/// Makes now the object's time of change, by both clocks.
pub fn touch(state: &LockerState, object: &mut Object) {
    object.modified_unix_ms = state.unix_ms();
    object.modified_at = state.globals().time_to_record();
}

/// A current object as the API shows it. If its locker has rules, the leader adds its expiry.
pub fn info(locker: &Locker, name: impl Into<String>, object: &Object) -> ObjectInfo {
    let mut info = object.info(name);
    info.under_rules_of = locker.usage.lifecycle.map(|_| locker.id);
    info
}

/// Saves an object whose bytes are as they were.
pub fn save(state: &mut LockerState, locker: LockerId, name: &str, object: &Object) {
    state.put(OBJECTS.key(locker).bytes(name), object);
}

/// As [`find`], for a change to nothing but the lists that hold the object.
pub fn find_memberships(
    state: &LockerState,
    locker: LockerId,
    name: &str,
) -> Result<Option<Memberships>> {
    check_name(name)?;
    state.get(&OBJECTS.key(locker).bytes(name).as_type())
}

pub fn save_memberships(state: &mut LockerState, locker: LockerId, name: &str, of: &Memberships) {
    state.put(OBJECTS.key(locker).bytes(name).as_type(), of);
}

/// What a change did to the bytes that an object had before.
#[derive(Clone, Copy, PartialEq)]
pub enum OldBytes {
    /// They are all still there, so reads that are under way can go on.
    Kept,
    Rewritten,
}

/// Saves an object whose bytes have changed, with a new version number, and its locker's usage with
/// it. The caller has set its time of change.
pub fn save_dated(
    state: &mut LockerState,
    mut locker: Locker,
    name: &str,
    mut object: Object,
    old_bytes: OldBytes,
) -> ObjectInfo {
    object.version = locker.next_version();
    if old_bytes == OldBytes::Rewritten {
        object.rewritten = object.version;
    }
    save(state, locker.id, name, &object);
    state.seam().save_usage(&locker);
    info(&locker, name, &object)
}

/// The permissions that a change needs, which depend on whether its object exists. Any one of a
/// list is enough.
#[derive(Clone, Copy)]
pub struct Needs {
    pub if_present: &'static [Permission],
    pub if_absent: &'static [Permission],
}

impl Needs {
    /// For a change that replaces or overwrites an object, or makes it.
    pub const WRITE_OR_CREATE: Self =
        Self { if_present: &[Permission::Write], if_absent: MAY_CREATE };

    pub const fn always(any_of: &'static [Permission]) -> Self {
        Self { if_present: any_of, if_absent: any_of }
    }
}

/// The locker and the object of a change, if the caller may make it and its condition holds.
pub fn authorize(
    state: &LockerState,
    caller: &Caller,
    subject: &Subject,
    needs: Needs,
) -> Result<(Locker, Option<Object>)> {
    let locker = state.authorize_locker(caller, &subject.locker, ANY_GRANT)?;
    let object = authorize_in(state, caller, &locker, subject, needs)?;
    Ok((locker, object))
}

/// As [`authorize`], for a caller that has read the locker already.
pub fn authorize_in(
    state: &LockerState,
    caller: &Caller,
    locker: &Locker,
    subject: &Subject,
    needs: Needs,
) -> Result<Option<Object>> {
    // A key that may do neither must not learn whether the object exists.
    caller
        .require(locker, needs.if_present)
        .or_else(|_| caller.require(locker, needs.if_absent))?;
    let object = find(state, locker, &subject.name)?;
    check_condition(subject, object.as_ref().map(|object| object.version))?;
    caller.require(locker, if object.is_some() { needs.if_present } else { needs.if_absent })?;
    Ok(object)
}

pub fn check_condition(subject: &Subject, version: Option<u64>) -> Result<()> {
    let Subject { locker, name, condition } = subject;
    let mismatch = |message| Err(ErrorKind::VersionMismatch.because(message));
    match (*condition, version) {
        (Condition::Always, _) | (Condition::Absent, None) => Ok(()),
        (Condition::Absent, Some(_)) => Err(ErrorKind::AlreadyExists
            .because(format!("object {name:?} already exists in locker {locker}"))),
        (Condition::Version(wanted), Some(found)) if wanted == found => Ok(()),
        (Condition::Version(wanted), Some(found)) => {
            mismatch(format!("object {name:?} is at version {found}, not {wanted}"))
        }
        (Condition::Version(wanted), None) => {
            mismatch(format!("object {name:?} does not exist, so is not at version {wanted}"))
        }
        _ => Err(ErrorKind::Unsupported.because("this condition needs a newer version of Berth")),
    }
}
