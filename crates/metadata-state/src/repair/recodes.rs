//! Repair's changes to a piece that has shards, or is to get some.
//!
//! As for replicas, whatever is about to be written is first noted as something that its disk may
//! hold. Reads then move from one form of the piece to the other in a single command, and the old
//! form is freed only after that. So a piece is never weaker on the way than before or after.

use std::collections::BTreeSet;

use berth_types::Result;

use super::copies::replace_if_unchanged;
use crate::cluster::damage;
use crate::extent::release::Released;
use crate::locker::{LockerState, State};
use crate::record::{Holding, OwnedPiece, Piece, RecodeOutcome};

/// Notes what is about to be written of each piece. Gives each piece as it is now recorded, or
/// `None` for one that has changed or gone.
pub fn begin(
    state: &mut LockerState,
    recodes: Vec<(OwnedPiece, Vec<Holding>)>,
) -> Result<Vec<Option<Piece>>> {
    let begin_one = |(owned, targets): (OwnedPiece, Vec<Holding>)| {
        let mut piece = owned.piece.clone();
        let mut absent: Vec<_> = piece.absent_holdings().collect();
        for target in targets {
            piece.writable_until = piece.writable_until.max(state.globals().writes_end());
            piece.forget_dropped(target);
            if !absent.contains(&target) && piece.holdings().all(|held| held != target) {
                absent.push(target);
            }
        }
        piece.set_absent(absent);
        Ok(replace_if_unchanged(state, &owned, &piece)?.then_some(piece))
    };
    recodes.into_iter().map(begin_one).collect()
}

/// Records what each piece is read from now, and frees what is no longer wanted. Says for each
/// whether it did.
pub fn end(state: &mut State, outcomes: Vec<RecodeOutcome>) -> Result<Vec<bool>> {
    let mut released = Released::default();
    let mut recorded = Vec::new();
    for RecodeOutcome { owned, disks, shards, written, dropped } in outcomes {
        let old = &owned.piece;
        let mut piece = Piece { disks, shards, ..old.clone() };
        let counted: Vec<_> = piece.holdings().collect();
        let is_loose = |held: &Holding| !counted.contains(held) && !dropped.contains(held);
        piece.set_absent(old.possible_holdings().filter(is_loose).collect());
        for holding in &dropped {
            // As for a replica, it may be freed a second time, until all capabilities have ended.
            piece.note_dropped(*holding, state.globals().writes_end());
        }
        let is_recorded = may_follow(&owned, &piece, &written, &dropped)
            && replace_if_unchanged(state.lockers_mut(), &owned, &piece)?;
        recorded.push(is_recorded);
        if !is_recorded {
            continue;
        }
        let settled = written.iter().chain(&dropped);
        let settled = settled.map(|held| (held.disk, held.role.id_of(piece.id)));
        damage::unmark(state.cluster_mut(), settled)?;
        if !dropped.is_empty() {
            released.add_copies(piece.only(dropped));
        }
    }
    released.free_after_reads(state.lockers_mut());
    Ok(recorded)
}

/// Whether a piece may go from its record in `owned` to `new`, whatever the leader has planned.
fn may_follow(owned: &OwnedPiece, new: &Piece, written: &[Holding], dropped: &[Holding]) -> bool {
    let old = &owned.piece;
    let counted: Vec<_> = new.holdings().collect();
    let was_noted = |holding: &Holding| old.possible_holdings().any(|held| held == *holding);
    let is_there = |holding: &Holding| {
        old.holdings().any(|held| held == *holding)
            || (written.contains(holding) && was_noted(holding))
    };
    let disks: BTreeSet<_> = counted.iter().map(|holding| holding.disk).collect();
    let is_well_formed = new.shards.as_ref().is_none_or(|shards| {
        let count = usize::from(shards.scheme.shards());
        new.disks.is_empty()
            && owned.is_row_group.is_none()
            && shards.crcs.len() == count
            && shards.disks.len() == count
    });
    // A new scheme takes the place of the old one only when it has all its shards.
    let is_whole = new.scheme().is_none_or(|scheme| counted.len() == usize::from(scheme.shards()));
    let may_drop = new.scheme() == old.scheme() || is_whole || dropped.is_empty();
    is_well_formed
        && may_drop
        && counted.len() >= new.needed()
        && disks.len() == counted.len()
        && counted.iter().all(is_there)
        && dropped.iter().all(|holding| was_noted(holding) && !counted.contains(holding))
}
