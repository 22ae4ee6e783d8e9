//! The parts of an upload: putting, listing and freeing them.

use berth_protocol::metadata::{change, query};
use berth_types::error::require;
use berth_types::id::{ExtentMapId, LockerId};
use berth_types::key::Permission;
use berth_types::limits::PAGE_MAX_ITEMS;
use berth_types::object::ObjectInfo;
use berth_types::s3::{PARTS_MAX, UploadInfo};
use berth_types::{ErrorKind, Result};

use super::uploads;
use crate::cluster::access::Caller;
use crate::cluster::jobs::Progress;
use crate::cluster::lockers;
use crate::extent::extents;
use crate::extent::release::Released;
use crate::keyspace::{Key, OBJECTS, OfLockers};
use crate::locker::objects::Needs;
use crate::locker::{LockerState, edits, objects};
use crate::record::{Job, Locker, Object, RepairNote, STEP_RECORDS, Upload};
use crate::session::drafts;
use crate::session::drafts::{Batch, Finished};
use crate::session::sessions::Client;

/// The prefix of everything that one upload has in the parts namespace.
pub(super) fn prefix(locker: LockerId, upload: u64) -> Key<OfLockers, Object> {
    OBJECTS.key(locker.parts_namespace()).bytes(name_prefix(upload))
}

pub(super) fn key(locker: LockerId, upload: u64, number: u32) -> Key<OfLockers, Object> {
    OBJECTS.key(locker.parts_namespace()).bytes(name(upload, number))
}

/// The key of a part that is being copied in steps. It sorts after the numbers of the parts.
pub(super) fn unfinished_key(locker: LockerId, upload: u64, number: u32) -> Key<OfLockers, Object> {
    prefix(locker, upload).bytes(format!("copy {number:05}"))
}

fn name_prefix(upload: u64) -> String {
    format!("(upload {upload:016x})/")
}

/// A part's name in the parts namespace.
fn name(upload: u64, number: u32) -> String {
    format!("{}{number:05}", name_prefix(upload))
}

pub(super) fn check_number(number: u32) -> Result<()> {
    require((1..=PARTS_MAX).contains(&number), || format!("there is no part {number}"))
}

/// The upload, if it still takes parts from the caller.
pub(super) fn open_upload(
    state: &LockerState,
    caller: &Caller,
    locker: &Locker,
    name: &str,
    id: u64,
) -> Result<Upload> {
    let upload = uploads::authorize(state, caller, locker, name, id)?;
    if upload.completion.is_some() {
        return Err(ErrorKind::NotFound.because("the upload is being completed"));
    }
    Ok(upload)
}

/// Adds pieces to the draft of a large part, and gives the draft's id. If the part is being sent
/// again, the draft needs no room in the quota for the bytes that it will replace.
pub(crate) fn stage(
    state: &mut LockerState,
    client: Client,
    request: change::StagePart,
) -> Result<ExtentMapId> {
    let change::StagePart { subject, upload: id, number, draft, pieces } = request;
    let (locker, target) =
        objects::authorize(state, client.caller, &subject, Needs::WRITE_OR_CREATE)?;
    check_number(number)?;
    let upload = open_upload(state, client.caller, &locker, &subject.name, id)?;
    let chain = uploads::chain_of_parts(state, &locker, target.as_ref())?;
    let old = state.get(&key(locker.id, id, number))?;
    let must_encrypt = upload.labels.is_encrypted() || locker.settings.encrypts;
    let batch = Batch { draft, pieces: &pieces, chain, must_encrypt };
    drafts::stage(state, client.session, &locker, batch, objects::used_bytes(old.as_ref()))
}

/// Commits a part, in place of any that has its number.
pub(crate) fn put(
    state: &mut LockerState,
    client: Client,
    request: change::PutPart,
) -> Result<ObjectInfo> {
    let change::PutPart { subject, upload: id, number, draft, pieces, digest } = request;
    let (mut locker, target) =
        objects::authorize(state, client.caller, &subject, Needs::WRITE_OR_CREATE)?;
    check_number(number)?;
    digest.check()?;
    let mut upload = open_upload(state, client.caller, &locker, &subject.name, id)?;
    let chain = uploads::chain_of_parts(state, &locker, target.as_ref())?;
    let must_encrypt = upload.labels.is_encrypted() || locker.settings.encrypts;
    let batch = Batch { draft, pieces: &pieces, chain, must_encrypt };
    let Finished { extent_map, needs_note } =
        drafts::finish(state, client.session, &locker, batch)?;
    if needs_note {
        let note = RepairNote::whole(locker.id.parts_namespace(), &name(id, number));
        state.seam().note_for_repair(&note);
        upload.needs_repair = Some(true);
    }
    if extent_map.row_index.is_some() {
        return Err(edits::not_a_table());
    }
    drop_unfinished(state, &mut locker, id, number)?;
    let part = Object { digest: Some(digest), ..Object::new(extent_map, state.unix_ms()) };
    commit(state, locker, upload, number, part)
}

/// Removes the record of a part that is being copied, and takes its bytes off `locker`.
pub(super) fn take_unfinished(
    state: &mut LockerState,
    locker: &mut Locker,
    upload: u64,
    number: u32,
) -> Result<Option<Object>> {
    let key = unfinished_key(locker.id, upload, number);
    let Some(part) = state.get(&key)? else { return Ok(None) };
    state.delete(key);
    locker.charge(part.extent_map.used_bytes, 0)?;
    Ok(Some(part))
}

/// Gives up any copy to this part that has not ended. The caller saves `locker`.
pub(super) fn drop_unfinished(
    state: &mut LockerState,
    locker: &mut Locker,
    upload: u64,
    number: u32,
) -> Result<()> {
    let unfinished = take_unfinished(state, locker, upload, number)?;
    free(state, locker.id, upload, unfinished)
}

/// Puts `part` in place of any that has its number, and saves the upload and the locker.
pub(super) fn commit(
    state: &mut LockerState,
    mut locker: Locker,
    upload: Upload,
    number: u32,
    mut part: Object,
) -> Result<ObjectInfo> {
    let key = key(locker.id, upload.header.id, number);
    let old = state.get(&key)?;
    locker.charge(objects::used_bytes(old.as_ref()), part.extent_map.used_bytes)?;
    free(state, locker.id, upload.header.id, old)?;
    part.version = locker.next_version();
    state.put(key, &part);
    uploads::save(state, locker.id, upload);
    state.seam().save_usage(&locker);
    Ok(part.info(number.to_string()))
}

/// The upload, and its parts past the number `after`. Their names are their numbers.
pub fn list(
    state: &LockerState,
    caller: &Caller,
    request: query::Parts,
) -> Result<(UploadInfo, Vec<ObjectInfo>)> {
    let query::Parts { locker, name, upload: id, after, limit } = request;
    let any_of = &[Permission::Read, Permission::GetAttr, Permission::Write, Permission::Create];
    let locker = state.authorize_locker(&caller.under(&name), &locker, any_of)?;
    let upload = uploads::existing(state, &locker, &name, id)?;
    let from = format!("{:05}", after.min(PARTS_MAX) + 1);
    let parts = match (limit as usize).min(PAGE_MAX_ITEMS + 1) {
        0 => Vec::new(),
        limit => state.scan(&prefix(locker.id, id), from.as_bytes(), limit)?,
    };
    // What a copy or a completion is building has no number, and is left out.
    let numbered = parts.into_iter().filter_map(|(suffix, part)| {
        let number: u32 = suffix.text().parse().ok()?;
        Some(part.info(number.to_string()))
    });
    Ok((upload.into_info(), numbered.collect()))
}

/// One step of [`Job::DropParts`].
pub(crate) fn drop_step(
    state: &mut LockerState,
    locker: LockerId,
    upload: u64,
) -> Result<Progress> {
    let parts = state.take(&prefix(locker, upload), STEP_RECORDS)?;
    if let Some(mut locker) = lockers::by_id(state.cluster(), locker)? {
        locker.charge(parts.iter().map(|(_, part)| part.extent_map.used_bytes).sum(), 0)?;
        state.seam().save_usage(&locker);
    }
    let progress = Progress::after(parts.len());
    free(state, locker, upload, parts.into_iter().map(|(_, part)| part))?;
    Ok(progress)
}

/// Frees the pieces of these parts. An upload from a backup may have been completed after the
/// backup was made, so its pieces are left as orphans instead.
fn free(
    state: &mut LockerState,
    locker: LockerId,
    upload: u64,
    parts: impl IntoIterator<Item = Object>,
) -> Result<()> {
    let is_from_backup = upload <= state.globals().restored_serial;
    let mut released = Released::charged_to(locker);
    for mut part in parts {
        if is_from_backup {
            // The job gives up the references to shared pieces, and finds only those in records.
            if part.extent_map.inline.iter().flatten().any(|extent| extent.piece.is_shared()) {
                extents::spill(state, &mut part.extent_map);
            }
            state.seam().schedule_now(&Job::ForgetExtentMap(part.extent_map.id));
        } else {
            released.add_map(state, part.extent_map)?;
        }
    }
    released.free_after_reads(state);
    Ok(())
}
