//! A piece that is in use is neither overlooked nor freed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use berth_types::Result;
use berth_types::error::require;
use berth_types::id::{DiskId, LockerId, PieceId};

use super::census::{Census, NamedObject};
use super::require_equal;
use crate::keyspace::{EXTRA_REFERENCES, FREE_ORDERS, LEASES};
use crate::record::{Extent, Job, LEASE_PIECES, Walk};
use crate::repair::orphans::References;
use crate::repair::walk;

/// The extents that hold a private piece, or one reference to a shared piece, have this in common.
fn holding_of(extent: &Extent) -> (u64, u64) {
    (extent.piece.id.0, extent.piece.reference.unwrap_or(0))
}

/// All the extents of a private piece, or of one reference, have the same record of it, and are in
/// one map. Those of a private piece put it at one offset. A piece has replicas or shards, enough
/// to be read, and no two on one disk.
pub fn extents_of_a_piece_agree(census: &Census) -> Result<()> {
    let mut first_seen = BTreeMap::new();
    for (map, extent) in census.all_extents() {
        let start = (!extent.piece.is_shared()).then(|| extent.piece_start());
        let seen = (map, start, &extent.piece);
        let first = *first_seen.entry(holding_of(extent)).or_insert(seen);
        require_equal(extent.piece.id, first, seen)?;
    }
    for piece in census.placed_pieces() {
        let named: Vec<_> = piece.possible_holdings().collect();
        let disks: BTreeSet<_> = piece.holdings().map(|held| held.disk).collect();
        let is_sound = disks.len() >= piece.needed()
            && disks.len() == piece.holdings().count()
            && BTreeSet::from_iter(&named).len() == named.len()
            && (piece.shards.is_none() || (piece.disks.is_empty() && piece.row_group.is_none()));
        require(is_sound, || format!("{piece:?} has too few disks, one twice, or two forms"))?;
    }
    Ok(())
}

/// Several extents that hold a piece together have a count of those beyond the first. A copy of a
/// single part may have a count of 0, and nothing else has any.
pub fn split_pieces_count_their_extents(census: &Census) -> Result<()> {
    let mut extra: BTreeMap<_, u64> = BTreeMap::new();
    for (_, extent) in census.all_extents() {
        extra.entry(holding_of(extent)).and_modify(|count| *count += 1).or_insert(0);
    }
    let recorded = census.scan(EXTRA_REFERENCES.all())?.into_iter();
    let recorded: BTreeMap<_, _> =
        recorded.map(|(key, count)| ((key.number(), key.rest().number()), count)).collect();
    extra.retain(|holding, count| *count > 0 || recorded.contains_key(holding));
    require_equal("extra references", recorded, extra)
}

/// Repair's walk meets each piece of every object, part, old version and snapshot. It meets a piece
/// exactly once, with its owner and offset, and meets no piece that is neither held nor shared.
pub fn repair_meets_every_live_piece(census: &Census) -> Result<()> {
    let mut live = BTreeSet::new();
    let mut add_private = |extents: Vec<&Extent>, locker: LockerId, name: &str| {
        for extent in extents.into_iter().filter(|extent| !extent.piece.is_shared()) {
            live.insert((extent.piece.id, locker, name.to_owned(), extent.piece_start()));
        }
    };
    for NamedObject { namespace, name, object } in &census.objects {
        if !object.extent_map.is_shared() {
            add_private(census.extents_of(&object.extent_map), *namespace, name);
        }
    }
    for (id, shared) in &census.shared_maps {
        add_private(census.stored_extents(*id), shared.home, "");
    }
    for (id, shared) in &census.shared_pieces {
        live.insert((*id, shared.home, String::new(), 0));
    }

    let mut met = Vec::new();
    let mut progress = Walk::default();
    while !progress.ended {
        for owned in walk::next_page(census.state.lockers(), &mut progress)? {
            met.push((owned.piece.id, owned.locker, owned.name, owned.offset));
        }
    }
    met.sort();
    for (_, object) in census.all_objects() {
        for Extent { piece, .. } in census.extents_of(&object.extent_map) {
            let is_met = met.binary_search_by_key(&piece.id, |(id, ..)| *id).is_ok();
            require(is_met, || format!("the walk passes over {:?}", piece.id))?;
        }
    }
    require_equal("the pieces of the walk", met, Vec::from_iter(live))
}

/// The search for orphans meets the piece of every extent, every id of an open lease, and every
/// piece that waits to be freed. So it takes none of them for an orphan.
pub fn orphan_search_meets_every_piece(census: &Census) -> Result<()> {
    let mut references = References::default();
    while references.gather(&census.state)? {}
    let mut ids: Vec<u64> = census.all_extents().iter().map(|(_, of)| of.piece.id.0).collect();
    ids.extend(census.shared_pieces.keys().map(|id| id.0));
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
            copies.extend(garbage.by_disk());
        }
    }
    Ok(copies)
}

/// No free order, and no job that will make one, names a copy that a record says a disk holds or
/// may hold.
pub fn no_copy_in_use_is_to_be_freed(census: &Census) -> Result<()> {
    let mut in_use = BTreeSet::new();
    for piece in census.placed_pieces() {
        in_use.extend(piece.possible_holdings().map(|held| (held.disk, held.role.id_of(piece.id))));
    }
    for (disk, pieces) in copies_to_free(census)? {
        let doomed =
            in_use.range((disk, PieceId(pieces.start))..(disk, PieceId(pieces.end))).next();
        require(doomed.is_none(), || format!("the copy {doomed:?} is in use"))?;
    }
    Ok(())
}
