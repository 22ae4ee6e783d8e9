//! Repair's changes to a piece's record.
//!
//! A disk is noted as one that may hold the piece before anything is sent to it, so a repair that is
//! cut short leaks nothing. Each change applies only to the record that the leader planned on.

use berth_types::Result;
use berth_types::id::DiskId;
use minicbor::{Decode, Encode};

use super::extents::Extent;
use super::garbage::Released;
use super::object::Object;
use super::{Held, Piece, State, table};

/// What became of one piece's repair.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Outcome {
    #[n(0)] pub held: Held,
    /// The disks that now hold a good copy.
    #[n(1)] pub copied: Vec<DiskId>,
    /// The disks that are to free theirs.
    #[n(2)] pub dropped: Vec<DiskId>,
}

impl State<'_> {
    /// The object, and its extents in the piece.
    fn referrers(&self, held: &Held) -> Result<Option<(Object, Vec<Extent>)>> {
        let Some(object) = self.store.get(&table::objects(held.locker).bytes(&held.name))? else {
            return Ok(None);
        };
        let span = held.offset..held.offset + u64::from(held.piece.len);
        let mut extents = self.extents(&object.layout, span, usize::MAX)?;
        extents.retain(|extent| extent.piece.id == held.piece.id);
        Ok((!extents.is_empty()).then_some((object, extents)))
    }

    /// Puts `new` in place of the piece, if its record has not changed.
    fn amend(&mut self, held: &Held, new: &Piece) -> Result<bool> {
        let unchanged = |(_, extents): &(Object, Vec<Extent>)| {
            Piece { group: None, ..extents[0].piece.clone() } == held.piece
        };
        let Some((mut object, extents)) = self.referrers(held)?.filter(unchanged) else {
            return Ok(false);
        };
        let new = Piece { group: extents[0].piece.group.clone(), ..new.clone() };
        if let Some(inline) = &mut object.layout.inline {
            let same = inline.iter_mut().filter(|extent| extent.piece.id == new.id);
            same.for_each(|extent| extent.piece = new.clone());
            self.store.put(table::objects(held.locker).bytes(&held.name), &object);
        } else {
            for extent in extents {
                let key = table::extents(object.layout.id).number(extent.end());
                self.store.put(key, &Extent { piece: new.clone(), ..extent });
            }
        }
        Ok(true)
    }

    /// Gives each piece as it is now recorded, or `None` for one that has changed or gone.
    pub(super) fn begin_repair(
        &mut self,
        jobs: Vec<(Held, Vec<DiskId>)>,
    ) -> Result<Vec<Option<Piece>>> {
        let begin = |(held, targets): (Held, Vec<DiskId>)| {
            let mut piece = held.piece.clone();
            for target in targets {
                piece.writable_until = piece.writable_until.max(self.globals.writes_end());
                if !piece.disks.contains(&target) && !piece.absent.contains(&target) {
                    piece.absent.push(target);
                }
                piece
                    .dropped
                    .iter_mut()
                    .for_each(|(disks, _)| disks.retain(|disk| *disk != target));
            }
            Ok(self.amend(&held, &piece)?.then_some(piece))
        };
        jobs.into_iter().map(begin).collect()
    }

    pub(super) fn end_repair(&mut self, outcomes: Vec<Outcome>) -> Result<()> {
        let mut released = Released::default();
        for Outcome { held, copied, dropped } in outcomes {
            let mut piece = held.piece.clone();
            for disks in [&mut piece.disks, &mut piece.absent] {
                disks.retain(|disk| !copied.contains(disk) && !dropped.contains(disk));
            }
            piece.disks.extend(&copied);
            if !dropped.is_empty() {
                let (disks, due) = piece.dropped.get_or_insert_default();
                disks.extend(&dropped);
                // Its second order may be put off until that of the youngest piece freed with it.
                *due = self.globals.writes_end();
            }
            if piece.disks.is_empty() || !self.amend(&held, &piece)? {
                continue;
            }
            self.forget_marks(
                copied.iter().chain(&dropped).map(|disk| (*disk, piece.id)).collect(),
            )?;
            if !dropped.is_empty() {
                released.0.push(Piece { disks: dropped, absent: Vec::new(), ..piece });
            }
        }
        self.free_after_reads(released);
        Ok(())
    }

    /// Gives how many of the copies a record still counts on, and how many of those are now marked.
    pub(super) fn mark_damaged(&mut self, copies: Vec<(Held, DiskId)>) -> Result<(u64, u64)> {
        let (mut wanted, mut marked) = (0, 0);
        for (held, disk) in copies {
            if self
                .referrers(&held)?
                .is_some_and(|(_, extents)| extents[0].piece.disks.contains(&disk))
            {
                wanted += 1;
                marked += u64::from(self.mark(disk, held.piece.id)?);
            }
        }
        Ok((wanted, marked))
    }
}
