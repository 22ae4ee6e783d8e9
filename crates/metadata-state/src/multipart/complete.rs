//! Completes an upload by moving its parts' extents into one extent map, in bounded steps.
//!
//! Between steps that map is the object `whole` in the parts namespace. So each piece has one owner
//! throughout, and moves only to later keys: from its part to `whole`, and from there to the
//! locker. A walk of the records that is under way cannot miss it. A part that was copied may also
//! have holes, and extents of shared pieces.

use berth_auth::code::hash;
use berth_protocol::metadata::change;
use berth_types::attribute::Attributes;
use berth_types::codec::encode;
use berth_types::error::require;
use berth_types::id::LockerId;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, PARTS_MAX};
use berth_types::{ErrorKind, Result};

use super::{parts, uploads};
use crate::cluster::access::{Caller, MAY_CREATE};
use crate::extent::extents;
use crate::extent::release::Released;
use crate::history::{self, Effect};
use crate::keyspace::{EXTENTS, Key, OfLockers, PART_SPANS, STEP_BYTES};
use crate::locker::objects::{Needs, OldBytes};
use crate::locker::{LockerState, objects};
use crate::object::put;
use crate::record::{
    Completion, ExtentMap, Object, ObjectKind, PART_SPAN_BYTES, RepairNote, StoredPartSpan, Upload,
};
use crate::share::pieces;

/// The most extents and parts that one step moves. From version 2, the command's budget in bytes
/// ends it sooner.
const STEP_BUDGET: usize = 2048;
/// Each step logs the whole list of parts again, so a long list gets larger steps, and fewer. With
/// the longest list, this much work for each part is about enough for [`STEP_BUDGET`].
const STEP_BYTES_PER_PART: usize = 256;

/// `whole` sorts after the numbers of the parts.
fn whole_key(locker: LockerId, upload: u64) -> Key<OfLockers, Object> {
    parts::prefix(locker, upload).bytes("whole")
}

/// Takes one step. Gives the object after the last, and `None` if the request must be sent again.
pub fn step(
    state: &mut LockerState,
    caller: &Caller,
    request: change::CompleteUpload,
) -> Result<Option<ObjectInfo>> {
    let change::CompleteUpload { subject, upload: id, parts, digest } = request;
    let mut locker = state.authorize_locker(caller, &subject.locker, MAY_CREATE)?;
    let mut upload = uploads::authorize(state, caller, &locker, &subject.name, id)?;
    let mut old = objects::authorize_in(state, caller, &locker, &subject, Needs::WRITE_OR_CREATE)?;
    uploads::chain_of_parts(state, &locker, old.as_ref())?;
    objects::check_room(&locker, old.as_ref())?;
    digest.check()?;

    let (mut completion, mut whole) = begin_or_resume(state, locker.id, &upload, &parts)?;
    let mut budget = STEP_BUDGET;
    state.cluster().begin_step_of(STEP_BYTES.max(STEP_BYTES_PER_PART * parts.len()));
    while let Some((number, _)) = parts.get(completion.parts_done as usize) {
        if budget == 0 || state.budget().is_spent() {
            state.put(whole_key(locker.id, id), &whole);
            upload.completion = Some(completion);
            uploads::save(state, locker.id, upload);
            return Ok(None);
        }
        let part_key = parts::key(locker.id, id, *number);
        let mut part = state.referred(&part_key)?;
        let moved = move_extents(state, locker.id, &mut part.extent_map, &mut whole, budget)?;
        budget = budget.saturating_sub(1 + moved);
        state.put(part_key, &part);
        if part.extent_map.used_bytes == 0 {
            completion.parts_done += 1;
            let checksum = part.digest.and_then(|digest| digest.checksums.into_iter().next());
            let span = StoredPartSpan { offset: whole.size, size: part.size, checksum };
            state.put(
                PART_SPANS.key(whole.extent_map.id).number(completion.parts_done.into()),
                &span,
            );
            if let Some(totals) = &mut whole.extent_map.totals {
                totals.record_bytes += PART_SPAN_BYTES;
            }
            whole.size += part.size;
        }
    }

    state.delete(whole_key(locker.id, id));
    uploads::end(state, locker.id, &upload);
    if upload.needs_repair == Some(true) {
        state.seam().note_for_repair(&RepairNote::whole(locker.id, &subject.name));
    }
    let prepared =
        history::prepare(state, &mut locker, &subject.name, old.as_mut(), Effect::Replace)?;
    // The new bytes were charged as their parts were put.
    locker.charge(objects::used_bytes(old.as_ref()), 0)?;
    let object = Object {
        size: whole.size,
        attributes: Attributes::new(),
        labels: upload.labels.if_any(),
        digest: Some(Digest { upload: Some((id, completion.parts_done)), ..digest }),
        ..put::replace(state, &mut locker, &subject.name, old, ObjectKind::Bytes, whole.extent_map)?
    };
    let prepared = prepared.with_lock(upload.lock);
    prepared.save(state, locker, &subject.name, object, OldBytes::Rewritten).map(Some)
}

/// How far the completion has come, and the object that it has built so far. `parts` has the number
/// and the version of each part.
fn begin_or_resume(
    state: &mut LockerState,
    locker: LockerId,
    upload: &Upload,
    parts: &[(u32, u64)],
) -> Result<(Completion, Object)> {
    let parts_hash = hash(&encode(parts));
    match upload.completion {
        Some(completion) if completion.parts_hash == parts_hash => {
            Ok((completion, state.referred(&whole_key(locker, upload.header.id))?))
        }
        Some(_) => {
            Err(ErrorKind::Changed
                .because("the upload is being completed from another list of parts"))
        }
        None => {
            check_parts(state, locker, upload.header.id, parts)?;
            let mut extent_map = extents::new_map(state);
            extents::spill(state, &mut extent_map);
            Ok((Completion { parts_hash, parts_done: 0 }, Object::new(extent_map, state.unix_ms())))
        }
    }
}

fn check_parts(
    state: &LockerState,
    locker: LockerId,
    upload: u64,
    parts: &[(u32, u64)],
) -> Result<()> {
    let rising = parts.is_sorted_by(|(a, _), (b, _)| a < b);
    require(rising && parts.last().is_some_and(|(last, _)| *last <= PARTS_MAX), || {
        format!("an upload has 1 to {PARTS_MAX} parts, in rising order")
    })?;
    for (number, version) in parts {
        let part = state.get(&parts::key(locker, upload, *number))?;
        if part.is_none_or(|part| part.version != *version) {
            let message = format!("part {number} is missing, or has been replaced");
            return Err(ErrorKind::Changed.because(message));
        }
    }
    Ok(())
}

/// Moves up to `limit` extents from the start of a part into `whole`, whose size is that of the parts
/// before it. Says how many.
fn move_extents(
    state: &mut LockerState,
    locker: LockerId,
    part: &mut ExtentMap,
    whole: &mut Object,
    limit: usize,
) -> Result<usize> {
    let taken = match &mut part.inline {
        Some(inline) => std::mem::take(inline),
        None => state.take(&EXTENTS.key(part.id), limit)?.into_iter().map(|(_, it)| it).collect(),
    };
    let mut released = Released::default();
    for extent in &taken {
        let offset = whole.size + extent.offset;
        let piece_has_left = if extent.len == extent.piece.len {
            extents::lay(state, &mut whole.extent_map, offset, vec![extent.piece.clone()]);
            true
        } else {
            // Several parts may each have cut a shared piece. The whole holds it, and pays for it,
            // only once.
            pieces::copy_extent_to(state, locker, part, extent, &mut whole.extent_map, offset)?;
            released.add_extent(state, extent.clone())?
        };
        part.used_bytes -= u64::from(extent.len);
        if let Some(totals) = &mut part.totals {
            totals.remove_extent(extent);
            if piece_has_left {
                totals.remove_piece(extent);
            }
        }
    }
    released.free_now(state);
    if part.used_bytes == 0 {
        part.inline = Some(Vec::new());
        part.totals = None;
    }
    Ok(taken.len())
}
