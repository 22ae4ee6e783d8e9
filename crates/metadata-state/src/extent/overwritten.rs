//! Keeps the extents that writes at an offset and truncations replace, for the reads under way.
//!
//! From format version 2, each such change leaves an [`Overwrite`] for as long as its old pieces
//! wait to be freed. A read of an earlier version undoes those changes on each page that it finds.
//! It also takes an [`OverwriteHold`], which puts off the end of those records and of the pieces.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use berth_protocol::read::ONE_FETCH_MAX_BYTES;
use berth_types::Result;
use berth_types::id::ExtentMapId;
use berth_types::id::{ClusterTime, LockerId};
use berth_types::object::ReadPoint;
use berth_types::version::FormatVersion;

use super::extents;
use crate::keyspace::SHARED_PIECES;
use crate::keyspace::{Key, OVERWRITE_HOLDS, OVERWRITES, OfLockers};
use crate::locker::LockerState;
use crate::record::ExtentMap;
use crate::record::{Extent, Job, MapVersion, Object, Overwrite, OverwriteHold};

/// A change that replaces more extents than this leaves no record.
const CHANGE_EXTENTS_MAX: usize = 256;
/// A read undoes at most so many changes, with so many extents in all. That bounds the leader's
/// work for a page, and what one read keeps of an object that is written all the time.
const UNDONE_CHANGES_MAX: usize = 1024;
const UNDONE_EXTENTS_MAX: usize = 4096;
const CHANGES_PER_SCAN: usize = 16;

/// A record's key has the version that its change made.
fn record_key(MapVersion { map, version }: MapVersion) -> Key<OfLockers, Overwrite> {
    OVERWRITES.key(map).number(version)
}

fn hold_key(MapVersion { map, version }: MapVersion) -> Key<OfLockers, OverwriteHold> {
    OVERWRITE_HOLDS.key(map).number(version)
}

/// Whether a read of this object or of an earlier version may still need the leader to find bytes.
/// A read of a small object fetches all of it at once, so changes to one keep nothing.
pub fn may_have_long_reads(state: &LockerState, object: &Object) -> Result<bool> {
    if state.globals().format_version == FormatVersion::FIRST {
        return Ok(false);
    }
    let last = MapVersion { map: object.extent_map.id, version: object.rewritten };
    Ok(object.size > ONE_FETCH_MAX_BYTES
        || object.extent_map.inline.is_none()
        || state.get(&record_key(last))?.is_some())
}

/// The record for a change that is about to replace `range`, if one is to be kept.
pub fn prepare(
    state: &LockerState,
    locker: LockerId,
    object: &Object,
    range: Range<u64>,
) -> Result<Option<Overwrite>> {
    let range = range.start..range.end.min(object.size);
    if range.is_empty() || !may_have_long_reads(state, object)? {
        return Ok(None);
    }
    let old =
        extents::overlapping(state, &object.extent_map, range.clone(), CHANGE_EXTENTS_MAX + 1)?;
    Ok((old.len() <= CHANGE_EXTENTS_MAX).then(|| Overwrite {
        locker,
        previous: object.rewritten,
        keep_until: state.globals().reads_end(),
        extents: old.iter().filter_map(|extent| extent.within(range.clone())).collect(),
        range,
    }))
}

/// Saves the record of the change that has made this version.
pub fn keep(state: &mut LockerState, made: MapVersion, overwrite: &Overwrite) {
    state.put(record_key(made), overwrite);
    state.seam().schedule(overwrite.keep_until, &Job::ForgetOverwrite(made));
}

/// The changes that a read has to undo, oldest first.
pub struct Undo {
    changes: Vec<Overwrite>,
    /// The hold that the read must take before it gets a capability, if it must.
    pub missing_hold: Option<MapVersion>,
}

/// The changes since `point`, in a map whose last made the version `rewritten`. It is `None` if
/// any of them is no longer kept, or if they are too many.
pub fn since(state: &LockerState, point: ReadPoint, rewritten: u64) -> Result<Option<Undo>> {
    if rewritten <= point.version {
        return Ok(Some(Undo { changes: Vec::new(), missing_hold: None }));
    }
    let Some(changes) = linked_changes(state, point, rewritten)? else { return Ok(None) };
    let Some(first) = changes.first() else { return Ok(None) };
    // All reads that undo the same changes share one hold.
    let held = MapVersion { map: point.extent_map, version: first.previous };
    let hold = state.get(&hold_key(held))?;
    // A hold that began too late may have let a piece go.
    let held_since = hold.as_ref().map_or(state.globals().now, |hold| hold.since);
    if held_since >= first.keep_until {
        return Ok(None);
    }
    let lasts = hold.is_some_and(|hold| hold.keep_until >= state.globals().reads_end());
    Ok(Some(Undo { changes, missing_hold: (!lasts).then_some(held) }))
}

fn linked_changes(
    state: &LockerState,
    point: ReadPoint,
    rewritten: u64,
) -> Result<Option<Vec<Overwrite>>> {
    let mut changes = Vec::new();
    let mut extent_count = 0;
    let mut reached = point.version;
    while reached < rewritten {
        let from = (reached + 1).to_be_bytes();
        let page = state.scan(&OVERWRITES.key(point.extent_map), &from, CHANGES_PER_SCAN)?;
        if page.is_empty() {
            return Ok(None);
        }
        for (made, change) in page {
            extent_count += change.extents.len();
            let follows_a_gap = change.previous > reached;
            let is_too_much =
                changes.len() == UNDONE_CHANGES_MAX || extent_count > UNDONE_EXTENTS_MAX;
            if follows_a_gap || is_too_much {
                return Ok(None);
            }
            reached = made.number();
            changes.push(change);
        }
    }
    Ok(Some(changes))
}

impl Undo {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// Turns the extents that `range` of `map` has at present into those that it had before the
    /// changes.
    pub fn apply(
        self,
        state: &LockerState,
        map: &ExtentMap,
        extents: Vec<Extent>,
        range: Range<u64>,
    ) -> Result<Vec<Extent>> {
        let mut extents = self.put_back(extents, range);
        if !self.is_empty() {
            self.follow_moves(state, map, &mut extents)?;
        }
        Ok(extents)
    }

    /// Gives each extent the latest record of its piece. A piece of which only a part was
    /// overwritten has lived on, and repair may have moved or coded it since.
    fn follow_moves(
        &self,
        state: &LockerState,
        map: &ExtentMap,
        extents: &mut [Extent],
    ) -> Result<()> {
        let is_part = |extent: &Extent| !extent.piece.is_shared() && extent.len < extent.piece.len;
        let spans = extents
            .iter()
            .filter(|extent| is_part(extent))
            .map(|extent| extent.piece_start()..extent.piece_start() + u64::from(extent.piece.len));
        let Some(span) = spans.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)) else {
            return Ok(());
        };
        let present = extents::overlapping(state, map, span, UNDONE_EXTENTS_MAX)?;
        let oldest_first = self.changes.iter().flat_map(|change| &change.extents).chain(&present);
        let latest: BTreeMap<_, _> = oldest_first.map(|it| (it.piece.id, &it.piece)).collect();
        let mut shared = BTreeMap::new();
        for extent in extents.iter_mut().filter(|extent| is_part(extent)) {
            let id = extent.piece.id;
            if let Entry::Vacant(entry) = shared.entry(id) {
                entry.insert(state.get(&SHARED_PIECES.key(id))?.map(|shared| shared.piece));
            }
            if let Some(piece) = shared[&id].as_ref().or(latest.get(&id).copied()) {
                extent.piece = piece.clone();
            }
        }
        Ok(())
    }

    fn put_back(&self, mut extents: Vec<Extent>, range: Range<u64>) -> Vec<Extent> {
        for change in self.changes.iter().rev() {
            let undone = change.range.start.max(range.start)..change.range.end.min(range.end);
            if undone.is_empty() {
                continue;
            }
            let first = extents.partition_point(|extent| extent.end() <= undone.start);
            let last = extents.partition_point(|extent| extent.offset < undone.end);
            let met = &extents[first..last];
            let before = met.first().and_then(|extent| extent.within(0..undone.start));
            let after = met.last().and_then(|extent| extent.within(undone.end..u64::MAX));
            let old = change.extents.iter().filter_map(|extent| extent.within(undone.clone()));
            extents.splice(first..last, before.into_iter().chain(old).chain(after));
        }
        extents
    }
}

/// Whether a read may have an old record of a piece in `extents`, and so need these to find where
/// that piece is now.
pub fn may_follow_any(state: &LockerState, map: ExtentMapId, extents: &[Extent]) -> Result<bool> {
    let parts = extents.iter().filter(|extent| extent.len < extent.piece.len);
    let last_due = parts.filter_map(|extent| extent.piece.last_drop_due()).max();
    let Some(due) = last_due.filter(|_| state.globals().can_code()) else { return Ok(false) };
    Ok(due > state.globals().now || !state.scan(&OVERWRITE_HOLDS.key(map), &[], 1)?.is_empty())
}

/// Takes a hold, or extends it, for the life of two read capabilities.
pub fn hold(state: &mut LockerState, locker: LockerId, held: MapVersion) -> Result<()> {
    let now = state.globals().now;
    let keep_until = state.globals().reads_end().plus_ms(state.globals().read_ms);
    let old = state.get(&hold_key(held))?;
    if old.is_none() {
        state.seam().schedule(keep_until, &Job::EndOverwriteHold(held));
    }
    let since = old.map_or(now, |old| old.since);
    state.put(hold_key(held), &OverwriteHold { locker, since, keep_until });
    Ok(())
}

/// When to look again at something that was last in use at `last_used`, if a read holds it.
pub fn held_until(state: &LockerState, last_used: MapVersion) -> Result<Option<ClusterTime>> {
    let oldest = state.scan(&OVERWRITE_HOLDS.key(last_used.map), &[], 1)?.pop();
    let oldest = oldest.filter(|(version, _)| version.number() <= last_used.version);
    Ok(oldest.map(|(_, hold)| hold.keep_until.max(state.globals().now.plus_ms(1))))
}

/// Does [`Job::ForgetOverwrite`].
pub fn forget(state: &mut LockerState, made: MapVersion) -> Result<()> {
    match held_until(state, MapVersion { version: made.version - 1, ..made })? {
        Some(due) => _ = state.seam().schedule(due, &Job::ForgetOverwrite(made)),
        None => state.delete(record_key(made)),
    }
    Ok(())
}

/// Does [`Job::EndOverwriteHold`].
pub fn end_hold(state: &mut LockerState, held: MapVersion) -> Result<()> {
    let now = state.globals().now;
    match state.get(&hold_key(held))?.filter(|hold| hold.keep_until > now) {
        Some(hold) => _ = state.seam().schedule(hold.keep_until, &Job::EndOverwriteHold(held)),
        None => state.delete(hold_key(held)),
    }
    Ok(())
}
