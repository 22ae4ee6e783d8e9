//! Changes to part of an object: writes at an offset, appends and truncation.

use std::ops::Range;

use berth_protocol::metadata::change;
use berth_types::error::require;
use berth_types::id::LockerId;
use berth_types::key::Permission;
use berth_types::limits::{OBJECT_MAX_BYTES, SPLICE_MAX_EXTENTS};
use berth_types::object::ObjectInfo;
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};

use super::{merge, put};
use crate::cluster::access::{Caller, MAY_CREATE};
use crate::cluster::jobs::Progress;
use crate::cluster::lockers;
use crate::extent::release::Released;
use crate::extent::{extents, overwritten, retired};
use crate::function::chains;
use crate::history::{self, Effect, Prepared};
use crate::locker::edits::Edit;
use crate::locker::objects::{Needs, OldBytes};
use crate::locker::{LockerState, edits, objects};
use crate::record::{Job, Locker, MapVersion, Object, Overwrite, RepairNote, STEP_RECORDS};
use crate::session::leases::{self, Committed};
use crate::session::sessions::Client;
use crate::share::duplicate;

fn check_size(size: u64) -> Result<()> {
    require(size <= OBJECT_MAX_BYTES, || format!("an object ends by byte {OBJECT_MAX_BYTES}"))
}

/// Growth would bring back extents that a truncation has yet to remove, so it has to wait.
fn check_growth(object: &Object, size: u64) -> Result<()> {
    if object.trimming && size > object.size {
        return Err(ErrorKind::Busy.because("the object is still being trimmed after a truncation"));
    }
    Ok(())
}

/// Writes at an offset or at the end. Gives where the bytes went, and the object afterwards.
pub fn splice(
    state: &mut LockerState,
    client: Client,
    change::Splice { subject, offset, pieces }: change::Splice,
) -> Result<(u64, ObjectInfo)> {
    let is_append = offset.is_none();
    let needs = if is_append {
        Needs { if_present: &[Permission::Write, Permission::Append], if_absent: MAY_CREATE }
    } else {
        Needs::WRITE_OR_CREATE
    };
    let (mut locker, mut old) = objects::authorize(state, client.caller, &subject, needs)?;
    edits::check(&locker, &subject.name, old.as_ref(), Edit::Splice)?;
    let chain = chains::for_write(state, &locker, old.as_ref())?;
    if !is_append && let Some(filter) = chain.first_filter() {
        return Err(ErrorKind::Invalid.because(format!(
            "function {filter} filters this object's writes, so they have no fixed length: put or \
             append, or detach it"
        )));
    }
    let start = offset.unwrap_or(old.as_ref().map_or(0, |old| old.size));
    let len: u64 = pieces.iter().map(|written| u64::from(written.object_bytes())).sum();
    let end = start.saturating_add(len);
    check_size(end)?;
    if let Some(old) = old.as_ref().filter(|_| len == 0) {
        return Ok((start, old.info(subject.name)));
    }
    let effect = match old.as_ref().filter(|old| start < old.size) {
        Some(old) => Effect::Overwrite { lost_bytes: end.min(old.size) - start },
        None => Effect::APPEND,
    };
    let prepared = history::prepare(state, &mut locker, &subject.name, old.as_mut(), effect)?;
    let mut object = match old {
        Some(old) => old,
        None => put::create_empty(state, &mut locker)?,
    };
    check_growth(&object, end)?;
    duplicate::make_writable(state, locker.id, &subject.name, &mut object)?;

    let Committed { pieces, needs_note } =
        leases::commit(state, client.session, locker.id, chain.id(), &pieces)?;
    if needs_note {
        state.seam().note_for_repair(&RepairNote::new(locker.id, &subject.name, start..end));
    }
    edits::require_no_row_groups(&pieces)?;
    leases::check_encryption(&locker, &object, &pieces)?;
    let used_before = object.extent_map.used_bytes;
    let old_bytes = if start < object.size { OldBytes::Rewritten } else { OldBytes::Kept };
    let overwrite = overwritten::prepare(state, locker.id, &object, start..end)?;
    if old_bytes == OldBytes::Rewritten {
        make_room(state, locker.id, &mut object, start..end)?;
    }
    extents::lay(state, &mut object.extent_map, start, pieces);
    locker.charge(used_before, object.extent_map.used_bytes)?;
    object.digest = None;
    if len > 0 {
        object.size = object.size.max(end);
    }
    if old_bytes == OldBytes::Rewritten || object.extent_map.inline.is_none() {
        merge::note_splice(state, locker.id, &subject.name, start..end)?;
    }
    Ok((start, save(state, prepared, locker, &subject.name, object, old_bytes, overwrite)?))
}

/// Saves the object's new version, and what reads of earlier ones need of its old bytes.
fn save(
    state: &mut LockerState,
    prepared: Prepared,
    locker: Locker,
    name: &str,
    object: Object,
    old_bytes: OldBytes,
    overwrite: Option<Overwrite>,
) -> Result<ObjectInfo> {
    let map = object.extent_map.id;
    let info = prepared.save(state, locker, name, object, old_bytes)?;
    if let Some(overwrite) = overwrite {
        overwritten::keep(state, MapVersion { map, version: info.version }, &overwrite);
    }
    Ok(info)
}

/// Makes a hole for a write at an offset. The write is atomic, so it cannot go in steps. From
/// version 2 it is refused if it would hold up all other commands for long.
fn make_room(
    state: &mut LockerState,
    locker: LockerId,
    object: &mut Object,
    range: Range<u64>,
) -> Result<()> {
    let is_bounded = state.globals().format_version > FormatVersion::FIRST;
    let limit = if is_bounded { SPLICE_MAX_EXTENTS + 1 } else { usize::MAX };
    let released = Released::leaving(locker, object);
    let met = extents::punch_hole(state, released, &mut object.extent_map, range, limit)?;
    require(met < limit, || {
        format!(
            "one write replaces at most {SPLICE_MAX_EXTENTS} extents, and this part of the object \
             has more: write it in shorter parts, or put the object whole"
        )
    })
}

/// Sets an object's size. Growth adds a hole.
pub fn truncate(
    state: &mut LockerState,
    caller: &Caller,
    change::Truncate { subject, size }: change::Truncate,
) -> Result<ObjectInfo> {
    let needs = Needs::always(&[Permission::Write]);
    let (mut locker, object) = objects::authorize(state, caller, &subject, needs)?;
    edits::check(&locker, &subject.name, object.as_ref(), Edit::Splice)?;
    let mut object = object.ok_or_else(|| objects::not_found(&locker, &subject.name))?;
    check_size(size)?;
    check_growth(&object, size)?;
    let shrinks = size < object.size;
    let lost_bytes = object.size.saturating_sub(size);
    let effect = if shrinks { Effect::Overwrite { lost_bytes } } else { Effect::APPEND };
    let prepared = history::prepare(state, &mut locker, &subject.name, Some(&mut object), effect)?;
    let mut overwrite = None;
    object.digest = None;
    if shrinks && size == 0 {
        locker.charge(object.extent_map.used_bytes, 0)?;
        let new_map = extents::new_map(state);
        retired::retire(state, locker.id, &subject.name, &object)?;
        object.extent_map = new_map;
        object.trimming = false;
    } else if shrinks {
        duplicate::make_writable(state, locker.id, &subject.name, &mut object)?;
        overwrite = overwritten::prepare(state, locker.id, &object, size..u64::MAX)?;
    }
    object.size = size;
    if shrinks && size > 0 {
        merge::note_splice(state, locker.id, &subject.name, size - 1..size)?;
        if trim(state, &mut locker, &mut object)?.more {
            state.seam().schedule_now(&Job::Trim(locker.id, subject.name.clone()));
        }
    }
    let old_bytes = if shrinks { OldBytes::Rewritten } else { OldBytes::Kept };
    save(state, prepared, locker, &subject.name, object, old_bytes, overwrite)
}

/// Removes one step's worth of the extents past an object's end.
fn trim(state: &mut LockerState, locker: &mut Locker, object: &mut Object) -> Result<Progress> {
    let used_before = object.extent_map.used_bytes;
    let past_end = object.size..u64::MAX;
    let released = Released::leaving(locker.id, object);
    let met = extents::punch_hole(state, released, &mut object.extent_map, past_end, STEP_RECORDS)?;
    let progress = Progress::after(met);
    object.trimming = progress.more;
    locker.charge(used_before, object.extent_map.used_bytes)?;
    Ok(progress)
}

/// One step of [`Job::Trim`].
pub fn trim_step(state: &mut LockerState, locker: LockerId, name: &str) -> Result<Progress> {
    let Some(mut locker) = lockers::by_id(state.cluster(), locker)? else {
        return Ok(Progress::DONE);
    };
    let object = objects::find(state, &locker, name)?.filter(|object| object.trimming);
    let Some(mut object) = object else { return Ok(Progress::DONE) };
    let progress = trim(state, &mut locker, &mut object)?;
    objects::save(state, locker.id, name, &object);
    state.seam().save_usage(&locker);
    Ok(progress)
}
