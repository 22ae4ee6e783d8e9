//! Changes to one version of an object: deleting it for good, tagging it, and locking it.

use berth_protocol::metadata::change::{self, LockEdit};
use berth_protocol::write::Subject;
use berth_types::history::VersionId;
use berth_types::key::Permission;
use berth_types::object::{Condition, ObjectInfo};
use berth_types::s3::Labels;
use berth_types::{Error, ErrorKind, Result};

use super::{delete, labels};
use crate::cluster::access::{ANY_GRANT, Caller};
use crate::extent::retired;
use crate::history::{self, locks, versions};
use crate::locker::objects::OldBytes;
use crate::locker::{LockerState, edits, objects, old_versions};
use crate::record::{Locker, Object};

fn no_such_version(locker: &Locker, name: &str, id: VersionId) -> Error {
    ErrorKind::NotFound.because(format!("{name:?} in locker {} has no version {id}", locker.name))
}

/// Says whether the version was a delete marker.
pub(crate) fn delete(
    state: &mut LockerState,
    caller: &Caller,
    request: change::DeleteVersion,
) -> Result<bool> {
    let change::DeleteVersion { subject, version: id, bypass_governance } = request;
    let name = &subject.name;
    let mut locker = state.authorize_locker(caller, &subject.locker, &[Permission::Remove])?;
    edits::require_data_locker(&locker)?;
    // Some S3 tools ask for a bypass with every delete, even where nothing can be locked.
    let has_locks = locker.settings.object_lock.is_some();
    let bypasses = locks::may_bypass(caller, bypass_governance && has_locks)?;

    match objects::find(state, &locker, name)? {
        Some(mut current) if current.version_stamp().id() == id => {
            objects::check_condition(&subject, Some(current.version))?;
            locks::check_deletion(state, current.lock, bypasses)?;
            locks::recount(&mut locker, current.lock, None);
            history::keep_for_snapshots(state, &mut locker, name, Some(&mut current), u64::MAX)?;
            expose_previous(state, locker, name, Some(current))?;
            Ok(false)
        }
        current => {
            let version = old_versions::find(state, locker.id, name, id)?;
            let version = version.ok_or_else(|| no_such_version(&locker, name, id))?;
            let is_marker = version.object.is_none();
            objects::check_condition(&subject, version.object.as_ref().map(|it| it.version))?;
            let lock = version.object.as_ref().and_then(|object| object.lock);
            locks::check_deletion(state, lock, bypasses)?;
            locks::recount(&mut locker, lock, None);
            versions::destroy(state, &mut locker, name, version)?;
            if current.is_some() {
                state.seam().save_usage(&locker);
            } else {
                expose_previous(state, locker, name, None)?;
            }
            Ok(is_marker)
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
        retired::retire(state, locker.id, name, &deleted)?;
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

/// Replaces the ACL of one version, or else of the current one.
pub(crate) fn set_acl(
    state: &mut LockerState,
    caller: &Caller,
    request: change::SetObjectAcl,
) -> Result<ObjectInfo> {
    let change::SetObjectAcl { locker, name, version, acl } = request;
    let mut locker = state.authorize_locker(caller, &locker, &[Permission::SetAttr])?;
    edits::require_data_locker(&locker)?;
    if acl.is_some() {
        state.seam().admit_object_acl(&locker)?;
    }
    let with_acl = |labels: Option<Labels>| Labels { acl, ..labels.unwrap_or_default() }.if_any();
    let current = objects::find(state, &locker, &name)?;
    let current =
        current.filter(|current| version.is_none_or(|id| current.version_stamp().id() == id));
    match (current, version) {
        (Some(mut object), _) => {
            history::before_relabel(state, &mut locker, &name, &mut object)?;
            object.labels = with_acl(object.labels.take());
            objects::save(state, locker.id, &name, &object);
            Ok(objects::info(&locker, name, &object))
        }
        (None, Some(id)) => edit_old(state, &mut locker, &name, id, |_, _, object| {
            object.labels = with_acl(object.labels.take());
            Ok(())
        }),
        (None, None) => Err(objects::not_found(&locker, &name)),
    }
}

/// Has `edit` change the record of a version that is not current, and saves that.
fn edit_old(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    id: VersionId,
    edit: impl FnOnce(&LockerState, &mut Locker, &mut Object) -> Result<()>,
) -> Result<ObjectInfo> {
    let old = old_versions::find(state, locker.id, name, id)?;
    let mut old = old.ok_or_else(|| no_such_version(locker, name, id))?;
    let Some(object) = &mut old.object else {
        let refusal = ErrorKind::Invalid.because("a delete marker has no lock and no tags");
        return Err(old_versions::note_marker(state, locker, name, Some(id), refusal));
    };
    edit(state, locker, object)?;
    let info = object.info(name);
    state.put(old_versions::key(locker.id, name, old.stamp.sequence), &old);
    Ok(info)
}

pub(crate) fn set_tags(
    state: &mut LockerState,
    caller: &Caller,
    request: change::TagVersion,
) -> Result<ObjectInfo> {
    let change::TagVersion { locker, name, version: id, tags } = request;
    let mut locker = state.authorize_locker(caller, &locker, &[Permission::SetAttr])?;
    let current = objects::find(state, &locker, &name)?;
    if current.is_some_and(|current| current.version_stamp().id() == id) {
        let subject = Subject { locker: locker.name, name, condition: Condition::Always };
        let relabel = change::Relabel { subject, headers: None, tags: Some(tags) };
        return labels::relabel(state, caller, relabel);
    }
    edit_old(state, &mut locker, &name, id, |state, _, object| {
        let labels = Labels { tags, ..object.labels.take().unwrap_or_default() };
        labels.check(state.globals().format_version)?;
        object.labels = labels.if_any();
        Ok(())
    })
}

pub(crate) fn set_lock(
    state: &mut LockerState,
    caller: &Caller,
    request: change::SetLock,
) -> Result<ObjectInfo> {
    let change::SetLock { locker, name, version, edit } = request;
    let mut locker = state.authorize_locker(caller, &locker, ANY_GRANT)?;
    let for_the_edit = match edit {
        LockEdit::LegalHold(false) => Permission::Remove,
        LockEdit::LegalHold(true) | LockEdit::Retention { .. } => Permission::Write,
    };
    locks::authorize(caller, &locker, for_the_edit)?;
    let relock = |state: &LockerState, locker: &mut Locker, object: &mut Object| {
        let lock = locks::edited(state, caller, object.lock, edit)?;
        locks::recount(locker, object.lock, lock);
        object.lock = lock;
        Ok(())
    };

    let is_meant = |current: &Object| version.is_none_or(|id| current.version_stamp().id() == id);
    let info = match (objects::find(state, &locker, &name)?.filter(is_meant), version) {
        (Some(mut current), _) => {
            relock(state, &mut locker, &mut current)?;
            objects::save(state, locker.id, &name, &current);
            current.info(name)
        }
        (None, None) => {
            let not_found = objects::not_found(&locker, &name);
            return Err(old_versions::note_marker(state, &locker, &name, None, not_found));
        }
        (None, Some(id)) => edit_old(state, &mut locker, &name, id, relock)?,
    };
    state.seam().save_usage(&locker);
    Ok(info)
}
