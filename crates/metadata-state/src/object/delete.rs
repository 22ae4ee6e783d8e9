//! Deleting objects.

use berth_protocol::metadata::change::{self, Deletion};
use berth_types::Result;
use berth_types::history::VersionId;
use berth_types::id::LockerId;
use berth_types::key::Permission;

use super::functions;
use crate::cluster::access::Caller;
use crate::extent::release::Released;
use crate::extent::retired;
use crate::history::{self, Effect};
use crate::keyspace::OBJECTS;
use crate::locker::kept::Keeper;
use crate::locker::objects::Needs;
use crate::locker::{LockerState, collections, objects};
use crate::record::{Locker, Object, ObjectKind, STEP_RECORDS};

const NEEDS: Needs = Needs::always(&[Permission::Remove]);

pub fn delete(
    state: &mut LockerState,
    caller: &Caller,
    change::Delete { subject }: change::Delete,
) -> Result<()> {
    let (mut locker, object) = objects::authorize(state, caller, &subject, NEEDS)?;
    let object = object.ok_or_else(|| objects::not_found(&locker, &subject.name))?;
    remove(state, &mut locker, &subject.name, object)?;
    state.seam().save_usage(&locker);
    Ok(())
}

/// As [`delete`], but that a locker with versioning takes it for a name with no object too.
pub fn delete_or_mark(
    state: &mut LockerState,
    caller: &Caller,
    change::DeleteV2 { subject, marks_absent }: change::DeleteV2,
) -> Result<Deletion> {
    let (mut locker, object) = objects::authorize(state, caller, &subject, NEEDS)?;
    let name = &subject.name;
    let marker = match object {
        Some(object) => remove(state, &mut locker, name, object)?,
        None if locker.settings.versioning.is_none() => {
            return Err(objects::not_found(&locker, name));
        }
        None if marks_absent => {
            let prepared = history::prepare(state, &mut locker, name, None, Effect::Replace)?;
            prepared.mark_deleted(state, &mut locker, name)
        }
        None => return Ok(Deletion::Unmarked),
    };
    state.seam().save_usage(&locker);
    Ok(marker.map_or(Deletion::Final, Deletion::Marked))
}

/// Removes an object of any kind, and gives the id of the delete marker that it leaves, if any. The
/// caller saves `locker`.
pub fn remove(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    mut object: Object,
) -> Result<Option<VersionId>> {
    match object.kind {
        ObjectKind::Function(code) => {
            functions::before_delete(state, locker, name, &mut object, code)?
        }
        ObjectKind::Bytes | ObjectKind::Table(_) => {}
    }
    let prepared = history::prepare(state, locker, name, Some(&mut object), Effect::Replace)?;
    remove_record(state, locker, name, object)?;
    Ok(prepared.mark_deleted(state, locker, name))
}

/// Takes an object out of its locker and its lists, and frees its pieces.
pub(super) fn remove_record(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    object: Object,
) -> Result<()> {
    state.delete(OBJECTS.key(locker.id).bytes(name));
    locker.usage.objects -= 1;
    locker.charge(object.extent_map.used_bytes, 0)?;
    for &(list, position) in &object.lists {
        collections::remove_member(state, Keeper::of(locker), list, position)?;
    }
    retired::retire(state, locker.id, name, &object)
}

/// One step of removing a deleted locker's objects. Returns how many it found.
pub fn purge_step(state: &mut LockerState, locker: LockerId) -> Result<usize> {
    let objects = state.take(&OBJECTS.key(locker), STEP_RECORDS)?;
    let found = objects.len();
    let mut released = Released::default();
    for (_, object) in objects {
        released.add_map(state, object.extent_map)?;
    }
    released.free_after_reads(state);
    Ok(found)
}
