//! Reading and changing an extent map. A small map is inside its owner's record, and a larger one
//! has a record for each extent.

use std::ops::Range;

use berth_types::Result;
use berth_types::id::ExtentMapId;

use super::release;
use super::release::Released;
use crate::keyspace::EXTENTS;
use crate::locker::LockerState;
use crate::record::{Extent, ExtentMap, MapTotals, Piece};

const INLINE_MAX: usize = 4;

pub fn new_map(state: &mut LockerState) -> ExtentMap {
    ExtentMap::empty(ExtentMapId(state.seam().next_serial()))
}

/// Gives each extent of an inline map a record of its own, as all later ones will have.
pub fn spill(state: &mut LockerState, map: &mut ExtentMap) {
    let Some(inline) = map.inline.take() else { return };
    map.totals = state.globals().counts_overhead().then(|| MapTotals::of(&inline));
    for extent in inline {
        state.put(EXTENTS.key(map.storage_id()).number(extent.end()), &extent);
    }
}

/// The first `limit` extents that overlap `range`. They are not cut to it.
pub fn overlapping(
    state: &LockerState,
    map: &ExtentMap,
    range: Range<u64>,
    limit: usize,
) -> Result<Vec<Extent>> {
    let overlaps = |extent: &Extent| extent.end() > range.start && extent.offset < range.end;
    if range.is_empty() {
        return Ok(Vec::new());
    }
    if let Some(inline) = &map.inline {
        return Ok(inline.iter().filter(|extent| overlaps(extent)).take(limit).cloned().collect());
    }
    let mut found = Vec::new();
    let mut from = range.start;
    // The stride starts small and grows, so that a short range reads few records past its end.
    let mut stride = 2;
    while found.len() < limit && from < range.end {
        let wanted = stride.min(limit - found.len());
        let page = state.scan(&EXTENTS.key(map.storage_id()), &(from + 1).to_be_bytes(), wanted)?;
        from = page.get(wanted - 1).map_or(range.end, |(_, last)| last.end());
        found.extend(page.into_iter().map(|(_, extent)| extent).filter(overlaps));
        stride = (stride * 4).min(1024);
    }
    Ok(found)
}

/// The extents that hold a private piece, whose first byte is or was at `piece_start`.
pub fn of_piece(
    state: &LockerState,
    map: &ExtentMap,
    piece_start: u64,
    piece: &Piece,
) -> Result<Vec<Extent>> {
    let range = piece_start..piece_start + u64::from(piece.len);
    let mut extents = overlapping(state, map, range, usize::MAX)?;
    extents.retain(|extent| extent.piece.id == piece.id);
    Ok(extents)
}

/// Gives these extents of `map` another record of their piece. The caller saves an inline map.
pub fn replace_piece(
    state: &mut LockerState,
    map: &mut ExtentMap,
    extents: Vec<Extent>,
    new: &Piece,
) {
    if let Some(inline) = &mut map.inline {
        for extent in inline.iter_mut().filter(|extent| extent.piece.id == new.id) {
            extent.piece = new.clone();
        }
        return;
    }
    for extent in extents {
        let key = EXTENTS.key(map.storage_id()).number(extent.end());
        state.put(key, &Extent { piece: new.clone(), ..extent });
    }
}

/// Lays `pieces` end to end from `offset`, in a hole or past the end. Returns where they end.
pub fn lay(
    state: &mut LockerState,
    map: &mut ExtentMap,
    mut offset: u64,
    pieces: Vec<Piece>,
) -> u64 {
    for piece in pieces {
        let extent = Extent { offset, len: piece.len, piece_offset: 0, piece };
        offset = extent.end();
        if let Some(totals) = &mut map.totals {
            totals.add_piece(&extent);
        }
        insert(state, map, extent);
    }
    offset
}

/// Adds an extent that overlaps no other.
pub fn insert(state: &mut LockerState, map: &mut ExtentMap, extent: Extent) {
    map.used_bytes += u64::from(extent.len);
    if let Some(inline) = &mut map.inline {
        inline.insert(inline.partition_point(|other| other.offset < extent.offset), extent);
        if inline.len() > INLINE_MAX {
            spill(state, map);
        }
        return;
    }
    if let Some(totals) = &mut map.totals {
        totals.add_extent(&extent);
    }
    state.put(EXTENTS.key(map.storage_id()).number(extent.end()), &extent);
}

/// Makes a hole of `range`, or of as much of it as its first `limit` extents cover, and frees the
/// pieces that are left with no extent. Returns how many extents it met.
pub fn punch_hole(
    state: &mut LockerState,
    mut released: Released,
    map: &mut ExtentMap,
    range: Range<u64>,
    limit: usize,
) -> Result<usize> {
    let extents = overlapping(state, map, range.clone(), limit)?;
    let met = extents.len();
    for extent in extents {
        map.used_bytes -= u64::from(extent.len);
        match &mut map.inline {
            Some(inline) => inline.retain(|other| other.offset != extent.offset),
            None => state.delete(EXTENTS.key(map.storage_id()).number(extent.end())),
        }
        if let Some(totals) = &mut map.totals {
            totals.remove_extent(&extent);
        }
        let before = extent.within(0..range.start);
        let after = extent.within(range.end..u64::MAX);
        if before.is_none() && after.is_none() {
            let was_last = released.add_extent(state, extent.clone())?;
            if was_last && let Some(totals) = &mut map.totals {
                totals.remove_piece(&extent);
            }
        } else if before.is_some() && after.is_some() {
            release::count_cut(state, &extent.piece)?;
        }
        for kept in before.into_iter().chain(after) {
            insert(state, map, kept);
        }
    }
    released.free_after_reads(state);
    Ok(met)
}
