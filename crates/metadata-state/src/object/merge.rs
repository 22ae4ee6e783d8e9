//! The state's part in merging small extents: notes of where to look, and the swap itself.
//!
//! The leader calls `begin` on an object that is [`due`]. For each run of small extents it calls
//! `reserve_piece`, has a node write the merged piece, and calls `commit`. Then it calls `end`.

use std::ops::Range;

use berth_types::id::{DiskId, LockerId, PieceId};
use berth_types::limits::CODED_MIN_BYTES;
use berth_types::{ErrorKind, Result};

use crate::cluster::{jobs, lockers, spread};
use crate::extent::overwritten;
use crate::extent::release::Released;
use crate::extent::{extents, shared};
use crate::keyspace::{Key, MERGE_NOTES, OfLockers};
use crate::locker::{LockerState, objects};
use crate::record::{
    Extent, Garbage, Job, Locker, MergeNote, MergeResult, MergeTarget, ObjectKind, Piece,
    RepairNote, ReservedPiece,
};

/// An object is due after this many splices, or this long after its last.
const BUSY_SPLICES: u32 = 1024;
const QUIET_MS: u64 = 1000;
const NOTES_PER_LOOK: usize = 256;

fn note_key(locker: LockerId, name: &str) -> Key<OfLockers, MergeNote> {
    MERGE_NOTES.key(locker).bytes(name)
}

/// The smallest range that covers both.
fn covering(a: Option<Range<u64>>, b: Option<Range<u64>>) -> Option<Range<u64>> {
    a.into_iter().chain(b).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
}

pub(super) fn note_splice(
    state: &mut LockerState,
    locker: LockerId,
    name: &str,
    range: Range<u64>,
) -> Result<()> {
    let key = note_key(locker, name);
    let mut note = state.get(&key)?.unwrap_or_default();
    note.pending = covering(note.pending, Some(range));
    note.splices = note.splices.saturating_add(1);
    note.last_splice = state.globals().now;
    state.put(key, &note);
    Ok(())
}

/// The objects that are due, among one page of notes from `cursor` on. The cursor moves to the next
/// page, and after the last back to the first.
pub fn due(state: &LockerState, cursor: &mut Vec<u8>) -> Result<Vec<MergeTarget>> {
    let notes = state.scan(&MERGE_NOTES.all(), cursor, NOTES_PER_LOOK)?;
    *cursor = notes.get(NOTES_PER_LOOK - 1).map(|(last, _)| last.next()).unwrap_or_default();
    let due = notes.into_iter().filter(|(_, note)| {
        note.splices >= BUSY_SPLICES || note.last_splice.plus_ms(QUIET_MS) <= state.globals().now
    });
    Ok(due
        .map(|(key, _)| MergeTarget { locker: LockerId(key.number()), name: key.rest().text() })
        .collect())
}

/// The first `limit` extents of the target in `range`. It is `None` if that is gone or a table, or
/// if others hold its extent records. Those of shared pieces are given, and must not be merged.
pub fn candidates(
    state: &LockerState,
    target: &MergeTarget,
    range: Range<u64>,
    limit: usize,
) -> Result<Option<(Locker, Vec<Extent>)>> {
    let Some(locker) = lockers::by_id(state.cluster(), target.locker)? else { return Ok(None) };
    let Some(object) = objects::find(state, &locker, &target.name)? else { return Ok(None) };
    let is_table = matches!(object.kind, ObjectKind::Table(_));
    if is_table || shared::is_held_by_others(state, &object.extent_map)? {
        return Ok(None);
    }
    let range = range.start..range.end.min(object.size);
    Ok(Some((locker, extents::overlapping(state, &object.extent_map, range, limit)?)))
}

/// Puts off the merge of `run` while a read may have to learn from it where a piece has gone.
pub fn require_settled(state: &LockerState, target: &MergeTarget, run: &[Extent]) -> Result<()> {
    let Some(locker) = lockers::by_id(state.cluster(), target.locker)? else { return Ok(()) };
    let Some(object) = objects::find(state, &locker, &target.name)? else { return Ok(()) };
    if overwritten::may_follow_any(state, object.extent_map.id, run)? {
        return Err(ErrorKind::Busy.because("a piece has been moved during a read of it"));
    }
    Ok(())
}

/// Gives the range to look at.
pub(crate) fn begin(state: &mut LockerState, target: &MergeTarget) -> Result<Option<Range<u64>>> {
    let key = note_key(target.locker, &target.name);
    let Some(note) = state.get(&key)? else { return Ok(None) };
    let note =
        MergeNote { pending: None, begun: covering(note.begun, note.pending), splices: 0, ..note };
    state.put(key, &note);
    Ok(note.begun)
}

/// Removes the note, unless the object has been spliced since the merge began.
pub(crate) fn end(state: &mut LockerState, target: &MergeTarget) -> Result<()> {
    let key = note_key(target.locker, &target.name);
    match state.get(&key)?.filter(|note| note.pending.is_some()) {
        Some(note) => state.put(key, &MergeNote { begun: None, ..note }),
        None => state.delete(key),
    }
    Ok(())
}

pub(crate) fn reserve_piece(state: &mut LockerState, disks: Vec<DiskId>) -> ReservedPiece {
    let piece = state.seam().next_piece_block();
    let free = Job::Free(vec![Garbage::new(piece..piece + 1, disks)]);
    let due = state.globals().writes_end();
    ReservedPiece { piece: PieceId(piece), job: state.seam().schedule(due, &free) }
}

/// Puts the merged piece in place of its sources, if they are all still where they were. The bytes
/// are the same, and so is the object's version.
pub(crate) fn commit(
    state: &mut LockerState,
    target: &MergeTarget,
    result: MergeResult,
) -> Result<()> {
    let MergeResult { reserved, written, disks, offset, sources, placement_epoch } = result;
    let changed = || ErrorKind::Changed.because("the extents changed during the merge");
    if !jobs::is_queued(state.cluster(), reserved.job)? || written.piece.id != reserved.piece {
        return Err(changed());
    }
    let locker = lockers::by_id(state.cluster(), target.locker)?.ok_or_else(changed)?;
    let mut object = objects::find(state, &locker, &target.name)?.ok_or_else(changed)?;
    let range = offset..offset + u64::from(written.object_bytes());
    let found = extents::overlapping(state, &object.extent_map, range.clone(), sources.len() + 1)?;
    let as_source = |extent: &Extent| (extent.piece.id, extent.piece_offset, extent.len);
    if !found.iter().map(as_source).eq(sources) || !fill_exactly(&found, &range) {
        return Err(changed());
    }
    if found.iter().any(|extent| extent.piece.is_encrypted() != written.encrypted_crc.is_some()) {
        return Err(changed());
    }
    // To rewrite shared bytes would take room that no quota counts.
    if found.iter().any(|extent| extent.piece.is_shared())
        || shared::is_held_by_others(state, &object.extent_map)?
    {
        return Err(changed());
    }
    require_settled(state, target, &found)?;
    let is_to_be_coded = locker.settings.erasure.is_some() && written.piece.len >= CODED_MIN_BYTES;
    let may_be_misplaced = is_to_be_coded || placement_epoch != state.globals().placement_epoch;
    // The merged piece is on the locker's own tier, and has to follow those that it replaces.
    let tier = object.transitioned.map(|transitioned| transitioned.tier);
    let may_be_misplaced = may_be_misplaced || tier.is_some();
    if state.globals().keeps_repair_notes() {
        let placements = std::slice::from_ref(&disks);
        if may_be_misplaced || spread::is_any_poor(state.cluster(), &locker.settings, placements)? {
            state.seam().note_for_repair(&RepairNote::new(locker.id, &target.name, range.clone()));
        }
    } else if may_be_misplaced {
        state.seam().request_repair();
    }
    state.seam().cancel(reserved.job);
    let released = Released::leaving(locker.id, &object);
    extents::punch_hole(state, released, &mut object.extent_map, range, usize::MAX)?;
    let chain = found.first().ok_or_else(changed)?.piece.chain();
    let piece = Piece { tier, ..Piece::new(&written, chain, disks, reserved.expires()) };
    extents::lay(state, &mut object.extent_map, offset, vec![piece]);
    objects::save(state, locker.id, &target.name, &object);
    Ok(())
}

/// Whether the extents cover just `range`, with no hole.
fn fill_exactly(extents: &[Extent], range: &Range<u64>) -> bool {
    let follow = |end, extent: &Extent| (extent.offset == end).then(|| extent.end());
    extents.iter().try_fold(range.start, follow) == Some(range.end)
}
