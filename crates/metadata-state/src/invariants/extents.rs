//! Each extent map is well formed.

use berth_types::Result;
use berth_types::error::require;

use super::census::{Census, NamedObject};
use super::require_equal;
use crate::record::{Extent, Job, ObjectKind};

fn bytes_in(extents: &[&Extent]) -> u64 {
    extents.iter().map(|extent| u64::from(extent.len)).sum()
}

/// The used bytes of an object, a part or a draft are the sum of its extents' lengths.
pub fn extent_maps_sum_their_bytes(census: &Census) -> Result<()> {
    for map in census.owned_maps() {
        require_equal(map.id, map.used_bytes, bytes_in(&census.extents_of(map)))?;
    }
    Ok(())
}

/// A map's extents are sorted and do not overlap. Each is a non-empty part of its piece, and one
/// with a record of its own is stored under the offset at which it ends.
pub fn extents_are_in_order(census: &Census) -> Result<()> {
    for map in census.owned_maps() {
        let is_in_order = census.extents_of(map).is_sorted_by(|a, b| a.end() <= b.offset);
        require(is_in_order, || format!("the extents of {:?} overlap or are unsorted", map.id))?;
    }
    for (map, extent) in census.all_extents() {
        let fits = extent.len > 0 && extent.piece_offset + extent.len <= extent.piece.len;
        require(fits, || format!("in {map:?}, {extent:?} is empty or passes its piece's end"))?;
    }
    for (map, records) in &census.extent_records {
        records.iter().try_for_each(|(end, extent)| require_equal(map, *end, extent.end()))?;
    }
    Ok(())
}

/// No extent passes the end of its object, unless the object is marked as being trimmed and a job
/// is queued for that. A table has no holes, so its size is its used bytes.
pub fn extents_end_within_their_object(census: &Census) -> Result<()> {
    for locker in &census.lockers {
        for NamedObject { name, object, .. } in census.objects_in(locker.id) {
            let map = &object.extent_map;
            if map.row_index.is_some() {
                require_equal(name, object.size, map.used_bytes)?;
            } else if object.trimming {
                let is_queued = census.has_job(
                    |job| matches!(job, Job::Trim(id, of) if *id == locker.id && of == name),
                );
                require(is_queued, || format!("no job trims {name:?}"))?;
            } else {
                let end = census.extents_of(map).last().map_or(0, |last| last.end());
                require(end <= object.size, || format!("{name:?} has extents past its end"))?;
            }
        }
    }
    Ok(())
}

/// An object has a row index exactly if it is a table. A table's row groups hold consecutive
/// records, and each block of its index has the bytes and the last record of its run of them.
pub fn row_indexes_sum_their_row_groups(census: &Census) -> Result<()> {
    for NamedObject { name, object, .. } in &census.objects {
        let is_table = matches!(object.kind, ObjectKind::Table(_));
        require_equal(name, object.extent_map.row_index.is_some(), is_table)?;
    }
    for map in census.owned_maps() {
        let Some(blocks) = &map.row_index else { continue };
        let extents = census.extents_of(map);
        let mut next_row = 0;
        for extent in &extents {
            require_equal(map.id, extent.rows().start, next_row)?;
            next_row = extent.rows().end;
        }
        let mut rest = &extents[..];
        for block in blocks {
            let count = rest.partition_point(|extent| extent.rows().end <= block.end_row);
            let (run, after) = rest.split_at(count);
            let end_row = run.last().map(|last| last.rows().end);
            require_equal(map.id, (Some(block.end_row), block.bytes), (end_row, bytes_in(run)))?;
            rest = after;
        }
        require(rest.is_empty(), || format!("{:?} has row groups in no block", map.id))?;
    }
    Ok(())
}
