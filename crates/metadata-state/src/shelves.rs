//! Where a table's row groups lie in its extent map.
//!
//! A group's offset there comes from the number of its last record. So it is found by record, and
//! never moves when another group changes length: repair and scrubs count on that. Its offset in
//! the table's plain bytes is found through the shelves, each of which sums a run of groups.

use std::ops::Range;

use berth_types::Result;
use berth_types::error::require;
use berth_types::limits::{STRIPE_MAX_BYTES, check_count};
use minicbor::{Decode, Encode};

use super::State;
use super::extents::{Extent, Layout, Piece};

const ROW_SPACE: u64 = STRIPE_MAX_BYTES as u64;
const ROWS_MAX: u64 = 1 << 38;
const SHELF_GROUPS: usize = 64;
const SHELVES_MAX: usize = 1 << 14;
/// A plain read gets extents until their descriptions pass this.
const PAGE_DESCRIBED_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Shelf {
    /// The records in it and before it.
    #[n(0)] end_row: u64,
    #[n(1)] bytes: u64,
}

/// The offsets of the groups that end within these records.
pub fn ending_in(rows: Range<u64>) -> Range<u64> {
    let after = |row: u64| (row.min(ROWS_MAX) + 1) * ROW_SPACE;
    after(rows.start)..after(rows.end)
}

impl Extent {
    /// The records of a table's extent.
    pub fn rows(&self) -> Range<u64> {
        let end = self.offset / ROW_SPACE;
        end - self.piece.rows()..end
    }
}

impl Layout {
    /// `None` unless it is a table's.
    pub fn rows(&self) -> Option<u64> {
        Some(self.shelves.as_ref()?.last().map_or(0, |shelf| shelf.end_row))
    }

    fn shelves(&self) -> &[Shelf] {
        self.shelves.as_deref().unwrap_or_default()
    }

    /// The offsets of the extents on these shelves. The first shelf has the head, and the last
    /// all that has been added since it was counted.
    fn offsets(&self, shelves: Range<usize>) -> Range<u64> {
        let start = |shelf: usize| match shelf.checked_sub(1) {
            Some(before) => ending_in(self.shelves()[before].end_row..0).start,
            None => 0,
        };
        let is_last = shelves.end >= self.shelves().len();
        start(shelves.start)..if is_last { u64::MAX } else { start(shelves.end) }
    }
}

impl State<'_> {
    /// Adds groups from record `first` on, where there are none.
    pub(super) fn shelve(
        &mut self,
        table: &mut Layout,
        first: u64,
        pieces: Vec<Piece>,
    ) -> Result<()> {
        let mut end = first;
        for piece in pieces {
            end += piece.rows();
            require(end <= ROWS_MAX, || format!("a table has at most {ROWS_MAX} records"))?;
            let in_head = end == 0 && table.used_bytes + u64::from(piece.len) <= ROW_SPACE;
            require(piece.rows() > 0 || (in_head && piece.group.is_some()), || {
                "a table is made of its head, and then of row groups".into()
            })?;
            let offset = if end == 0 { table.used_bytes } else { end * ROW_SPACE };
            self.lay(table, offset, vec![piece]);
        }
        let count = table.shelves().len();
        let shelf = |row: u64| table.shelves().partition_point(|shelf| shelf.end_row < row);
        let touched = shelf(first + 1).min(count.saturating_sub(1))..count.min(shelf(end) + 1);
        let extents = self.extents(table, table.offsets(touched.clone()), usize::MAX)?;
        // A head has no records to tell its pieces apart, so it stays on one shelf.
        let heads = extents.partition_point(|extent| extent.piece.rows() == 0);
        check_count("pieces in a table's head", heads, SHELF_GROUPS)?;
        // Only the last shelf fills up, so the others are split evenly.
        let groups = (extents.len() - heads).max(1);
        let size = match touched.end == count {
            true => SHELF_GROUPS,
            false => groups.div_ceil(groups.div_ceil(SHELF_GROUPS)),
        };
        let (first, rest) = extents.split_at(extents.len().min(heads + size));
        let counted = [first].into_iter().chain(rest.chunks(size)).filter_map(|extents| {
            let bytes = extents.iter().map(|extent| u64::from(extent.len)).sum();
            Some(Shelf { end_row: extents.last()?.rows().end, bytes })
        });
        let shelves = table.shelves.get_or_insert_default();
        shelves.splice(touched, counted);
        check_count("runs of 64 row groups in one table", shelves.len(), SHELVES_MAX)
    }

    /// The last `count` groups.
    pub(super) fn tail(&self, table: &Layout, count: usize) -> Result<Vec<Extent>> {
        let shelves = table.shelves().len();
        let offsets = table.offsets(shelves.saturating_sub(2)..shelves);
        let mut extents = self.extents(table, offsets, usize::MAX)?;
        extents.retain(|extent| extent.piece.rows() > 0);
        Ok(extents.split_off(extents.len().saturating_sub(count)))
    }

    /// The first extents that overlap a range of the plain bytes, at their offsets in those, and
    /// where that list ends.
    pub(super) fn plain_extents(
        &self,
        table: &Layout,
        range: Range<u64>,
        limit: usize,
    ) -> Result<(Vec<Extent>, u64)> {
        let (mut found, mut offset, mut described) = (Vec::new(), 0, 0);
        for (number, shelf) in table.shelves().iter().enumerate() {
            if offset + shelf.bytes <= range.start {
                offset += shelf.bytes;
                continue;
            }
            for extent in self.extents(table, table.offsets(number..number + 1), usize::MAX)? {
                if offset >= range.end || found.len() == limit || described > PAGE_DESCRIBED_BYTES {
                    return Ok((found, offset.min(range.end)));
                }
                let extent = Extent { offset, ..extent };
                offset = extent.end();
                if offset > range.start {
                    described += extent.piece.group.as_ref().map_or(0, |group| group.shape.len());
                    found.push(extent);
                }
            }
        }
        Ok((found, range.end))
    }
}
