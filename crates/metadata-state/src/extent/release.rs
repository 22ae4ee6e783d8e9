//! Freeing the pieces that nothing refers to any more.
//!
//! A piece is freed only after every capability to read it has ended, so no read loses its bytes.
//! It is freed again when the last capability to write it ends, so no late write leaks it.

use berth_protocol::overhead::padded_bytes;
use berth_types::Result;
use berth_types::id::{ClusterTime, ExtentMapId, LockerId};
use berth_types::version::FormatVersion;

use super::overwritten;
use crate::cluster::jobs::Progress;
use crate::keyspace::{
    EXTENTS, EXTRA_REFERENCES, Key, OfLockers, PART_SPANS, RETIRED_MAPS, Suffix,
};
use crate::locker::LockerState;
use crate::record::{
    AfterLast, Charge, Extent, ExtentMap, Garbage, Job, MapVersion, Object, Overhead, Piece,
    STEP_RECORDS,
};

/// The count of the further extents that hold `piece` together with one of them.
fn extra_key(piece: &Piece) -> Key<OfLockers, u64> {
    let key = EXTRA_REFERENCES.key(piece.id);
    match piece.reference {
        None | Some(0) => key,
        Some(reference) => key.number(reference),
    }
}

/// Counts one more extent that holds `piece`, because a write has cut an extent in two.
pub fn count_cut(state: &mut LockerState, piece: &Piece) -> Result<()> {
    let key = extra_key(piece);
    let extra = state.get(&key)?.unwrap_or(0);
    state.put(key, &(extra + 1));
    Ok(())
}

/// Counts a copied extent that has a part of a shared piece. Says whether it is the first with its
/// reference.
pub fn count_part(state: &mut LockerState, piece: &Piece) -> Result<bool> {
    let key = extra_key(piece);
    let extra = state.get(&key)?;
    state.put(key, &extra.map_or(0, |extra| extra + 1));
    Ok(extra.is_none())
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

    /// Gives up all that disks may hold of the piece, or one reference to it if it is shared.
    pub fn add_copies(&mut self, piece: Piece) {
        self.pieces.push((piece, self.payer));
    }

    /// Gives up an extent's reference to its piece, and the piece if that was the last. Says
    /// whether it was.
    pub fn add_extent(&mut self, state: &mut LockerState, extent: Extent) -> Result<bool> {
        // An extent that covers its whole piece is the only one that refers to it.
        if extent.len < extent.piece.len {
            let key = extra_key(&extent.piece);
            if let Some(extra) = state.get(&key)? {
                match extra {
                    0 | 1 => state.delete(key),
                    _ => state.put(key, &(extra - 1)),
                }
                if extra > 0 {
                    return Ok(false);
                }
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
        let job = match map.storage {
            None => Job::DropExtentMap(map.id, charge),
            Some(storage) => {
                Job::ReleaseMap { map: map.id, storage, charge, after_last: AfterLast::Free }
            }
        };
        state.seam().schedule(due, &job);
        Ok(())
    }

    pub fn free_after_reads(self, state: &mut LockerState) {
        let due = state.globals().reads_end();
        self.free_at(state, due);
    }

    /// For a job that has itself waited for the reads to end.
    pub fn free_now(self, state: &mut LockerState) {
        let now = state.globals().now;
        self.free_at(state, now);
    }

    /// Frees nothing, and gives up only the references to shared pieces.
    fn forget(self, state: &mut LockerState) {
        let shared = self.pieces.iter().filter(|(piece, _)| piece.is_shared());
        let garbage: Vec<_> =
            shared.map(|(piece, _)| Garbage::new(piece.id.0..piece.id.0 + 1, Vec::new())).collect();
        if !garbage.is_empty() {
            state.seam().schedule_now(&Job::Unreference(garbage, AfterLast::Forget));
        }
    }

    fn free_at(self, state: &mut LockerState, due: ClusterTime) {
        let can_be_held = state.globals().format_version > FormatVersion::FIRST;
        let last_used = self.last_used.filter(|_| can_be_held);
        let garbage = |piece: &Piece, charge| Garbage {
            charge,
            last_used,
            ..Garbage::of_holdings(piece.id.0..piece.id.0 + 1, piece.possible_holdings())
        };
        for pieces in self.pieces.chunks(STEP_RECORDS) {
            let mut first = Vec::with_capacity(pieces.len());
            // A late or repeated write could bring these back, so they are freed once more.
            let mut again = Vec::new();
            let mut references = Vec::new();
            let mut last_write = due;
            for (piece, payer) in pieces {
                let bytes = padded_bytes(piece.stored().len) + Garbage::RECORD_BYTES;
                let list = if piece.is_shared() { &mut references } else { &mut first };
                list.push(garbage(piece, charge(state, *payer, Overhead::freeing(bytes))));
                if piece.writable_until > due {
                    let record = Overhead::of_records(Garbage::RECORD_BYTES);
                    again.push(garbage(piece, charge(state, *payer, record)));
                    last_write = last_write.max(piece.writable_until);
                }
            }
            if !first.is_empty() {
                state.seam().schedule(due, &Job::Free(first));
            }
            if !references.is_empty() {
                state.seam().schedule(due, &Job::Unreference(references, AfterLast::Free));
            }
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

/// Queues a `job` again if a read holds its pieces, and says whether it did. All the pieces of one
/// job left the same map at the same time.
pub fn put_off_if_held(
    state: &mut LockerState,
    garbage: &[Garbage],
    job: impl FnOnce(Vec<Garbage>) -> Job,
) -> Result<bool> {
    let Some(last_used) = garbage.first().and_then(|first| first.last_used) else {
        return Ok(false);
    };
    let Some(due) = overwritten::held_until(state, last_used)? else { return Ok(false) };
    let held = garbage.iter().map(|garbage| Garbage {
        charge: garbage.charge.map(Charge::held_by_a_read),
        ..garbage.clone()
    });
    state.seam().schedule(due, &job(held.collect()));
    Ok(true)
}

/// Frees all the pieces of a map, for which `payer` pays meanwhile.
pub fn free_map(state: &mut LockerState, payer: Option<LockerId>, map: ExtentMap) -> Result<()> {
    let mut released = Released { payer, ..Released::default() };
    released.add_map(state, map)?;
    released.free_after_reads(state);
    Ok(())
}

/// Ends the reads in a retired map, or says until when one holds it.
pub fn end_retirement(state: &mut LockerState, map: ExtentMapId) -> Result<Option<ClusterTime>> {
    let Some(retired) = state.get(&RETIRED_MAPS.key(map))? else { return Ok(None) };
    if retired.keep_until > state.globals().now {
        return Ok(Some(retired.keep_until));
    }
    state.delete(RETIRED_MAPS.key(map));
    Ok(None)
}

/// One step of [`Job::DropExtentMap`]. It waits on if a read has asked to hold the map.
pub fn drop_map_step(
    state: &mut LockerState,
    map: ExtentMapId,
    charge: Option<Charge>,
) -> Result<Progress> {
    if let Some(until) = end_retirement(state, map)? {
        let held = charge.map(Charge::held_by_a_read);
        state.seam().schedule(until, &Job::DropExtentMap(map, held));
        return Ok(Progress::DONE);
    }
    let (extents, progress) = take_records(state, map)?;
    let mut released = Released::default();
    for (_, extent) in extents {
        released.add_extent(state, extent)?;
    }
    released.free_now(state);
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
        never_freed.forget(state);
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
