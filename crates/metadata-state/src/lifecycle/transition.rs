//! Gives an object another storage class, and marks its pieces with that class's tier. Repair then
//! moves them, and keeps them there.
//!
//! A piece or a map that is shared is marked only once every holder has had a transition, so that
//! no rule slows an object that it does not apply to. Until then each holder leaves its consent in
//! the shared record. A holder that goes takes all consents along, and the next pass renews them.

use berth_types::Result;
use berth_types::lifecycle::StorageClass;
use berth_types::locker::Tier;
use berth_types::s3::STORAGE_CLASS;

use super::rules;
use crate::extent::extents;
use crate::keyspace::{OBJECTS, SHARED_MAPS, SHARED_PIECES};
use crate::locker::{LockerState, objects, old_versions};
use crate::record::{
    Consents, Extent, ExtentMap, LifecycleTally, Locker, Marking, Object, Piece, Position,
    RepairNote, Shared, Transitioned,
};

/// The most extents of one object that a step looks at.
const STEP_EXTENTS: usize = 256;
/// A step ends once it has given repair this much to move. Notes of writes wait behind that.
const STEP_MOVING_BYTES: u64 = 128 << 20;
/// What has more holders than this stays where it is.
const CONSENTS_MAX: u64 = 256;

pub(super) fn is_step_full(state: &LockerState, tally: &LifecycleTally) -> bool {
    state.budget().is_spent() || tally.moving_bytes >= STEP_MOVING_BYTES
}

/// Takes the object or version at `position` towards `class`. Says whether this pass is done with
/// it, or needs another step.
///
/// Nothing is kept for versions or snapshots, as a copy would hold the pieces where they are.
pub(super) fn advance(
    state: &mut LockerState,
    locker: &Locker,
    position: &Position,
    class: StorageClass,
    tally: &mut LifecycleTally,
) -> Result<bool> {
    let name = position.name();
    let mut mover = Mover { locker, name, tally };
    match position {
        Position::Object(_) => {
            let mut object = state.referred(&OBJECTS.key(locker.id).bytes(name))?;
            let is_done = mover.advance(state, &mut object, class)?;
            objects::save(state, locker.id, name, &object);
            Ok(is_done)
        }
        Position::Version(_, sequence) => {
            let key = old_versions::key(locker.id, name, *sequence);
            let mut version = state.referred(&key)?;
            let Some(object) = &mut version.object else { return Ok(true) };
            let is_done = mover.advance(state, object, class)?;
            state.put(key, &version);
            Ok(is_done)
        }
        Position::Upload(..) => Ok(true),
    }
}

struct Mover<'a> {
    locker: &'a Locker,
    name: &'a str,
    tally: &'a mut LifecycleTally,
}

impl Mover<'_> {
    /// The caller saves `object`.
    fn advance(
        &mut self,
        state: &mut LockerState,
        object: &mut Object,
        class: StorageClass,
    ) -> Result<bool> {
        let headers = &mut object.labels.get_or_insert_default().headers;
        let label = (STORAGE_CLASS.to_owned(), class.to_string());
        if !headers.contains(&label) {
            headers.retain(|(name, _)| name != STORAGE_CLASS);
            headers.push(label);
            self.tally.transitions += 1;
        }
        let tier = rules::tier_for(self.locker, class);
        let so_far = object.transitioned.filter(|earlier| earlier.tier == tier);
        let so_far = so_far.map_or(Marking::Pending, |earlier| earlier.marking);
        let marking = self.mark_next(state, &mut object.extent_map, tier, so_far)?;
        object.transitioned = Some(Transitioned { tier, marking });
        Ok(!matches!(marking, Marking::UpTo { .. }))
    }

    /// Marks the next pieces of `map`, and says how far that has come.
    fn mark_next(
        &mut self,
        state: &mut LockerState,
        map: &mut ExtentMap,
        wanted: Tier,
        so_far: Marking,
    ) -> Result<Marking> {
        let (start, mut has_left_any) = match so_far {
            Marking::Pending => (0, false),
            Marking::UpTo { offset, has_left_any } => (offset, has_left_any),
            Marking::Done => return Ok(Marking::Done),
        };
        let mut note = RepairNote::whole(self.locker.id, self.name);
        let mut tier = wanted;
        if map.is_shared() {
            let key = SHARED_MAPS.key(map.storage_id());
            let mut shared = state.referred(&key)?;
            let agreed = consent(&mut shared.consents, shared.references, map.id.0, wanted);
            state.put(key, &shared);
            let Some(agreed) = agreed else { return Ok(Marking::Pending) };
            tier = agreed;
            has_left_any |= agreed < wanted;
            note = RepairNote::of_shared(shared.home, Shared::Map(map.storage_id()));
        }

        let page = extents::overlapping(state, map, start..u64::MAX, STEP_EXTENTS)?;
        let mut has_more = page.len() == STEP_EXTENTS;
        let mut offset = start;
        let mut has_marked_private = false;
        for extent in &page {
            if offset > start && is_step_full(state, self.tally) {
                has_more = true;
                break;
            }
            if extent.piece.is_shared() {
                has_left_any |= !self.mark_shared(state, &extent.piece, tier)?;
            } else {
                has_marked_private |= self.mark_private(state, map, extent, tier)?;
            }
            offset = extent.end();
        }
        if has_marked_private {
            state.seam().note_for_repair(&RepairNote { range: start..offset, ..note });
        }
        Ok(match (has_more, has_left_any) {
            (true, _) => Marking::UpTo { offset, has_left_any },
            (false, true) => Marking::Pending,
            (false, false) => Marking::Done,
        })
    }

    /// Says whether the piece had yet to be marked.
    fn mark_private(
        &mut self,
        state: &mut LockerState,
        map: &mut ExtentMap,
        extent: &Extent,
        tier: Tier,
    ) -> Result<bool> {
        if extent.piece.tier >= Some(tier) {
            return Ok(false);
        }
        let all = match extent.len == extent.piece.len {
            true => vec![extent.clone()],
            false => extents::of_piece(state, map, extent.piece_start(), &extent.piece)?,
        };
        // An earlier extent of the same piece may have marked it since `extent` was read.
        if all.iter().any(|extent| extent.piece.tier >= Some(tier)) {
            return Ok(false);
        }
        extents::replace_piece(
            state,
            map,
            all,
            &Piece { tier: Some(tier), ..extent.piece.clone() },
        );
        self.tally.moving_bytes += u64::from(extent.piece.stored().len);
        Ok(true)
    }

    /// Says whether the piece is now marked with `tier`, or with a slower one.
    fn mark_shared(&mut self, state: &mut LockerState, held: &Piece, tier: Tier) -> Result<bool> {
        let key = SHARED_PIECES.key(held.id);
        let mut shared = state.referred(&key)?;
        if shared.piece.tier >= Some(tier) {
            return Ok(true);
        }
        let holder = held.reference.unwrap_or_default();
        let agreed = consent(&mut shared.consents, shared.references, holder, tier);
        if agreed > shared.piece.tier {
            shared.piece.tier = agreed;
            state
                .seam()
                .note_for_repair(&RepairNote::of_shared(shared.home, Shared::Piece(held.id)));
            self.tally.moving_bytes += u64::from(held.stored().len);
        }
        state.put(key, &shared);
        Ok(agreed == Some(tier))
    }
}

/// Adds one holder's consent. Once all have given theirs, it gives the fastest tier among them.
fn consent(consents: &mut Option<Consents>, holders: u64, holder: u64, tier: Tier) -> Option<Tier> {
    match holders {
        1 => return Some(tier),
        2..=CONSENTS_MAX => {}
        _ => return None,
    }
    let consents = consents.get_or_insert_default();
    consents.retain(|(other, _)| *other != holder);
    consents.push((holder, tier));
    consents.iter().map(|(_, tier)| *tier).min().filter(|_| consents.len() as u64 == holders)
}
