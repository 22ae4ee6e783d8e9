//! The state's part in merging small extents: notes of where to look, and the swap itself.

use std::ops::Range;

use berth_protocol::write::Written;
use berth_types::id::{ClusterTime, DiskId, LockerId, PieceId};
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::extents::{Extent, Piece};
use super::garbage::{Job, JobId, Unwanted};
use super::store::Key;
use super::{Locker, State, table};

/// An object is looked at after this many splices, or this long after its last.
const BUSY_SPLICES: u32 = 1024;
const QUIET_MS: u64 = 1000;
const NOTES_PER_LOOK: usize = 256;

#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct MergeTarget {
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub name: String,
}

impl MergeTarget {
    fn key(&self) -> Key<MergeNote> {
        table::merge_notes().number(self.locker.0).bytes(&self.name)
    }
}

#[derive(Default, Encode, Decode)]
#[rustfmt::skip]
pub struct MergeNote {
    /// Spans the splices that no leader has begun on.
    #[n(0)] pending: Option<Range<u64>>,
    /// Spans those that a leader has begun on. It is kept to the end, in case that leader fails.
    #[n(1)] begun: Option<Range<u64>>,
    #[n(2)] splices: u32,
    #[n(3)] touched: ClusterTime,
}

/// A piece id for a merge, with the job that frees it unless it is committed first.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Reserved {
    #[n(0)] pub piece: PieceId,
    #[n(1)] job: JobId,
}

impl Reserved {
    /// A write of the piece must not outlast this.
    pub fn expires(&self) -> ClusterTime {
        self.job.0
    }
}

#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct MergeResult {
    #[n(0)] pub reserved: Reserved,
    #[n(1)] pub written: Written,
    #[n(2)] pub disks: Vec<DiskId>,
    #[n(3)] pub offset: u64,
    /// The piece, the offset in it and the length of each extent that was read.
    #[n(4)] pub sources: Vec<(PieceId, u32, u32)>,
    /// The arrangement that `disks` were chosen under.
    #[n(5)] pub arrangement: u64,
}

fn span(a: Option<Range<u64>>, b: Option<Range<u64>>) -> Option<Range<u64>> {
    a.into_iter().chain(b).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
}

impl State<'_> {
    pub(super) fn note_for_merging(
        &mut self,
        locker: LockerId,
        name: &str,
        range: Range<u64>,
    ) -> Result<()> {
        let key = MergeTarget { locker, name: name.to_owned() }.key();
        let mut note = self.store.get(&key)?.unwrap_or_default();
        note.pending = span(note.pending, Some(range));
        (note.splices, note.touched) = (note.splices.saturating_add(1), self.globals.now);
        self.store.put(key, &note);
        Ok(())
    }

    /// The objects worth a look among the notes from `cursor` on, which moves round them all.
    pub fn merge_targets(&self, cursor: &mut Vec<u8>) -> Result<Vec<MergeTarget>> {
        let notes = self.store.scan(&table::merge_notes(), cursor, NOTES_PER_LOOK)?;
        *cursor = notes.get(NOTES_PER_LOOK - 1).map(|(last, _)| last.next()).unwrap_or_default();
        let due = notes.into_iter().filter(|(_, note)| {
            note.splices >= BUSY_SPLICES || note.touched.plus_ms(QUIET_MS) <= self.globals.now
        });
        let targets = due.map(|(key, _)| MergeTarget {
            locker: LockerId(key.number()),
            name: String::from_utf8_lossy(&key.0[8..]).into_owned(),
        });
        Ok(targets.collect())
    }

    /// The first `limit` extents of the target in `range`, or `None` if it is gone or a table.
    pub fn merge_candidates(
        &self,
        target: &MergeTarget,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Option<(Locker, Vec<Extent>)>> {
        let Some(locker) = self.locker_by_id(target.locker)? else { return Ok(None) };
        let object = self.object(&locker, &target.name)?;
        let Some(object) = object.filter(|object| object.schema.is_none()) else { return Ok(None) };
        let extents =
            self.extents(&object.layout, range.start..range.end.min(object.size), limit)?;
        Ok(Some((locker, extents)))
    }

    pub(super) fn begin_merging(&mut self, target: &MergeTarget) -> Result<Option<Range<u64>>> {
        let Some(note) = self.store.get(&target.key())? else { return Ok(None) };
        let note =
            MergeNote { pending: None, begun: span(note.begun, note.pending), splices: 0, ..note };
        self.store.put(target.key(), &note);
        Ok(note.begun)
    }

    pub(super) fn end_merging(&mut self, target: &MergeTarget) -> Result<()> {
        match self.store.get(&target.key())?.filter(|note| note.pending.is_some()) {
            Some(note) => self.store.put(target.key(), &MergeNote { begun: None, ..note }),
            None => self.store.delete(target.key()),
        }
        Ok(())
    }

    pub(super) fn reserve_piece(&mut self, disks: Vec<DiskId>) -> Reserved {
        let piece = self.allot_pieces();
        let free = Job::Free(vec![Unwanted { pieces: piece..piece + 1, disks }]);
        Reserved { piece: PieceId(piece), job: self.schedule(self.globals.writes_end(), &free) }
    }

    /// Puts the merged piece in place of its sources, if they are all still where they were.
    /// The bytes are the same, and so is the version.
    pub(super) fn commit_merge(&mut self, target: &MergeTarget, result: MergeResult) -> Result<()> {
        let MergeResult { reserved, written, disks, offset, sources, arrangement } = result;
        self.globals.review += u64::from(arrangement != self.globals.arrangement);
        let changed = || ErrorKind::Changed.because("the extents changed during the merge");
        self.store.get(&reserved.job.key())?.ok_or_else(changed)?;
        let locker = self.locker_by_id(target.locker)?.ok_or_else(changed)?;
        let mut object = self.object(&locker, &target.name)?.ok_or_else(changed)?;
        let range = offset..offset + u64::from(written.object_bytes());
        let found = self.extents(&object.layout, range.clone(), sources.len() + 1)?;
        let mut next = offset;
        let same = found.len() == sources.len()
            && found.iter().zip(&sources).all(|(extent, source)| {
                let follows = std::mem::replace(&mut next, extent.end()) == extent.offset;
                follows && (extent.piece.id, extent.piece_offset, extent.len) == *source
            });
        if !same || next != range.end || written.piece.id != reserved.piece {
            return Err(changed());
        }
        self.store.delete(reserved.job.key());
        self.punch(&mut object.layout, range, usize::MAX)?;
        let chain = found.first().ok_or_else(changed)?.piece.chain();
        let piece = Piece::new(&written, chain, disks, reserved.expires());
        self.lay(&mut object.layout, offset, vec![piece]);
        self.save_object(&locker, &target.name, &object);
        Ok(())
    }
}
