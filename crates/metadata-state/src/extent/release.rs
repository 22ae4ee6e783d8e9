//! Freeing the pieces that nothing refers to any more.
//!
//! A piece is freed only after every capability to read it has ended, so no read loses its bytes.
//! It is freed again when the last capability to write it ends, so no late write leaks it.

use berth_protocol::overhead::padded_bytes;
use berth_types::Result;
use berth_types::id::{ClusterTime, ExtentMapId, LockerId, PieceId};
use berth_types::version::FormatVersion;

use super::overwritten;
use crate::cluster::jobs::Progress;
use crate::keyspace::{EXTENTS, EXTRA_REFERENCES, PART_SPANS, RETIRED_MAPS, Suffix};
use crate::locker::LockerState;
use crate::record::{
    Charge, Extent, ExtentMap, Garbage, Job, MapVersion, Object, Overhead, Piece, STEP_RECORDS,
};

/// Counts one more extent that refers to `piece`, because a write has cut an extent in two.
pub fn add_reference(state: &mut LockerState, piece: PieceId) -> Result<()> {
    let key = EXTRA_REFERENCES.key(piece);
    let extra = state.get(&key)?.unwrap_or(0);
    state.put(key, &(extra + 1));
    Ok(())
}

/// Gathers the pieces whose last reference is gone, so that few jobs free many.
#[derive(Default)]
#[must_use = "the pieces leak unless they are freed"]
pub struct Released {
    /// Each piece, and the locker that pays for it until it is freed.
    pieces: Vec<(Piece, Option<LockerId>)>,
    payer: Option<LockerId>,
    last_used: Option<MapVersion>,
}

impl Released {
    /// For pieces that count as the overhead of `locker` until they are freed.
    pub fn charged_to(locker: LockerId) -> Self {
        Self { payer: Some(locker), ..Self::default() }
    }

    /// For pieces that leave the map of `object`, and that a read of it may hold.
    pub fn leaving(locker: LockerId, object: &Object) -> Self {
        Self { last_used: Some(object.map_version()), ..Self::charged_to(locker) }
    }

    /// Has `locker` pay for the pieces that are added from now on.
    pub fn charge_next_to(&mut self, locker: LockerId) {
        self.payer = Some(locker);
    }

    /// Gives up the copies on the piece's `disks` and `absent` disks.
    pub fn add_copies(&mut self, piece: Piece) {
        self.pieces.push((piece, self.payer));
    }

    /// Gives up an extent's reference to its piece, and the piece if that was the last. Says
    /// whether it was.
    pub fn add_extent(&mut self, state: &mut LockerState, extent: Extent) -> Result<bool> {
        // An extent that covers its whole piece is the only one that refers to it.
        if extent.len < extent.piece.len {
            let key = EXTRA_REFERENCES.key(extent.piece.id);
            if let Some(extra) = state.get(&key)? {
                match extra {
                    1 => state.delete(key),
                    _ => state.put(key, &(extra - 1)),
                }
                return Ok(false);
            }
        }
        self.add_copies(extent.piece);
        Ok(true)
    }

    /// Gives up a whole map. If its extents have records of their own, a job does that in steps.
    pub fn add_map(&mut self, state: &mut LockerState, map: ExtentMap) -> Result<()> {
        if let Some(inline) = map.inline {
            return inline
                .into_iter()
                .try_for_each(|extent| self.add_extent(state, extent).map(drop));
        }
        let due = state.globals().reads_end();
        let charge = charge(state, self.payer, Overhead::freeing(map.held().total_bytes()));
        state.seam().schedule(due, &Job::DropExtentMap(map.id, charge));
        Ok(())
    }

    pub fn free_after_reads(self, state: &mut LockerState) {
        let due = state.globals().reads_end();
        self.free_at(state, due);
    }

    fn free_at(self, state: &mut LockerState, due: ClusterTime) {
        let can_be_held = state.globals().format_version > FormatVersion::FIRST;
        let last_used = self.last_used.filter(|_| can_be_held);
        let garbage = |piece: &Piece, charge| Garbage {
            pieces: piece.id.0..piece.id.0 + 1,
            disks: [&piece.disks[..], &piece.absent].concat(),
            charge,
            last_used,
        };
        for pieces in self.pieces.chunks(STEP_RECORDS) {
            let mut first = Vec::with_capacity(pieces.len());
            // A late or repeated write could bring these back, so they are freed once more.
            let mut again = Vec::new();
            let mut last_write = due;
            for (piece, payer) in pieces {
                let bytes = padded_bytes(piece.stored().len) + Garbage::RECORD_BYTES;
                first.push(garbage(piece, charge(state, *payer, Overhead::freeing(bytes))));
                if piece.writable_until > due {
                    let record = Overhead::of_records(Garbage::RECORD_BYTES);
                    again.push(garbage(piece, charge(state, *payer, record)));
                    last_write = last_write.max(piece.writable_until);
                }
            }
            state.seam().schedule(due, &Job::Free(first));
            if !again.is_empty() {
                state.seam().schedule(last_write, &Job::Free(again));
            }
        }
    }
}

/// The charge for a job to carry, if it has a payer and the format version keeps count.
pub fn charge(state: &LockerState, payer: Option<LockerId>, overhead: Overhead) -> Option<Charge> {
    payer.filter(|_| state.globals().counts_overhead()).map(|locker| Charge { locker, overhead })
}

/// Queues a [`Job::Free`] again if a read holds its pieces, and says whether it did. All the pieces
/// of one job left the same map at the same time.
pub fn put_off_if_held(state: &mut LockerState, garbage: &[Garbage]) -> Result<bool> {
    let Some(last_used) = garbage.first().and_then(|first| first.last_used) else {
        return Ok(false);
    };
    let Some(due) = overwritten::held_until(state, last_used)? else { return Ok(false) };
    let held = garbage.iter().map(|garbage| Garbage {
        charge: garbage.charge.map(Charge::held_by_a_read),
        ..garbage.clone()
    });
    state.seam().schedule(due, &Job::Free(held.collect()));
    Ok(true)
}

/// Frees all the pieces of one of the maps of `locker`.
pub fn free_map(state: &mut LockerState, locker: LockerId, map: ExtentMap) -> Result<()> {
    let mut released = Released::charged_to(locker);
    released.add_map(state, map)?;
    released.free_after_reads(state);
    Ok(())
}

/// One step of [`Job::DropExtentMap`]. It waits on if a read has asked to hold the map.
pub fn drop_map_step(
    state: &mut LockerState,
    map: ExtentMapId,
    charge: Option<Charge>,
) -> Result<Progress> {
    let now = state.globals().now;
    if let Some(retired) = state.get(&RETIRED_MAPS.key(map))? {
        if retired.keep_until > now {
            let held = charge.map(Charge::held_by_a_read);
            state.seam().schedule(retired.keep_until, &Job::DropExtentMap(map, held));
            return Ok(Progress::DONE);
        }
        state.delete(RETIRED_MAPS.key(map));
    }
    let (extents, progress) = take_records(state, map)?;
    let mut released = Released::default();
    for (_, extent) in extents {
        released.add_extent(state, extent)?;
    }
    // The job itself has waited for the reads to end.
    released.free_at(state, now);
    Ok(progress)
}

/// One step of [`Job::ForgetExtentMap`].
pub fn forget_map_step(state: &mut LockerState, map: ExtentMapId) -> Result<Progress> {
    let (extents, progress) = take_records(state, map)?;
    // Version 1 leaves the counts of the map's split pieces behind, and nothing reads them again.
    if state.globals().format_version > FormatVersion::FIRST {
        let mut never_freed = Released::default();
        for (_, extent) in extents {
            never_freed.add_extent(state, extent)?;
        }
    }
    Ok(progress)
}

/// Removes one step's worth of a map's records, and returns the extents among them.
fn take_records(
    state: &mut LockerState,
    map: ExtentMapId,
) -> Result<(Vec<(Suffix, Extent)>, Progress)> {
    let extents = state.take(&EXTENTS.key(map), STEP_RECORDS)?;
    let spans = state.take(&PART_SPANS.key(map), STEP_RECORDS)?;
    let progress = Progress::after(extents.len() + spans.len());
    Ok((extents, progress))
}
