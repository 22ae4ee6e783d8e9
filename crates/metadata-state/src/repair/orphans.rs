//! Gathers every piece id that some record accounts for. What a disk holds beyond these is an
//! orphan.

use std::ops::Range;

use berth_types::Result;
use berth_types::erasure::without_role;
use berth_types::id::PieceId;

use crate::cluster::free_orders;
use crate::keyspace::{DECLARATIONS, Phase, Pieces};
use crate::locker::State;
use crate::record::LEASE_PIECES;

/// More ids than are given out during one search, and fewer than a restore leaps over.
const NEW_IDS_MAX: u64 = 1 << 41;

/// Reads each keyspace that is declared to hold pieces, in the order of the phases of a piece's
/// life. So a piece that moves meanwhile is met further on.
///
/// A piece accounts for its id in every role, as repair may give it shards after its record has been
/// read.
#[derive(Default)]
pub struct References {
    /// How many of [`keyspaces_in_order`] have been read to their end.
    keyspaces_done: usize,
    /// Where the next page of the current one starts.
    from: Vec<u8>,
    ids: Vec<Range<u64>>,
}

/// A keyspace comes once for each phase in which it holds pieces.
fn keyspaces_in_order() -> impl Iterator<Item = (u8, &'static Pieces)> {
    Phase::ALL.into_iter().flat_map(|phase| {
        DECLARATIONS.iter().filter_map(move |declared| {
            let pieces =
                declared.pieces.as_ref().filter(|pieces| pieces.phases.contains(&phase))?;
            Some((declared.tag, pieces))
        })
    })
}

impl References {
    /// Reads a page, and says whether there is more.
    pub fn gather(&mut self, state: &State) -> Result<bool> {
        if self.ids.is_empty() {
            let for_measuring_disks = 0..LEASE_PIECES;
            let next = state.globals().last_piece_block + LEASE_PIECES;
            let not_yet_given_out = next..next.saturating_add(NEW_IDS_MAX);
            self.ids.extend([for_measuring_disks, not_yet_given_out]);
        }
        let Some((tag, pieces)) = keyspaces_in_order().nth(self.keyspaces_done) else {
            for ids in &mut self.ids {
                let start = without_role(PieceId(ids.start)).0;
                *ids = start..start + (ids.end - ids.start);
            }
            free_orders::join_ranges(&mut self.ids);
            return Ok(false);
        };
        match (pieces.read_page)(state.cluster().records(), tag, &self.from, &mut self.ids)? {
            Some(next) => self.from = next,
            None => {
                self.keyspaces_done += 1;
                self.from.clear();
            }
        }
        Ok(true)
    }

    /// Whether a record accounts for this piece. Ask only once `gather` has found no more.
    pub fn contains(&self, piece: u64) -> bool {
        let has = |id: u64| {
            let range = self.ids.get(self.ids.partition_point(|range| range.end <= id));
            range.is_some_and(|range| range.contains(&id))
        };
        // A range that has lost its role may run past the highest such id.
        let id = without_role(PieceId(piece)).0;
        has(id) || has(id + without_role(PieceId(u64::MAX)).0 + 1)
    }
}
