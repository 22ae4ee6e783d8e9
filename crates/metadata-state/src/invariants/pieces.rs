//! A piece that is in use is neither overlooked nor freed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use berth_types::Result;
use berth_types::error::require;
use berth_types::id::{DiskId, PieceId};

use super::census::{Census, NamedObject};
use super::require_equal;
use crate::keyspace::{EXTRA_REFERENCES, FREE_ORDERS, LEASES};
use crate::record::{Extent, Job, LEASE_PIECES, Walk};
use crate::repair::orphans::References;
use crate::repair::walk;

/// Where the first byte of the extent's piece is, or was, in the object.
fn piece_start(extent: &Extent) -> u64 {
    extent.offset - u64::from(extent.piece_offset)
}

/// All the extents of one piece are in one map, put the piece at one offset, and have the same
/// record of it. That record names at least one disk, and no disk twice.
pub fn extents_of_a_piece_agree(census: &Census) -> Result<()> {
    let mut first_seen = BTreeMap::new();
    for (map, extent) in census.all_extents() {
        let piece = &extent.piece;
        let seen = (map, piece_start(extent), piece);
        require_equal(piece.id, *first_seen.entry(piece.id).or_insert(seen), seen)?;
        let distinct: BTreeSet<_> = piece.disks.iter().chain(&piece.absent).collect();
        let named = piece.disks.len() + piece.absent.len();
        require(!piece.disks.is_empty() && distinct.len() == named, || {
            format!("{piece:?} has no disk, or has one twice")
        })?;
    }
    Ok(())
}

/// A piece that several extents share has a count of those beyond the first, and no other piece has
/// such a count.
pub fn split_pieces_count_their_extents(census: &Census) -> Result<()> {
    let mut seen = BTreeSet::new();
    let mut extra: BTreeMap<u64, u64> = BTreeMap::new();
    for (_, extent) in census.all_extents() {
        if !seen.insert(extent.piece.id) {
            *extra.entry(extent.piece.id.0).or_default() += 1;
        }
    }
    let recorded = census.scan(EXTRA_REFERENCES.all())?.into_iter();
    let recorded: BTreeMap<_, _> = recorded.map(|(piece, count)| (piece.number(), count)).collect();
    require_equal("extra references", recorded, extra)
}

/// Repair's walk meets each piece of every object and part exactly once, with its owner and offset,
/// and meets no other piece.
pub fn repair_meets_every_live_piece(census: &Census) -> Result<()> {
    let mut live = BTreeSet::new();
    for NamedObject { namespace, name, object } in &census.objects {
        for extent in census.extents_of(&object.extent_map) {
            live.insert((extent.piece.id, *namespace, name.clone(), piece_start(extent)));
        }
    }
    let mut met = Vec::new();
    let mut progress = Walk::default();
    while !progress.ended {
        for owned in walk::next_page(census.state.lockers(), &mut progress)? {
            met.push((owned.piece.id, owned.locker, owned.name, owned.offset));
        }
    }
    met.sort();
    require_equal("the pieces of the walk", met, Vec::from_iter(live))
}

/// The search for orphans meets the piece of every extent, every id of an open lease, and every
/// piece that waits to be freed. So it takes none of them for an orphan.
pub fn orphan_search_meets_every_piece(census: &Census) -> Result<()> {
    let mut references = References::default();
    while references.gather(&census.state)? {}
    let mut ids: Vec<u64> = census.all_extents().iter().map(|(_, of)| of.piece.id.0).collect();
    // A range of ids is checked at its two ends.
    for (key, _) in census.scan(LEASES.all())? {
        let first = key.rest().number();
        ids.extend([first, first + LEASE_PIECES - 1]);
    }
    for (_, pieces) in copies_to_free(census)? {
        ids.extend([pieces.start, pieces.end - 1]);
    }
    let missed = ids.into_iter().find(|id| !references.contains(*id));
    require(missed.is_none(), || format!("piece {missed:?} would be taken for an orphan"))
}

/// The copies in every free order, and in every job that will make one.
fn copies_to_free(census: &Census) -> Result<Vec<(DiskId, Range<u64>)>> {
    let mut copies = Vec::new();
    for (key, order) in census.scan(FREE_ORDERS.all())? {
        copies.extend(order.pieces.into_iter().map(|pieces| (DiskId(key.number()), pieces)));
    }
    for job in &census.jobs {
        let Job::Free(all) = job else { continue };
        for garbage in all {
            copies.extend(garbage.disks.iter().map(|disk| (*disk, garbage.pieces.clone())));
        }
    }
    Ok(copies)
}

/// No free order, and no job that will make one, names a copy that an extent says a disk holds or
/// may hold.
pub fn no_copy_in_use_is_to_be_freed(census: &Census) -> Result<()> {
    let mut in_use = BTreeSet::new();
    for (_, Extent { piece, .. }) in census.all_extents() {
        in_use.extend(piece.disks.iter().chain(&piece.absent).map(|disk| (*disk, piece.id)));
    }
    for (disk, pieces) in copies_to_free(census)? {
        let doomed =
            in_use.range((disk, PieceId(pieces.start))..(disk, PieceId(pieces.end))).next();
        require(doomed.is_none(), || format!("the copy {doomed:?} is in use"))?;
    }
    Ok(())
}
