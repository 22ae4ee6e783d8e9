//! Every piece id that some record accounts for. What a disk holds beyond these is an orphan.

use std::ops::Range;

use berth_types::Result;
use berth_types::codec::Decodable;

use super::extents::{Extent, Layout};
use super::garbage::{Job, STEP};
use super::lease::LEASE_PIECES;
use super::store::{Key, Suffix};
use super::{State, table};

/// The tables are read a page at a time, in the order in which a piece moves through them, so one
/// that moves meanwhile is met again further on. A merged piece starts as a job, and all end as one.
#[derive(Default)]
pub struct References {
    table: usize,
    from: Vec<u8>,
    ranges: Vec<Range<u64>>,
}

fn of_extent(extent: Extent) -> Range<u64> {
    extent.piece.id.0..extent.piece.id.0 + 1
}

fn of_layout(layout: Layout) -> Vec<Range<u64>> {
    layout.inline.into_iter().flatten().map(of_extent).collect()
}

fn of_job(job: Job) -> Vec<Range<u64>> {
    match job {
        Job::Free(all) => all.into_iter().map(|unwanted| unwanted.pieces).collect(),
        _ => Vec::new(),
    }
}

impl References {
    /// Reads a page, and says whether there is more.
    pub fn gather(&mut self, state: &State) -> Result<bool> {
        match self.table {
            0 => {
                // Ids that are yet to be given out, and those that disks measure themselves with.
                self.ranges
                    .extend([state.globals.next_piece + LEASE_PIECES..u64::MAX, 0..LEASE_PIECES]);
                self.table += 1;
            }
            1 | 6 => self.page(state, table::jobs(), |_, job| of_job(job))?,
            2 => self.page(state, table::all_leases(), |key, _| {
                std::iter::once(key.rest().number()..key.rest().number() + LEASE_PIECES)
            })?,
            3 => self.page(state, table::all_drafts(), |_, draft| of_layout(draft.layout))?,
            4 => self.page(state, table::all_objects(), |_, object| of_layout(object.layout))?,
            5 => self.page(state, table::all_extents(), |_, extent| [of_extent(extent)])?,
            7 => self.page(state, table::all_free_orders(), |_, (_, pieces)| pieces)?,
            _ => {
                super::orders::join(&mut self.ranges);
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn page<T: Decodable, R: IntoIterator<Item = Range<u64>>>(
        &mut self,
        state: &State,
        table: Key<T>,
        ranges: impl Fn(&Suffix, T) -> R,
    ) -> Result<()> {
        let records = state.store.scan(&table, &self.from, STEP)?;
        self.from = records.get(STEP - 1).map(|(last, _)| last.next()).unwrap_or_default();
        self.table += usize::from(self.from.is_empty());
        self.ranges.extend(records.into_iter().flat_map(|(key, record)| ranges(&key, record)));
        Ok(())
    }

    /// Once all are gathered.
    pub fn contains(&self, piece: u64) -> bool {
        self.ranges
            .get(self.ranges.partition_point(|range| range.end <= piece))
            .is_some_and(|range| range.contains(&piece))
    }
}
