//! Finding where a shared piece is kept.

use berth_types::Result;

use crate::keyspace::{SHARED_MAPS, SHARED_PIECES};
use crate::locker::LockerState;
use crate::record::{Extent, ExtentMap, Piece};

/// Gives each extent of a shared piece the disks that hold it, so that it can be read.
pub fn resolve(state: &LockerState, extents: &mut [Extent]) -> Result<()> {
    for extent in extents.iter_mut().filter(|extent| extent.piece.is_shared()) {
        let shared = state.referred(&SHARED_PIECES.key(extent.piece.id))?;
        extent.piece = Piece { row_group: extent.piece.row_group.take(), ..shared.piece };
    }
    Ok(())
}

/// Whether another map uses the same extent records, so that they must not be changed.
pub fn is_held_by_others(state: &LockerState, map: &ExtentMap) -> Result<bool> {
    Ok(map.is_shared() && state.referred(&SHARED_MAPS.key(map.storage_id()))?.references > 1)
}
