//! Where a table's row groups lie in its extent map.
//!
//! A row group's offset there comes from the number of its last record. So it is found by record,
//! and never moves when another row group changes length, which repair and scrub count on. Its
//! offset in the table's plain bytes is found through the row index, each block of which sums a run
//! of row groups. The table's head, which has its schema and no records, comes first.

use std::ops::Range;

use berth_types::Result;
use berth_types::error::require;
use berth_types::limits::check_count;

use super::extents;
use crate::locker::LockerState;
use crate::record::{Extent, ExtentMap, Piece, ROW_SPACE, RowIndexBlock};

const ROWS_MAX: u64 = 1 << 38;
const BLOCK_ROW_GROUPS: usize = 64;
const BLOCKS_MAX: usize = 1 << 14;
/// A plain read gets extents until their descriptions pass this.
const PAGE_DESCRIBED_BYTES: usize = 32 << 10;

/// The offsets of the row groups that end within these records.
pub fn ending_in(rows: Range<u64>) -> Range<u64> {
    offset_after(rows.start)..offset_after(rows.end)
}

/// The first offset past a row group that ends with `rows` records before its end.
fn offset_after(rows: u64) -> u64 {
    (rows.min(ROWS_MAX) + 1) * ROW_SPACE
}

fn blocks(table: &ExtentMap) -> &[RowIndexBlock] {
    table.row_index.as_deref().unwrap_or_default()
}

/// The offsets of the extents in these blocks. The first block has the head, and the last has all
/// that has been added since it was counted.
fn offsets(table: &ExtentMap, wanted: Range<usize>) -> Range<u64> {
    let start = |block: usize| match block.checked_sub(1) {
        Some(before) => offset_after(blocks(table)[before].end_row),
        None => 0,
    };
    let end = if wanted.end >= blocks(table).len() { u64::MAX } else { start(wanted.end) };
    start(wanted.start)..end
}

/// Adds row groups from record `first_row` on, where there are none.
pub fn insert(
    state: &mut LockerState,
    table: &mut ExtentMap,
    first_row: u64,
    pieces: Vec<Piece>,
) -> Result<()> {
    let mut end_row = first_row;
    for piece in pieces {
        end_row += piece.rows();
        require(end_row <= ROWS_MAX, || format!("a table has at most {ROWS_MAX} records"))?;
        let in_head = end_row == 0 && table.used_bytes + u64::from(piece.len) <= ROW_SPACE;
        require(piece.rows() > 0 || (in_head && piece.row_group.is_some()), || {
            "a table is made of its head, and then of row groups".into()
        })?;
        let offset = if end_row == 0 { table.used_bytes } else { end_row * ROW_SPACE };
        extents::lay(state, table, offset, vec![piece]);
    }
    recount(state, table, first_row..end_row)
}

/// Makes the blocks anew that have any of these records.
fn recount(state: &LockerState, table: &mut ExtentMap, rows: Range<u64>) -> Result<()> {
    let count = blocks(table).len();
    let block_of = |row: u64| blocks(table).partition_point(|block| block.end_row < row);
    let touched =
        block_of(rows.start + 1).min(count.saturating_sub(1))..count.min(block_of(rows.end) + 1);
    let extents = extents::overlapping(state, table, offsets(table, touched.clone()), usize::MAX)?;
    // A head has no records to tell its pieces apart, so it stays in one block.
    let head_pieces = extents.partition_point(|extent| extent.piece.rows() == 0);
    check_count("pieces in a table's head", head_pieces, BLOCK_ROW_GROUPS)?;
    // Appends fill up the last block. Any other is split evenly.
    let row_groups = (extents.len() - head_pieces).max(1);
    let block_size = if touched.end == count {
        BLOCK_ROW_GROUPS
    } else {
        row_groups.div_ceil(row_groups.div_ceil(BLOCK_ROW_GROUPS))
    };
    let (first, rest) = extents.split_at(extents.len().min(head_pieces + block_size));
    let counted = [first].into_iter().chain(rest.chunks(block_size)).filter_map(|extents| {
        let bytes = extents.iter().map(|extent| u64::from(extent.len)).sum();
        Some(RowIndexBlock { end_row: extents.last()?.rows().end, bytes })
    });
    let index = table.row_index.get_or_insert_default();
    index.splice(touched, counted);
    check_count("runs of 64 row groups in one table", index.len(), BLOCKS_MAX)
}

/// The last `count` row groups.
pub fn tail(state: &LockerState, table: &ExtentMap, count: usize) -> Result<Vec<Extent>> {
    let end = blocks(table).len();
    let last_two = offsets(table, end.saturating_sub(2)..end);
    let mut extents = extents::overlapping(state, table, last_two, usize::MAX)?;
    extents.retain(|extent| extent.piece.rows() > 0);
    Ok(extents.split_off(extents.len().saturating_sub(count)))
}

/// For a plain read of a table: the first extents that overlap a range of its bytes, with their
/// offsets in those bytes, and where that list ends.
pub fn by_bytes(
    state: &LockerState,
    table: &ExtentMap,
    range: Range<u64>,
    limit: usize,
) -> Result<(Vec<Extent>, u64)> {
    let mut found = Vec::new();
    let mut offset = 0;
    let mut described = 0;
    for (number, block) in blocks(table).iter().enumerate() {
        if offset + block.bytes <= range.start {
            offset += block.bytes;
            continue;
        }
        for extent in
            extents::overlapping(state, table, offsets(table, number..number + 1), usize::MAX)?
        {
            if offset >= range.end || found.len() == limit || described > PAGE_DESCRIBED_BYTES {
                return Ok((found, offset.min(range.end)));
            }
            let extent = Extent { offset, ..extent };
            offset = extent.end();
            if offset > range.start {
                described +=
                    extent.piece.row_group.as_ref().map_or(0, |row_group| row_group.shape.len());
                found.push(extent);
            }
        }
    }
    Ok((found, range.end))
}
