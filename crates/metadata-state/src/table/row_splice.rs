//! Appends records to a table, or updates them, by putting new row groups in place of old ones.

use berth_protocol::metadata::change;
use berth_protocol::write::RowSplice;
use berth_types::error::require;
use berth_types::id::ChainId;
use berth_types::key::Permission;
use berth_types::limits::check_count;
use berth_types::object::ObjectInfo;
use berth_types::table::{SPLICE_MAX_GROUPS, has_functions};
use berth_types::{ErrorKind, Result};

use super::table_changed;
use crate::extent::release::Released;
use crate::extent::{extents, row_index};
use crate::function::chains;
use crate::history::{self, Effect};
use crate::locker::objects::{Needs, OldBytes};
use crate::locker::{LockerState, objects};
use crate::record::{Piece, RepairNote};
use crate::session::leases::{self, Committed};
use crate::session::sessions::Client;
use crate::share::duplicate;

/// An append may replace the table's last row groups, to gather small ones into larger. An update
/// replaces row groups anywhere with others of as many records.
pub fn splice(
    state: &mut LockerState,
    client: Client,
    change::SpliceRows { subject, splice, pieces }: change::SpliceRows,
) -> Result<ObjectInfo> {
    let RowSplice { table, replaces, updates } = splice;
    let needs = Needs::always(match replaces {
        Some(_) => &[Permission::Write],
        None => &[Permission::Write, Permission::Append],
    });
    let (mut locker, object) = objects::authorize(state, client.caller, &subject, needs)?;
    let object = object.filter(|object| object.extent_map.id == table);
    let mut object = object.ok_or_else(|| table_changed(&subject.name))?;
    let table_end = object.extent_map.rows().ok_or_else(|| table_changed(&subject.name))?;
    if pieces.is_empty() && replaces.is_none() {
        return Ok(object.info(subject.name));
    }
    check_count("row groups in one append or update", pieces.len(), SPLICE_MAX_GROUPS)?;
    if !chains::for_write(state, &locker, Some(&object))?.is_empty() {
        return Err(has_functions());
    }
    let Committed { mut pieces, needs_note } =
        leases::commit(state, client.session, locker.id, ChainId::NONE, &pieces)?;
    leases::check_encryption(&locker, &object, &pieces)?;
    require(pieces.iter().all(|piece| piece.rows() > 0), || "a row group is empty".into())?;

    // The row groups to replace must still be where the client saw them.
    let map = &object.extent_map;
    let (first_row, old_ids) = replaces.unwrap_or((table_end, Vec::new()));
    check_count("row groups to replace", old_ids.len(), SPLICE_MAX_GROUPS)?;
    let old = extents::overlapping(
        state,
        map,
        row_index::ending_in(first_row..table_end),
        old_ids.len(),
    )?;
    let old_end = old.last().map_or(table_end, |last| last.rows().end);
    let in_place = old.first().map_or(table_end, |first| first.rows().start) == first_row
        && old.iter().map(|extent| extent.piece.id).eq(old_ids);
    if !in_place || (!updates && old_end != table_end) {
        return Err(ErrorKind::Busy.because("other writers keep changing the same row groups"));
    }
    let new_end = first_row + pieces.iter().map(Piece::rows).sum::<u64>();
    require(if updates { new_end == old_end } else { new_end >= table_end }, || {
        "the new row groups do not hold the records that they replace".into()
    })?;

    if needs_note {
        let range = row_index::ending_in(first_row..new_end);
        state.seam().note_for_repair(&RepairNote::new(locker.id, &subject.name, range));
    }

    let bytes = old.iter().map(|extent| u64::from(extent.len)).sum();
    let effect = match updates {
        true => Effect::Overwrite { lost_bytes: bytes },
        false => Effect::Extend { moved_bytes: bytes },
    };
    let prepared = history::prepare(state, &mut locker, &subject.name, Some(&mut object), effect)?;
    duplicate::make_writable(state, locker.id, &subject.name, &mut object)?;
    let map = &mut object.extent_map;

    // Gathering changes no record, so it does not disturb the readers of earlier versions.
    let updated = if updates {
        locker.next_version()
    } else {
        old.iter().map(|extent| extent.piece.updated()).max().unwrap_or(0)
    };
    for row_group in pieces.iter_mut().flat_map(|piece| &mut piece.row_group) {
        row_group.updated = updated;
    }
    let used_before = map.used_bytes;
    extents::punch_hole(
        state,
        Released::charged_to(locker.id),
        map,
        row_index::ending_in(first_row..old_end),
        usize::MAX,
    )?;
    row_index::insert(state, map, first_row, pieces)?;
    locker.charge(used_before, map.used_bytes)?;
    object.size = map.used_bytes;
    object.digest = None;
    let old_bytes = if old.is_empty() { OldBytes::Kept } else { OldBytes::Rewritten };
    prepared.save(state, locker, &subject.name, object, old_bytes)
}
