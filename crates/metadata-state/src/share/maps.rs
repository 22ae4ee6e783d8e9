//! Copies an object without its bytes, at a cost that does not depend on its size.

use berth_types::error::overloaded;
use berth_types::id::LockerId;
use berth_types::{Error, Result};

use super::pieces;
use crate::extent::extents;
use crate::keyspace::SHARED_MAPS;
use crate::locker::LockerState;
use crate::record::{ExtentMap, MapStorage, Object, Shared, SharedMap};

/// Makes a change wait for a job that is soon done.
pub fn wait_for(work: &str) -> Error {
    overloaded(None, format!("{work}: try again"))
}

/// A copy of `object`, which is in `locker`, with a map of its own. If the object had anything that
/// was private, its own map changes too, so the caller must save it or retire it as it is now.
pub fn copy_object(
    state: &mut LockerState,
    locker: LockerId,
    object: &mut Object,
) -> Result<Object> {
    if object.trimming {
        return Err(wait_for("the object is still being trimmed after a truncation"));
    }
    let extent_map = copy_map(state, locker, &mut object.extent_map)?;
    Ok(Object { extent_map, ..object.clone() })
}

/// Whether a copy of it would change the map.
pub fn is_private(map: &ExtentMap) -> bool {
    match &map.inline {
        Some(inline) => inline.iter().any(|extent| !extent.piece.is_shared()),
        None => !map.is_shared(),
    }
}

fn copy_map(
    state: &mut LockerState,
    locker: LockerId,
    source: &mut ExtentMap,
) -> Result<ExtentMap> {
    let mut copy = extents::new_map(state);
    if let Some(inline) = source.inline.clone() {
        for extent in &inline {
            pieces::copy_extent(state, locker, source, extent, &mut copy)?;
        }
        return Ok(copy);
    }

    let storage = source.storage_id();
    let mut shared = match source.is_shared() {
        true => state.referred(&SHARED_MAPS.key(storage))?,
        false => SharedMap { home: locker, references: 1, consents: None },
    };
    // A sole holder may have added pieces, whose notes have only its name.
    if shared.references == 1 {
        pieces::follow_notes(state, shared.home, Shared::Map(storage));
    }
    shared.references += 1;
    state.put(SHARED_MAPS.key(storage), &shared);
    source.storage = Some(MapStorage { id: storage, is_shared: true });
    Ok(ExtentMap { id: copy.id, ..source.clone() })
}
