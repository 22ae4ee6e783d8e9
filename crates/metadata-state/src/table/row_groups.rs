//! Finds the row groups that hold a range of records, or a table's last ones.

use berth_protocol::metadata::query;
use berth_protocol::read::Wanted;
use berth_types::key::Permission;
use berth_types::object::{ObjectInfo, ReadPoint};
use berth_types::table::Schema;
use berth_types::{ErrorKind, Result};

use super::table_changed;
use crate::cluster::access::Caller;
use crate::extent::shared;
use crate::extent::{extents, retired, row_index};
use crate::locker::LockerState;
use crate::locker::view::View;
use crate::object::read::{Hold, Lookup};
use crate::record::{Extent, ExtentMap, Locker, ObjectKind};

const PAGE_ROW_GROUPS: usize = 256;
const PAGE_DESCRIBED_BYTES: usize = 256 << 10;
const TAIL_ROW_GROUPS: usize = 24;

/// One page of row groups.
pub struct FoundRowGroups {
    pub locker: Locker,
    /// Given only when the table is opened.
    pub table: Option<(ObjectInfo, Schema)>,
    /// Names this version of the table, for later pages.
    pub point: ReadPoint,
    pub extents: Vec<Extent>,
}

/// The first page of those wanted, in the table as it is, or as it was at the request's `resume`.
pub fn locate(
    state: &LockerState,
    caller: &Caller,
    request: &query::RowGroups,
) -> Result<Lookup<FoundRowGroups>> {
    let query::RowGroups { locker, name, wanted, resume } = request;
    // A key that may only append still needs the schema.
    let any_of: &[_] = match wanted {
        Wanted::Rows(rows) if rows.is_empty() => {
            &[Permission::Read, Permission::Write, Permission::Append]
        }
        _ => &[Permission::Read],
    };
    let view = View::authorize(state, &caller.under(name), locker, any_of)?;
    let object = match *resume {
        Some(point) => view.resumed_object(state, name, point)?,
        None => view.find_object(state, name)?,
    };
    let (table, point, map) = match (object, *resume) {
        (None, None) => return Err(view.object_not_found(name)),
        (Some(object), None) => {
            let info = object.info(name);
            let ObjectKind::Table(schema) = object.kind else {
                let message = format!("{name:?} is a plain object, not a table");
                return Err(ErrorKind::Invalid.because(message));
            };
            let point = ReadPoint { extent_map: object.extent_map.id, version: object.version };
            (Some((info, *schema)), point, object.extent_map)
        }
        (Some(object), Some(point)) => (None, point, object.extent_map),
        (None, Some(point)) => {
            let old = retired::find(state, view.locker.id, name, point.extent_map)?;
            let old = old.ok_or_else(|| table_changed(name))?;
            if retired::needs_holding(state, &old) {
                return Ok(Lookup::Hold(Hold::Retired(point.extent_map)));
            }
            (None, point, old.into_map(point.extent_map))
        }
    };
    if map.row_index.is_none() {
        return Err(table_changed(name));
    }
    let mut extents = page(state, &map, wanted)?;
    // The page ends before any row group that has been updated since the table was opened.
    match extents.iter().position(|extent| extent.piece.updated() > point.version) {
        Some(0) => return Err(table_changed(name)),
        Some(newer) => extents.truncate(newer),
        None => {}
    }
    shared::resolve(state, &mut extents)?;
    Ok(Lookup::Found(FoundRowGroups { locker: view.locker, table, point, extents }))
}

fn page(state: &LockerState, table: &ExtentMap, wanted: &Wanted) -> Result<Vec<Extent>> {
    let mut described = 0;
    let mut has_room = |extent: &Extent| {
        described +=
            extent.piece.row_group.as_ref().map_or(0, |row_group| row_group.described_bytes());
        described <= PAGE_DESCRIBED_BYTES
    };
    let Wanted::Rows(rows) = wanted else {
        let mut tail = row_index::tail(state, table, TAIL_ROW_GROUPS)?;
        let kept = tail.iter().rev().take_while(|extent| has_room(extent)).count();
        return Ok(tail.split_off(tail.len() - kept));
    };
    let mut found = Vec::new();
    let mut next_row = rows.start;
    while next_row < rows.end && found.len() < PAGE_ROW_GROUPS {
        let stride = found.len().clamp(1, 32);
        let more =
            extents::overlapping(state, table, row_index::ending_in(next_row..u64::MAX), stride)?;
        next_row = more.last().map_or(rows.end, |last| last.rows().end);
        for extent in more {
            if extent.rows().start >= rows.end || !has_room(&extent) {
                return Ok(found);
            }
            found.push(extent);
        }
    }
    Ok(found)
}
