//! What several objects hold is counted rightly, and is known to repair.

use std::collections::{BTreeMap, BTreeSet};

use berth_types::Result;
use berth_types::error::require;
use berth_types::id::{LockerId, PieceId};

use super::census::Census;
use super::require_equal;
use crate::keyspace::{BORROWERS, LENDERS};
use crate::record::{Extent, ExtentMap, Job};
use crate::share::maps;

/// A shared piece counts the references in extents, and those that jobs have yet to give up. No
/// extent holds it as a private piece, or names its disks.
pub fn shared_pieces_count_their_references(census: &Census) -> Result<()> {
    let mut references = BTreeSet::new();
    for (_, Extent { piece, .. }) in census.all_extents() {
        let has_record = census.shared_pieces.contains_key(&piece.id);
        require_equal(
            piece.id,
            (piece.is_shared(), piece.holdings().next().is_none()),
            (has_record, has_record),
        )?;
        references.extend(piece.reference.map(|reference| (piece.id, reference)));
    }
    let mut found: BTreeMap<_, u64> = BTreeMap::new();
    for (piece, _) in references {
        *found.entry(piece).or_default() += 1;
    }
    for job in &census.jobs {
        let Job::Unreference(all, _) = job else { continue };
        for garbage in all {
            *found.entry(PieceId(garbage.pieces.start)).or_default() += 1;
        }
    }
    let recorded = census.shared_pieces.iter().map(|(id, shared)| (*id, shared.references));
    require_equal("references to pieces", recorded.collect(), found)
}

/// Shared extent records count the maps that use them, and those that jobs have yet to release.
pub fn shared_maps_count_their_references(census: &Census) -> Result<()> {
    let in_maps = census.owned_maps().into_iter().filter_map(|map| map.storage);
    let in_jobs = census.jobs.iter().filter_map(|job| match job {
        Job::ReleaseMap { storage, .. } => Some(*storage),
        _ => None,
    });
    let mut found: BTreeMap<_, u64> = BTreeMap::new();
    for storage in in_maps.chain(in_jobs).filter(|storage| storage.is_shared) {
        *found.entry(storage.id).or_default() += 1;
    }
    let recorded = census.shared_maps.iter().map(|(id, shared)| (*id, shared.references));
    require_equal("references to extent records", recorded.collect(), found)
}

/// No walk reads old versions, kept records or duplicates, so all their pieces are shared, or are in
/// shared extent records. No job trims a past object, so none is marked for that.
pub fn only_current_objects_hold_anything_private(census: &Census) -> Result<()> {
    for (_, object) in census.past_objects() {
        require(!maps::is_private(&object.extent_map) && !object.trimming, || {
            format!("{:?} is in the past, and is private or untrimmed", object.extent_map.id)
        })?;
    }
    for (id, duplicate) in &census.duplicates {
        let extents = census.extents_of(&duplicate.map);
        require(extents.iter().all(|extent| extent.piece.is_shared()), || {
            format!("the duplicate of {id:?} has a private piece")
        })?;
    }
    Ok(())
}

/// The homes of all that is shared in `map`.
fn homes_in(census: &Census, map: &ExtentMap) -> BTreeSet<LockerId> {
    let of_map = census.shared_maps.get(&map.storage_id()).map(|shared| shared.home);
    let extents = census.extents_of(map).into_iter();
    let pieces = extents.filter_map(|extent| census.shared_pieces.get(&extent.piece.id));
    pieces.map(|shared| shared.home).chain(of_map).collect()
}

/// A locker that holds something shared is its home, or a borrower of that home, so repair asks it
/// how many copies it wants. The lists of lenders and of borrowers say the same.
pub fn holders_are_homes_or_borrowers(census: &Census) -> Result<()> {
    let mut loans = BTreeSet::new();
    for (key, lenders) in census.scan(LENDERS.all())? {
        loans.extend(lenders.into_iter().map(|lender| (lender, LockerId(key.number()))));
    }
    let by_lender = census.scan(BORROWERS.all())?.into_iter();
    let by_lender =
        by_lender.map(|(key, ())| (LockerId(key.number()), LockerId(key.rest().number())));
    require_equal("lenders and borrowers", &by_lender.collect(), &loans)?;

    for (holder, object) in census.all_objects() {
        if census.lockers.iter().all(|locker| locker.id != holder) {
            continue;
        }
        for home in homes_in(census, &object.extent_map) {
            require(home == holder || loans.contains(&(home, holder)), || {
                format!("{holder:?} holds a piece of {home:?}, and is not its borrower")
            })?;
        }
    }
    Ok(())
}
