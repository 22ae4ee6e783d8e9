//! An object's S3 headers and tags, and the parts that it was uploaded in.

use crate::history::{self, locks};
use crate::locker::view::View;
use berth_protocol::metadata::{change, query};
use berth_types::error::require;
use berth_types::key::Permission;
use berth_types::limits::PAGE_MAX_ITEMS;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Described, Labels, PartSpan};
use berth_types::{ErrorKind, Result};

use crate::cluster::access::{Caller, MAY_LOOK};
use crate::keyspace::PART_SPANS;
use crate::locker::edits::Edit;
use crate::locker::objects::Needs;
use crate::locker::{LockerState, edits, objects};
use crate::record::Locker;

/// Checks the labels of a new object. Tags count as attributes, so they need the same permission.
pub(crate) fn check_new(
    state: &LockerState,
    caller: &Caller,
    locker: &Locker,
    labels: &Labels,
) -> Result<()> {
    labels.check(state.globals().format_version)?;
    if labels.tags.is_empty() { Ok(()) } else { caller.require(locker, &[Permission::SetAttr]) }
}

/// As [`check_new`], and gives the labels that the object gets. They say that it is encrypted if the
/// request or the locker asks for that, and the caller then has to hold its pieces to it.
pub(crate) fn admit_new(
    state: &mut LockerState,
    caller: &Caller,
    locker: &Locker,
    labels: Labels,
) -> Result<Labels> {
    check_new(state, caller, locker, &labels)?;
    if labels.acl.is_some() {
        caller.require(locker, &[Permission::SetAttr])?;
        state.seam().admit_object_acl(locker)?;
    }
    let must_encrypt = labels.is_encrypted() || locker.settings.encrypts;
    require(!must_encrypt || locker.data_key.is_some(), || {
        format!("locker {} has not been prepared for encryption", locker.name)
    })?;
    Ok(Labels { encrypted: must_encrypt.then_some(true), ..labels })
}

/// The object, its labels, and those of its parts that are asked for.
pub fn describe(
    state: &LockerState,
    caller: &Caller,
    query::Describe { locker, name, parts }: query::Describe,
) -> Result<Described> {
    let (skip, count) = parts;
    let view = View::authorize(state, &caller.under(&name), &locker, MAY_LOOK)?;
    let object = view.existing_object(state, &name)?;
    let mut parts = Vec::new();
    if count > 0 && object.digest.as_ref().is_some_and(|digest| digest.upload.is_some()) {
        let from = u64::from(skip) + 1;
        let count = (count as usize).min(PAGE_MAX_ITEMS);
        let spans = state.scan(
            &PART_SPANS.key(object.extent_map.storage_id()),
            &from.to_be_bytes(),
            count,
        )?;
        parts.extend(spans.into_iter().map(|(_, span)| PartSpan::from(span)));
    }
    let info = view.info_for_read(name, &object);
    Ok(Described { info, labels: object.labels.unwrap_or_default(), parts })
}

/// Replaces an object's headers, its tags or both. S3 changes headers by copying an object onto
/// itself, so new headers count as a write, and move its time of change.
pub(crate) fn relabel(
    state: &mut LockerState,
    caller: &Caller,
    change::Relabel { subject, headers, tags }: change::Relabel,
) -> Result<ObjectInfo> {
    let needs = Needs::always(if headers.is_some() {
        &[Permission::Write]
    } else {
        &[Permission::SetAttr]
    });
    let (mut locker, object) = objects::authorize(state, caller, &subject, needs)?;
    edits::check(&locker, &subject.name, object.as_ref(), Edit::Metadata)?;
    let mut object = object.ok_or_else(|| objects::not_found(&locker, &subject.name))?;
    if headers.is_some() && locks::is_locked(state, &object) {
        let message = "this version is locked, and so are its headers: copy it to a new one";
        return Err(ErrorKind::Locked.because(message));
    }
    history::before_relabel(state, &mut locker, &subject.name, &mut object)?;
    let mut labels = object.labels.clone().unwrap_or_default();
    if let Some(tags) = tags {
        caller.require(&locker, &[Permission::SetAttr])?;
        labels.tags = tags;
    }
    if let Some(headers) = headers {
        objects::touch(state, &mut object);
        labels.headers = headers;
    }
    if object.would_leave_its_class(&labels) {
        let message = "a lifecycle rule has moved this object: write it anew to change its class";
        return Err(ErrorKind::VersionMismatch.because(message));
    }
    labels.check(state.globals().format_version)?;
    object.labels = labels.if_any();
    objects::save(state, locker.id, &subject.name, &object);
    Ok(objects::info(&locker, subject.name, &object))
}
