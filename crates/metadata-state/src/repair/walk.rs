//! Walks over the pieces of every object and part. It meets each piece that is there throughout.

use berth_types::Result;
use berth_types::id::LockerId;

use super::copies;
use crate::extent::extents;
use crate::keyspace::{DECLARATIONS, EXTENTS, OBJECTS};
use crate::locker::LockerState;
use crate::record::{Extent, OwnedPiece, Piece, RepairNote, Walk};

const PAGE: usize = 256;

// The walk reads the objects, and each one's extents. This stops the build if any other keyspace is
// declared to hold live pieces, because repair and scrub would pass them over.
const _: () = {
    let mut index = 0;
    while index < DECLARATIONS.len() {
        let declared = &DECLARATIONS[index];
        let is_walked = declared.tag == OBJECTS.tag || declared.tag == EXTENTS.tag;
        assert!(declared.holds_live_pieces() == is_walked, "the walk must meet every live piece");
        index += 1;
    }
};

/// The next pieces. A page may be empty before the walk has ended.
pub fn next_page(state: &LockerState, walk: &mut Walk) -> Result<Vec<OwnedPiece>> {
    let from = walk.key.clone().map(Vec::from).unwrap_or_default();
    let is_within_object = walk.offset > 0;
    let limit = if is_within_object { 1 } else { PAGE };
    let objects = state.scan(&OBJECTS.all(), &from, limit)?;
    let is_last_page = objects.len() < limit;
    let mut found = Vec::new();
    for (key, object) in objects {
        if key.0 != from {
            walk.offset = 0;
        }
        if walk.offset == 0 {
            walk.split_pieces.clear();
        }
        let locker = LockerId(key.number());
        let name = key.rest().text();
        let extents = extents::overlapping(state, &object.extent_map, walk.offset..u64::MAX, PAGE)?;
        walk.offset = extents.get(PAGE - 1).map_or(0, Extent::end);
        walk.key = Some(if walk.offset > 0 { key.0.to_vec() } else { key.next() }.into());
        for extent in extents {
            let is_whole_piece = extent.len == extent.piece.len;
            if is_whole_piece || walk.split_pieces.insert(extent.piece.id) {
                found.push(owned_piece(locker, &name, extent));
            }
        }
        if found.len() >= PAGE || walk.offset > 0 {
            return Ok(found);
        }
    }
    walk.ended = is_last_page;
    Ok(found)
}

/// The next pieces in a note's range, which is moved past them. It is empty after the last. A piece
/// that has been split comes once for each of its extents.
pub fn next_noted(state: &LockerState, note: &mut RepairNote) -> Result<Vec<OwnedPiece>> {
    let extents = match state.get(&OBJECTS.key(note.locker).bytes(&note.name))? {
        Some(object) => extents::overlapping(state, &object.extent_map, note.range.clone(), PAGE)?,
        None => Vec::new(),
    };
    note.range.start = extents.get(PAGE - 1).map_or(note.range.end, Extent::end);
    Ok(extents.into_iter().map(|extent| owned_piece(note.locker, &note.name, extent)).collect())
}

/// A piece as it is recorded now, if its object still has it.
pub fn find_again(state: &LockerState, owned: &OwnedPiece) -> Result<Option<OwnedPiece>> {
    let extent = copies::find_owner(state, owned)?.and_then(|(_, mut extents)| extents.pop());
    Ok(extent.map(|extent| owned_piece(owned.locker, &owned.name, extent)))
}

fn owned_piece(locker: LockerId, name: &str, extent: Extent) -> OwnedPiece {
    let offset = extent.offset - u64::from(extent.piece_offset);
    let piece = Piece { row_group: None, ..extent.piece };
    OwnedPiece { locker, name: name.into(), offset, piece }
}
