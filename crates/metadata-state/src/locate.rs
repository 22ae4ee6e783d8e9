//! Finds the extents of a read, and keeps a replaced object's for the reads that are under way.

use std::ops::Range;

use berth_types::function::{Step, Trigger};
use berth_types::id::{ClusterTime, ExtentMapId, LockerId};
use berth_types::key::Permission;
use berth_types::object::{ObjectInfo, ReadPoint};
use berth_types::s3::Labels;
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::Caller;
use super::extents::{Extent, Layout};
use super::shelves::Shelf;
use super::{Locker, State, table};

const PAGE_EXTENTS: usize = 256;

/// The paged layout of an object that has been replaced or deleted.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Retired {
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub rewritten: u64,
    /// Its pieces are freed then.
    #[n(2)] pub keep_until: ClusterTime,
    #[n(3)] pub shelves: Option<Vec<Shelf>>,
}

impl Retired {
    pub fn layout(self, id: ExtentMapId) -> Layout {
        Layout { id, used_bytes: 0, inline: None, shelves: self.shelves }
    }
}

pub enum Lookup {
    Found(Box<Found>),
    /// The layout would be freed before a new capability ended: hold it, and ask again.
    Hold(ExtentMapId),
}

pub struct Found {
    pub locker: Locker,
    pub info: Option<ObjectInfo>,
    pub labels: Option<Labels>,
    pub point: ReadPoint,
    /// Cut to the range.
    pub extents: Vec<Extent>,
    pub end: u64,
    /// The filters that are attached, or why they cannot run. None when a read resumes.
    pub filters: Result<Vec<Step>>,
}

impl State<'_> {
    pub fn locate(
        &self,
        caller: &Caller,
        locker: &str,
        name: &str,
        mut range: Range<u64>,
        resume: Option<ReadPoint>,
    ) -> Result<Lookup> {
        let locker = self.enter(caller, locker, &[Permission::Read])?;
        let changed = || {
            ErrorKind::Changed
                .because(format!("object {name:?} changed while it was being read: read it again"))
        };
        let object = match resume {
            None => Some(self.existing(&locker, name)?),
            Some(point) => {
                self.object(&locker, name)?.filter(|now| now.layout.id == point.extent_map)
            }
        };
        let filters = match resume {
            None => self.triggered(&locker, object.as_ref(), Trigger::Read),
            Some(_) => Ok(Vec::new()),
        };
        let labels =
            object.as_ref().filter(|_| resume.is_none()).and_then(|object| object.labels.clone());
        let (info, point, layout) = match (object, resume) {
            (Some(object), None) => {
                range.end = range.end.min(object.size);
                let point = ReadPoint { extent_map: object.layout.id, version: object.version };
                (Some(object.info(name)), point, object.layout)
            }
            (Some(object), Some(point)) if object.rewritten <= point.version => {
                range.end = range.end.min(object.size);
                (None, point, object.layout)
            }
            (None, Some(point)) => {
                let retired = self.retired(&locker, point.extent_map)?;
                let retired =
                    retired.filter(|old| old.rewritten <= point.version).ok_or_else(changed)?;
                if self.needs_holding(&retired) {
                    return Ok(Lookup::Hold(point.extent_map));
                }
                (None, point, retired.layout(point.extent_map))
            }
            _ => return Err(changed()),
        };
        let (extents, end) = if layout.shelves.is_some() {
            self.plain_extents(&layout, range.clone(), PAGE_EXTENTS)?
        } else {
            let extents = self.extents(&layout, range.clone(), PAGE_EXTENTS)?;
            let last = extents.get(PAGE_EXTENTS - 1).map_or(range.end, Extent::end);
            (extents, last.min(range.end))
        };
        let extents = extents.iter().filter_map(|extent| extent.within(range.clone())).collect();
        Ok(Lookup::Found(Box::new(Found { locker, info, labels, point, extents, end, filters })))
    }

    pub(super) fn retired(&self, locker: &Locker, layout: ExtentMapId) -> Result<Option<Retired>> {
        Ok(self.store.get(&table::retired(layout))?.filter(|old| old.locker == locker.id))
    }

    pub(super) fn needs_holding(&self, retired: &Retired) -> bool {
        retired.keep_until < self.globals.reads_end()
    }

    pub(super) fn hold(&mut self, layout: ExtentMapId) -> Result<()> {
        if let Some(retired) = self.store.get(&table::retired(layout))? {
            let keep_until = self.globals.reads_end().plus_ms(self.globals.read_ms);
            self.store.put(table::retired(layout), &Retired { keep_until, ..retired });
        }
        Ok(())
    }
}
