//! Repair's changes to the list of disks that hold a piece.
//!
//! A disk is noted as one that may hold the piece before anything is sent to it, so a repair that
//! is cut short leaks nothing. Each change applies only to the record that the leader planned on.

use berth_types::Result;
use berth_types::id::DiskId;

use crate::cluster::damage;
use crate::extent::extents;
use crate::extent::release::Released;
use crate::keyspace::{EXTENTS, OBJECTS};
use crate::locker::{LockerState, State, objects};
use crate::record::{Extent, Object, OwnedPiece, Piece, RepairOutcome};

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
        if piece.disks.is_empty() || !replace_if_unchanged(state.lockers_mut(), &owned, &piece)? {
            continue;
        }
        let settled = copied.iter().chain(&dropped).map(|disk| (*disk, piece.id));
        damage::unmark(state.cluster_mut(), settled)?;
        if !dropped.is_empty() {
            released.add_copies(Piece { disks: dropped, absent: Vec::new(), ..piece });
        }
    }
    released.free_after_reads(state.lockers_mut());
    Ok(())
}

/// Gives how many of the copies a record still counts on, and how many of those are now marked.
pub fn mark_damaged(state: &mut State, copies: Vec<(OwnedPiece, DiskId)>) -> Result<(u64, u64)> {
    let mut counted_on = 0;
    let mut marked = 0;
    for (owned, disk) in copies {
        let Some((_, extents)) = find_owner(state.lockers(), &owned)? else { continue };
        if extents[0].piece.disks.contains(&disk) {
            counted_on += 1;
            marked += u64::from(damage::mark(state.cluster_mut(), disk, owned.piece.id)?);
        }
    }
    Ok((counted_on, marked))
}

/// The piece's object, and its one or more extents in the piece, if it still has any.
pub(super) fn find_owner(
    state: &LockerState,
    owned: &OwnedPiece,
) -> Result<Option<(Object, Vec<Extent>)>> {
    let Some(object) = state.get(&OBJECTS.key(owned.locker).bytes(&owned.name))? else {
        return Ok(None);
    };
    let range = owned.offset..owned.offset + u64::from(owned.piece.len);
    let mut extents = extents::overlapping(state, &object.extent_map, range, usize::MAX)?;
    extents.retain(|extent| extent.piece.id == owned.piece.id);
    Ok((!extents.is_empty()).then_some((object, extents)))
}

/// Puts `new` in place of the piece in each of its extents, if its record is still as in `owned`.
/// Says whether it did.
fn replace_if_unchanged(state: &mut LockerState, owned: &OwnedPiece, new: &Piece) -> Result<bool> {
    let Some((mut object, extents)) = find_owner(state, owned)? else { return Ok(false) };
    let mut recorded = extents[0].piece.clone();
    let row_group = recorded.row_group.take();
    if recorded != owned.piece {
        return Ok(false);
    }
    let new = Piece { row_group, ..new.clone() };
    if let Some(inline) = &mut object.extent_map.inline {
        for extent in inline.iter_mut().filter(|extent| extent.piece.id == new.id) {
            extent.piece = new.clone();
        }
        objects::save(state, owned.locker, &owned.name, &object);
    } else {
        for extent in extents {
            let key = EXTENTS.key(object.extent_map.id).number(extent.end());
            state.put(key, &Extent { piece: new.clone(), ..extent });
        }
    }
    Ok(true)
}
