//! Walks over every live piece. It meets each piece that is there throughout.
//!
//! It reads the objects and parts, then the shared extent records, and then the shared pieces. A
//! piece only ever moves to a later one of those.

use berth_types::Result;
use berth_types::id::{ExtentMapId, LockerId};

use super::copies::{self, Location};
use crate::extent::extents;
use crate::keyspace::{DECLARATIONS, EXTENTS, OBJECTS, SHARED_MAPS, SHARED_PIECES, Suffix};
use crate::locker::LockerState;
use crate::record::{
    Extent, ExtentMap, OwnedPiece, Piece, RepairNote, Shared, SharedPiece, SharedStage, Walk,
};

const PAGE: usize = 256;

// This stops the build if a keyspace that the walk does not read is declared to hold live pieces,
// because repair and scrub would pass them over.
const _: () = {
    let mut index = 0;
    while index < DECLARATIONS.len() {
        let tag = DECLARATIONS[index].tag;
        let is_walked = tag == OBJECTS.tag || tag == EXTENTS.tag || tag == SHARED_PIECES.tag;
        let holds_live_pieces = DECLARATIONS[index].holds_live_pieces();
        assert!(holds_live_pieces == is_walked, "the walk must meet every live piece");
        index += 1;
    }
};

/// A map, and whose the pieces in it are that have no record of their own.
pub(super) struct Owner {
    pub locker: LockerId,
    /// Shared extent records have no name.
    pub name: Option<String>,
    pub map: ExtentMap,
}

impl Owner {
    pub fn of_shared_map(state: &LockerState, id: ExtentMapId) -> Result<Option<Self>> {
        let shared = state.get(&SHARED_MAPS.key(id))?;
        Ok(shared.map(|shared| Self::shared(shared.home, id)))
    }

    fn shared(home: LockerId, id: ExtentMapId) -> Self {
        Self { locker: home, name: None, map: ExtentMap::of_records(id) }
    }

    /// The owner of the pieces in an object's map.
    pub fn of_object(state: &LockerState, locker: LockerId, name: &str) -> Result<Option<Self>> {
        let Some(object) = state.get(&OBJECTS.key(locker).bytes(name))? else { return Ok(None) };
        if object.extent_map.is_shared() {
            return Self::of_shared_map(state, object.extent_map.storage_id());
        }
        Ok(Some(Self { locker, name: Some(name.into()), map: object.extent_map }))
    }

    fn piece(&self, state: &LockerState, extent: Extent) -> OwnedPiece {
        OwnedPiece {
            locker: self.locker,
            name: self.name.clone().unwrap_or_default(),
            offset: extent.piece_start(),
            is_row_group: (state.globals().can_code() && extent.piece.row_group.is_some())
                .then_some(true),
            piece: Piece { row_group: None, ..extent.piece },
            storage: state.globals().can_share().then(|| self.map.storage_id()),
            is_shared: self.name.is_none().then_some(true),
        }
    }
}

fn of_shared_piece(shared: SharedPiece) -> OwnedPiece {
    OwnedPiece {
        locker: shared.home,
        name: String::new(),
        offset: 0,
        piece: shared.piece,
        storage: None,
        is_shared: Some(true),
        is_row_group: shared.is_row_group,
    }
}

/// The next pieces. A page may be empty before the walk has ended.
pub fn next_page(state: &LockerState, walk: &mut Walk) -> Result<Vec<OwnedPiece>> {
    let from = walk.key.clone().map(Vec::from).unwrap_or_default();
    let is_within_map = walk.offset > 0;
    let limit = if is_within_map { 1 } else { PAGE };
    let mut owners = Vec::new();
    match walk.shared {
        None => {
            for (key, object) in state.scan(&OBJECTS.all(), &from, limit)? {
                let map = object.extent_map;
                let map = if map.is_shared() { ExtentMap::empty(map.id) } else { map };
                let owner =
                    Owner { locker: LockerId(key.number()), name: Some(key.rest().text()), map };
                owners.push((key, owner));
            }
        }
        Some(SharedStage::Maps) => {
            for (key, shared) in state.scan(&SHARED_MAPS.all(), &from, limit)? {
                let owner = Owner::shared(shared.home, ExtentMapId(key.number()));
                owners.push((key, owner));
            }
        }
        Some(SharedStage::Pieces) => {
            let page = state.scan(&SHARED_PIECES.all(), &from, PAGE)?;
            walk.key = page.last().map(|(last, _)| last.next().into());
            walk.ended = page.len() < PAGE;
            return Ok(page.into_iter().map(|(_, shared)| of_shared_piece(shared)).collect());
        }
    }

    let is_last_page = owners.len() < limit;
    let mut found = Vec::new();
    let mut extents_read = 0;
    for (key, owner) in owners {
        if key.0 != from {
            walk.offset = 0;
        }
        extents_read += read_map(state, walk, &key, &owner, &mut found)?;
        if extents_read >= PAGE || walk.offset > 0 {
            return Ok(found);
        }
    }
    if is_last_page {
        end_stage(state, walk);
    }
    Ok(found)
}

/// Adds the next private pieces of one map, and moves the walk past them. Returns how many extents
/// it read.
fn read_map(
    state: &LockerState,
    walk: &mut Walk,
    key: &Suffix,
    owner: &Owner,
    found: &mut Vec<OwnedPiece>,
) -> Result<usize> {
    if walk.offset == 0 {
        walk.split_pieces.clear();
    }
    let extents = extents::overlapping(state, &owner.map, walk.offset..u64::MAX, PAGE)?;
    walk.offset = extents.get(PAGE - 1).map_or(0, Extent::end);
    walk.key = Some(if walk.offset > 0 { key.0.to_vec() } else { key.next() }.into());
    let count = extents.len();
    for extent in extents.into_iter().filter(|extent| !extent.piece.is_shared()) {
        let is_whole_piece = extent.len == extent.piece.len;
        if is_whole_piece || walk.split_pieces.insert(extent.piece.id) {
            found.push(owner.piece(state, extent));
        }
    }
    Ok(count)
}

fn end_stage(state: &LockerState, walk: &mut Walk) {
    if !state.globals().can_share() {
        walk.ended = true;
        return;
    }
    let next = if walk.shared.is_none() { SharedStage::Maps } else { SharedStage::Pieces };
    *walk = Walk { shared: Some(next), ..Walk::default() };
}

/// The next pieces in a note's range, which is moved past them. It is empty after the last. A piece
/// that has been split comes once for each of its extents. One that has been shared since the note
/// was made has a later note.
pub fn next_noted(state: &LockerState, note: &mut RepairNote) -> Result<Vec<OwnedPiece>> {
    let range = note.range.clone();
    note.range.start = range.end;
    let owner = match note.shared {
        None => Owner::of_object(state, note.locker, &note.name)?,
        Some(Shared::Map(id)) => Owner::of_shared_map(state, id)?,
        Some(Shared::Piece(id)) => {
            return Ok(Vec::from_iter(state.get(&SHARED_PIECES.key(id))?.map(of_shared_piece)));
        }
    };
    let Some(owner) = owner else { return Ok(Vec::new()) };
    let extents = extents::overlapping(state, &owner.map, range.clone(), PAGE)?;
    note.range.start = extents.get(PAGE - 1).map_or(range.end, Extent::end);
    let private = extents.into_iter().filter(|extent| !extent.piece.is_shared());
    Ok(private.map(|extent| owner.piece(state, extent)).collect())
}

/// A piece as it is recorded now, if anything still holds it.
pub fn find_again(state: &LockerState, owned: &OwnedPiece) -> Result<Option<OwnedPiece>> {
    Ok(copies::locate(state, owned)?.map(|location| match location {
        Location::Shared(shared) => of_shared_piece(shared),
        Location::InMap(owner, mut extents) => owner.piece(state, extents.swap_remove(0)),
    }))
}
