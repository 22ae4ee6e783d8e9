//! Changes to one version of an object: deleting it for good, and locking it.

use berth_protocol::metadata::change::{self, LockEdit};
use berth_types::history::VersionId;
use berth_types::key::Permission;
use berth_types::object::ObjectInfo;
use berth_types::{Error, ErrorKind, Result};

use super::delete;
use crate::cluster::access::Caller;
use crate::extent::retired;
use crate::history::{self, locks, versions};
use crate::locker::objects::OldBytes;
use crate::locker::{LockerState, edits, objects, old_versions};
use crate::record::{Locker, Object};

fn no_such_version(locker: &Locker, name: &str, id: VersionId) -> Error {
    ErrorKind::NotFound.because(format!("{name:?} in locker {} has no version {id}", locker.name))
}

pub(crate) fn delete(
    state: &mut LockerState,
    caller: &Caller,
    request: change::DeleteVersion,
) -> Result<()> {
    let change::DeleteVersion { locker, name, version: id, bypass_governance } = request;
    let mut locker = state.authorize_locker(caller, &locker, &[Permission::Remove])?;
    edits::require_data_locker(&locker)?;
    let bypasses = locks::may_bypass(caller, bypass_governance)?;

    match objects::find(state, &locker, &name)? {
        Some(mut current) if current.version_stamp().id() == id => {
            locks::check_deletion(state, current.lock, bypasses)?;
            locks::recount(&mut locker, current.lock, None);
            history::keep_for_snapshots(state, &mut locker, &name, Some(&mut current), u64::MAX)?;
            expose_previous(state, locker, &name, Some(current))
        }
        current => {
            let version = old_versions::find(state, locker.id, &name, id)?;
            let version = version.ok_or_else(|| no_such_version(&locker, &name, id))?;
            let lock = version.object.as_ref().and_then(|object| object.lock);
            locks::check_deletion(state, lock, bypasses)?;
            locks::recount(&mut locker, lock, None);
            versions::destroy(state, &mut locker, &name, version)?;
            if current.is_some() {
                state.seam().save_usage(&locker);
                return Ok(());
            }
            expose_previous(state, locker, &name, None)
        }
    }
}

/// Makes the newest old version of `name` current, in place of any `deleted` object, unless it is a
/// delete marker. It saves the locker.
fn expose_previous(
    state: &mut LockerState,
    mut locker: Locker,
    name: &str,
    deleted: Option<Object>,
) -> Result<()> {
    let previous = old_versions::newest(state, locker.id, name)?;
    let Some(previous) = previous.filter(|previous| previous.object.is_some()) else {
        if let Some(deleted) = deleted {
            delete::remove_record(state, &mut locker, name, deleted)?;
        }
        state.seam().save_usage(&locker);
        return Ok(());
    };
    versions::take(state, &mut locker, name, &previous);
    let Some(mut object) = previous.object else { return Ok(()) };
    locker.usage.used_bytes += object.extent_map.used_bytes;

    // Lists and attached functions belong to the name, as they do when a put replaces an object.
    if let Some(deleted) = deleted {
        locker.charge(deleted.extent_map.used_bytes, 0)?;
        retired::retire(state, locker.id, &deleted)?;
        object.lists = deleted.lists;
        object.attached = deleted.attached;
    } else {
        history::keep_for_snapshots(state, &mut locker, name, None, 0)?;
        locker.count_new_object()?;
        object.lists.clear();
    }
    objects::save_dated(state, locker, name, object, OldBytes::Kept);
    Ok(())
}

/// Setting a lock takes the permission to write. Lifting a legal hold takes that to remove.
pub fn permission_for(edit: LockEdit) -> &'static [Permission] {
    match edit {
        LockEdit::LegalHold(false) => &[Permission::Remove],
        LockEdit::LegalHold(true) | LockEdit::Retention { .. } => &[Permission::Write],
    }
}

pub(crate) fn set_lock(
    state: &mut LockerState,
    caller: &Caller,
    request: change::SetLock,
) -> Result<ObjectInfo> {
    let change::SetLock { locker, name, version, edit } = request;
    let mut locker = state.authorize_locker(caller, &locker, permission_for(edit))?;
    if locker.settings.object_lock.is_none() {
        return Err(ErrorKind::Invalid.because(format!(
            "locker {0} has no object lock: use `berth locker update {0} --object-lock`",
            locker.name
        )));
    }
    let relock = |state: &LockerState, locker: &mut Locker, object: &mut Object| {
        let lock = locks::edited(state, caller, object.lock, edit)?;
        locks::recount(locker, object.lock, lock);
        object.lock = lock;
        Result::Ok(object.info(&*name))
    };

    let is_meant = |current: &Object| version.is_none_or(|id| current.version_stamp().id() == id);
    let info = match (objects::find(state, &locker, &name)?.filter(is_meant), version) {
        (Some(mut current), _) => {
            let info = relock(state, &mut locker, &mut current)?;
            objects::save(state, locker.id, &name, &current);
            info
        }
        (None, None) => return Err(objects::not_found(&locker, &name)),
        (None, Some(id)) => {
            let old = old_versions::find(state, locker.id, &name, id)?;
            let mut old = old.ok_or_else(|| no_such_version(&locker, &name, id))?;
            let is_marker = || ErrorKind::Invalid.because("a delete marker cannot be locked");
            let info = relock(state, &mut locker, old.object.as_mut().ok_or_else(is_marker)?)?;
            state.put(old_versions::key(locker.id, &name, old.stamp.sequence), &old);
            info
        }
    };
    state.seam().save_usage(&locker);
    Ok(info)
}
