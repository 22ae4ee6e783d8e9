//! Gives a map a reference to a piece of another map.

use berth_types::Result;
use berth_types::id::LockerId;

use crate::extent::{extents, release};
use crate::keyspace::{SHARED_MAPS, SHARED_PIECES};
use crate::locker::LockerState;
use crate::record::{Extent, ExtentMap, Piece, RepairNote, Shared, SharedPiece};

/// The reference that a piece's extents hold when it is first shared.
const FIRST_REFERENCE: u64 = 0;

/// Adds `extent` of `source`, which is a map in `locker`, to `target`. The caller saves both maps.
pub fn copy_extent(
    state: &mut LockerState,
    locker: LockerId,
    source: &mut ExtentMap,
    extent: &Extent,
    target: &mut ExtentMap,
) -> Result<()> {
    copy_extent_to(state, locker, source, extent, target, extent.offset)
}

/// As [`copy_extent`], to any `offset` of `target`. `extent` may be a part of one that `source` has.
pub fn copy_extent_to(
    state: &mut LockerState,
    locker: LockerId,
    source: &mut ExtentMap,
    extent: &Extent,
    target: &mut ExtentMap,
    offset: u64,
) -> Result<()> {
    let key = SHARED_PIECES.key(extent.piece.id);
    // The extent may have been read before another of the same piece was copied.
    let mut shared = match state.get(&key)? {
        Some(shared) => shared,
        None => promote(state, locker, source, extent)?,
    };

    // All the parts that a map gets of one piece hold a single reference, as they do in the source.
    let is_whole = extent.len == extent.piece.len;
    let reference = if is_whole { state.seam().next_serial() } else { target.id.0 };
    let copy = Extent { offset, piece: extent.piece.as_reference(reference), ..*extent };
    if is_whole || release::count_part(state, &copy.piece)? {
        shared.references += 1;
        if let Some(totals) = &mut target.totals {
            totals.add_piece(&copy);
        }
    }
    state.put(key, &shared);
    extents::insert(state, target, copy);
    Ok(())
}

/// Takes a private piece's disks out of its extents, and gives the record that has them from now on.
fn promote(
    state: &mut LockerState,
    locker: LockerId,
    map: &mut ExtentMap,
    extent: &Extent,
) -> Result<SharedPiece> {
    let piece = &extent.piece;
    let home = match map.is_shared() {
        true => state.referred(&SHARED_MAPS.key(map.storage_id()))?.home,
        false => locker,
    };
    let all = extents::of_piece(state, map, extent.piece_start(), piece)?;
    extents::replace_piece(state, map, all, &piece.as_reference(FIRST_REFERENCE));
    follow_notes(state, home, Shared::Piece(piece.id));
    let is_row_group = piece.row_group.as_ref().map(|_| true);
    let piece = Piece { row_group: None, ..piece.clone() };
    Ok(SharedPiece { piece, home, references: 1, consents: None, is_row_group })
}

/// A note that repair has yet to take may be about what has just been shared, and would no longer
/// lead to it. So that gets a note of its own.
pub fn follow_notes(state: &mut LockerState, home: LockerId, shared: Shared) {
    if state.globals().has_repair_notes() {
        state.seam().note_for_repair(&RepairNote::of_shared(home, shared));
    }
}
