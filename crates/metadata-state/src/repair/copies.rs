//! Repair's changes to the list of disks that hold a piece.
//!
//! A disk is noted as one that may hold the piece before anything is sent to it, so a repair that
//! is cut short leaks nothing. Each change applies only to the record that the leader planned on.

use berth_types::Result;
use berth_types::id::DiskId;

use super::walk::Owner;
use crate::cluster::damage;
use crate::extent::extents;
use crate::extent::release::Released;
use crate::keyspace::{OBJECTS, SHARED_PIECES};
use crate::locker::{LockerState, State, objects};
use crate::record::Holding;
use crate::record::{Extent, Object, OwnedPiece, Piece, RepairOutcome, SharedPiece};

/// Notes the disks that each piece is about to be copied to. Gives each piece as it is now
/// recorded, or `None` for one that has changed or gone.
pub fn begin(
    state: &mut LockerState,
    repairs: Vec<(OwnedPiece, Vec<DiskId>)>,
) -> Result<Vec<Option<Piece>>> {
    let begin_one = |(owned, targets): (OwnedPiece, Vec<DiskId>)| {
        let mut piece = owned.piece.clone();
        for target in targets {
            piece.writable_until = piece.writable_until.max(state.globals().writes_end());
            if !piece.disks.contains(&target) && !piece.absent.contains(&target) {
                piece.absent.push(target);
            }
            if let Some((dropped, _)) = &mut piece.dropped {
                dropped.retain(|disk| *disk != target);
            }
        }
        Ok(replace_if_unchanged(state, &owned, &piece)?.then_some(piece))
    };
    repairs.into_iter().map(begin_one).collect()
}

/// Records the new copies, and frees those that are no longer wanted.
pub fn end(state: &mut State, outcomes: Vec<RepairOutcome>) -> Result<()> {
    let mut released = Released::default();
    for RepairOutcome { owned, copied, dropped } in outcomes {
        let mut piece = owned.piece.clone();
        for disks in [&mut piece.disks, &mut piece.absent] {
            disks.retain(|disk| !copied.contains(disk) && !dropped.contains(disk));
        }
        piece.disks.extend(&copied);
        if !dropped.is_empty() {
            let (disks, last_order_due) = piece.dropped.get_or_insert_default();
            disks.extend(&dropped);
            // A copy may be freed a second time, together with the other pieces of this command,
            // once none of them can be written. That is at the latest when all capabilities end.
            *last_order_due = state.globals().writes_end();
        }
        let is_replicated = !piece.disks.is_empty() && piece.shards.is_none();
        if !is_replicated || !replace_if_unchanged(state.lockers_mut(), &owned, &piece)? {
            continue;
        }
        let settled = copied.iter().chain(&dropped).map(|disk| (*disk, piece.id));
        damage::unmark(state.cluster_mut(), settled)?;
        if !dropped.is_empty() {
            released.add_copies(piece.only(dropped.into_iter().map(Holding::whole).collect()));
        }
    }
    released.free_after_reads(state.lockers_mut());
    Ok(())
}

/// Gives how many of the copies a record still counts on, and how many of those are now marked.
pub fn mark_damaged(
    state: &mut State,
    copies: impl IntoIterator<Item = (OwnedPiece, Holding)>,
) -> Result<(u64, u64)> {
    let mut counted_on = 0;
    let mut marked = 0;
    for (owned, holding) in copies {
        let Some(location) = locate(state.lockers(), &owned)? else { continue };
        if location.piece().holdings().any(|held| held == holding) {
            counted_on += 1;
            let id = holding.role.id_of(owned.piece.id);
            marked += u64::from(damage::mark(state.cluster_mut(), holding.disk, id)?);
        }
    }
    Ok((counted_on, marked))
}

/// Where a piece's disks are recorded.
pub(super) enum Location {
    Shared(SharedPiece),
    /// In its one or more extents.
    InMap(Owner, Vec<Extent>),
}

impl Location {
    fn piece(&self) -> &Piece {
        match self {
            Self::Shared(shared) => &shared.piece,
            Self::InMap(_, extents) => &extents[0].piece,
        }
    }
}

/// Finds a piece where it was, or where sharing has moved it since.
pub(super) fn locate(state: &LockerState, owned: &OwnedPiece) -> Result<Option<Location>> {
    if let Some(shared) = state.get(&SHARED_PIECES.key(owned.piece.id))? {
        return Ok(Some(Location::Shared(shared)));
    }
    let shared_map = owned.storage.map(|id| Owner::of_shared_map(state, id)).transpose()?;
    let owner = match shared_map.flatten() {
        Some(owner) => Some(owner),
        None => Owner::of_object(state, owned.locker, &owned.name)?,
    };
    let Some(owner) = owner else { return Ok(None) };
    let extents = extents::of_piece(state, &owner.map, owned.offset, &owned.piece)?;
    Ok((!extents.is_empty()).then_some(Location::InMap(owner, extents)))
}

/// Puts `new` in place of the piece, if its record is still as in `owned`. Says whether it did.
pub(super) fn replace_if_unchanged(
    state: &mut LockerState,
    owned: &OwnedPiece,
    new: &Piece,
) -> Result<bool> {
    let Some(location) = locate(state, owned)? else { return Ok(false) };
    let mut recorded = location.piece().clone();
    let row_group = recorded.row_group.take();
    if recorded != owned.piece {
        return Ok(false);
    }
    let new = Piece { row_group, ..new.clone() };
    match location {
        Location::Shared(shared) => {
            state.put(SHARED_PIECES.key(new.id), &SharedPiece { piece: new, ..shared });
        }
        Location::InMap(Owner { locker, name, mut map }, extents) => {
            extents::replace_piece(state, &mut map, extents, &new);
            if let Some(name) = name.filter(|_| map.inline.is_some()) {
                let object = state.referred(&OBJECTS.key(locker).bytes(&name))?;
                objects::save(state, locker, &name, &Object { extent_map: map, ..object });
            }
        }
    }
    Ok(true)
}
