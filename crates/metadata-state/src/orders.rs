//! What disks are told to drop and to refuse, and which of their copies are damaged.

use std::collections::BTreeSet;
use std::ops::Range;

use berth_protocol::heartbeat::{CapabilityRules, FreeOrder};
use berth_types::Result;
use berth_types::id::{ClusterTime, DiskId, LockerId, PieceId};

use super::{Duty, State, table};

const ORDERS_PER_ANSWER: usize = 64;
/// An answer holds orders until it has this many ranges for a disk.
const RANGES_PER_ANSWER: usize = 8192;
pub(super) const DAMAGED_MAX: u64 = 100_000;

impl State<'_> {
    pub(super) fn note_pieces(
        &mut self,
        disk: DiskId,
        freed: &[u64],
        damaged: &[PieceId],
    ) -> Result<()> {
        for piece in damaged {
            self.mark(disk, *piece)?;
        }
        for serial in freed {
            let key = table::free_orders(disk).number(*serial);
            for pieces in self.store.get(&key)?.unwrap_or_default().1 {
                self.forget_damage(disk, pieces)?;
            }
            self.store.delete(key);
        }
        Ok(())
    }

    /// Whether the copy is now marked as damaged. There is a limit to the marks.
    pub(super) fn mark(&mut self, disk: DiskId, piece: PieceId) -> Result<bool> {
        if self.globals.damaged_copies < DAMAGED_MAX && !self.is_damaged(disk, piece)? {
            self.store.put(table::damaged(disk).number(piece.0), &());
            self.globals.damaged_copies += 1;
            self.globals.review += 1;
        }
        let marked = self.is_damaged(disk, piece)?;
        if !marked {
            self.globals.wanted_scrub = Some(self.scrub()?.report.number + 1);
        }
        Ok(marked)
    }

    pub fn has_room_for_marks(&self) -> bool {
        self.globals.damaged_copies <= DAMAGED_MAX / 2
    }

    pub fn all_damage(&self) -> Result<BTreeSet<(DiskId, PieceId)>> {
        let marks =
            self.store.scan(&table::all_damaged(), &[], self.globals.damaged_copies as usize)?;
        Ok(marks
            .iter()
            .map(|(key, ())| (DiskId(key.number()), PieceId(key.rest().number())))
            .collect())
    }

    pub(super) fn forget_marks(&mut self, copies: Vec<(DiskId, PieceId)>) -> Result<()> {
        copies
            .into_iter()
            .try_for_each(|(disk, piece)| self.forget_damage(disk, piece.0..piece.0 + 1))
    }

    pub fn is_damaged(&self, disk: DiskId, piece: PieceId) -> Result<bool> {
        let key = || table::damaged(disk).number(piece.0);
        Ok(self.globals.damaged_copies > 0 && self.store.get(&key())?.is_some())
    }

    fn forget_damage(&mut self, disk: DiskId, pieces: Range<u64>) -> Result<()> {
        if self.globals.damaged_copies == 0 {
            return Ok(());
        }
        let (from, count) = (pieces.start.to_be_bytes(), (pieces.end - pieces.start) as usize);
        for (piece, ()) in self.store.scan(&table::damaged(disk), &from, count)? {
            if pieces.contains(&piece.number()) {
                self.store.delete(table::damaged(disk).number(piece.number()));
                self.globals.damaged_copies -= 1;
            }
        }
        Ok(())
    }

    pub(super) fn order_freed(
        &mut self,
        disk: DiskId,
        due: ClusterTime,
        mut pieces: Vec<Range<u64>>,
    ) -> Result<()> {
        if self.disk(disk)?.is_some_and(|disk| disk.duty == Duty::Forgotten) {
            return Ok(());
        }
        join(&mut pieces);
        let serial = self.globals.serial();
        self.store.put(table::free_orders(disk).number(serial), &(due, pieces));
        Ok(())
    }

    /// Every order for `disk` that fell due before this has been reported done.
    pub fn settled(&self, disk: DiskId) -> Result<ClusterTime> {
        let oldest = self.store.scan(&table::free_orders(disk), &[], 1)?;
        Ok(oldest.first().map_or(self.globals.now, |(_, (due, _))| *due).min(self.first_due()?))
    }

    /// The oldest orders that `disk` has not reported done.
    pub fn free_orders(&self, disk: DiskId) -> Result<Vec<FreeOrder>> {
        let mut ranges = 0;
        let stored = self.store.scan(&table::free_orders(disk), &[], ORDERS_PER_ANSWER)?;
        let orders = stored.into_iter().map_while(|(serial, (_, pieces))| {
            let room = ranges < RANGES_PER_ANSWER;
            ranges += pieces.len();
            room.then(|| FreeOrder { disk, serial: serial.number(), pieces })
        });
        Ok(orders.collect())
    }

    pub fn policy(&self) -> Result<CapabilityRules> {
        let tags = self.store.scan(&table::raised_tags(), &[], usize::MAX)?;
        let tags = tags.into_iter().map(|(id, (tag, _))| (LockerId(id.number()), tag)).collect();
        Ok(CapabilityRules {
            now: self.globals.now,
            min_key_epoch: self.globals.min_key_epoch,
            tags,
            read_ms: self.globals.read_ms,
        })
    }
}

/// Sorts ranges, and joins those that touch.
pub fn join(pieces: &mut Vec<Range<u64>>) {
    pieces.sort_by_key(|range| range.start);
    pieces.dedup_by(|next, range| {
        let joins = next.start <= range.end;
        range.end = if joins { range.end.max(next.end) } else { range.end };
        joins
    });
}
