//! Finds an object, and the extents that a read of it needs.

use std::ops::Range;

use berth_protocol::metadata::query;
use berth_types::function::{Step, Trigger};
use berth_types::id::{ExtentMapId, LockerId};
use berth_types::key::Permission;
use berth_types::object::{ObjectInfo, ReadPoint};
use berth_types::s3::Labels;
use berth_types::{ErrorKind, Result};

use crate::cluster::access::{Caller, MAY_LOOK};
use crate::extent::shared;
use crate::extent::{extents, overwritten, retired, row_index};
use crate::function::attachments;
use crate::locker::LockerState;
use crate::locker::view::View;
use crate::record::{Action, Extent, ExtentMap, Locker, MapVersion};

const PAGE_EXTENTS: usize = 256;

/// The outcome of looking for extents.
pub enum Lookup<T> {
    Found(T),
    /// The read needs pieces that would be freed before a new capability ended. The leader commits
    /// this hold, and asks again.
    Hold(Hold),
}

/// What a read has to keep from being freed.
pub enum Hold {
    Retired(ExtentMapId),
    Overwritten(LockerId, MapVersion),
}

impl From<Hold> for Action {
    fn from(hold: Hold) -> Self {
        match hold {
            Hold::Retired(map) => Self::Hold(map),
            Hold::Overwritten(locker, held) => Self::HoldOverwritten(locker, held),
        }
    }
}

/// One page of a read.
pub struct FoundExtents {
    pub locker: Locker,
    /// The object, its labels and its filters are given only at the start of a read.
    pub info: Option<ObjectInfo>,
    pub labels: Option<Labels>,
    /// The filters that are attached on read, or why they cannot run.
    pub filters: Result<Vec<Step>>,
    /// Names this version of the object, for the read's later pages.
    pub point: ReadPoint,
    /// Cut to the range.
    pub extents: Vec<Extent>,
    /// The page covers the range up to here.
    pub end: u64,
}

pub fn stat(
    state: &LockerState,
    caller: &Caller,
    query::Stat { locker, name }: query::Stat,
) -> Result<ObjectInfo> {
    let view = View::authorize(state, &caller.under(&name), &locker, MAY_LOOK)?;
    let object = view.existing_object(state, &name)?;
    Ok(view.info(name, &object))
}

/// The first page of a range, in the object as it is, or as it was at the request's `resume`.
pub fn locate(
    state: &LockerState,
    caller: &Caller,
    request: &query::Locate,
) -> Result<Lookup<FoundExtents>> {
    let view =
        View::authorize(state, &caller.under(&request.name), &request.locker, &[Permission::Read])?;
    match request.resume {
        None => start(state, view, &request.name, request.range.clone()).map(Lookup::Found),
        Some(point) => resume(state, view, &request.name, request.range.clone(), point),
    }
}

fn start(state: &LockerState, view: View, name: &str, range: Range<u64>) -> Result<FoundExtents> {
    let object = view.existing_object(state, name)?;
    let info = view.info_for_read(name, &object);
    let locker = view.locker;
    let (mut extents, end) =
        page(state, &object.extent_map, range.start..range.end.min(object.size))?;
    shared::resolve(state, &mut extents)?;
    Ok(FoundExtents {
        info: Some(info),
        filters: attachments::triggered(state, &locker, Some(&object), Trigger::Read),
        point: ReadPoint { extent_map: object.extent_map.id, version: object.version },
        labels: object.labels,
        locker,
        extents,
        end,
    })
}

/// A read goes on in the extent map that it began in, even if the object has been replaced since.
/// It fails if bytes in that map have been rewritten, and the old ones are no longer kept.
fn resume(
    state: &LockerState,
    view: View,
    name: &str,
    mut range: Range<u64>,
    point: ReadPoint,
) -> Result<Lookup<FoundExtents>> {
    let changed = || {
        ErrorKind::Changed
            .because(format!("object {name:?} changed while it was being read: read it again"))
    };
    let object = view.resumed_object(state, name, point)?;
    let locker = view.locker;
    let undo_since = |rewritten| overwritten::since(state, point, rewritten)?.ok_or_else(changed);
    let (map, undo) = match object {
        Some(object) => {
            let undo = undo_since(object.rewritten)?;
            // An earlier version may have been longer.
            if undo.is_empty() {
                range.end = range.end.min(object.size);
            }
            (object.extent_map, undo)
        }
        None => {
            let old =
                retired::find(state, locker.id, name, point.extent_map)?.ok_or_else(changed)?;
            let undo = undo_since(old.rewritten)?;
            if retired::needs_holding(state, &old) {
                return Ok(Lookup::Hold(Hold::Retired(point.extent_map)));
            }
            (old.into_map(point.extent_map), undo)
        }
    };
    if let Some(held) = undo.missing_hold {
        return Ok(Lookup::Hold(Hold::Overwritten(locker.id, held)));
    }
    let (extents, mut end) = page(state, &map, range.clone())?;
    let mut extents = undo.apply(state, &map, extents, range.start..end)?;
    if let Some(left_out) = extents.get(PAGE_EXTENTS) {
        end = left_out.offset;
        extents.truncate(PAGE_EXTENTS);
    }
    shared::resolve(state, &mut extents)?;
    let filters = Ok(Vec::new());
    Ok(Lookup::Found(FoundExtents {
        locker,
        info: None,
        labels: None,
        filters,
        point,
        extents,
        end,
    }))
}

/// The first extents in `range`, cut to it, and where the part of the range that they cover ends.
fn page(state: &LockerState, map: &ExtentMap, range: Range<u64>) -> Result<(Vec<Extent>, u64)> {
    let (extents, end) = if map.row_index.is_some() {
        row_index::by_bytes(state, map, range.clone(), PAGE_EXTENTS)?
    } else {
        let extents = extents::overlapping(state, map, range.clone(), PAGE_EXTENTS)?;
        let end = extents.get(PAGE_EXTENTS - 1).map_or(range.end, Extent::end);
        (extents, end.min(range.end))
    };
    Ok((extents.iter().filter_map(|extent| extent.within(range.clone())).collect(), end))
}
