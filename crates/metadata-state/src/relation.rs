//! Tables, as their sessions see them: row groups found by record, appended and replaced.

use berth_protocol::read::Wanted;
use berth_protocol::write::{RowSplice, Subject, Written};
use berth_types::error::require;
use berth_types::id::{ChainId, ExtentMapId, SessionId};
use berth_types::key::Permission::{Append, Read, Write};
use berth_types::limits::check_count;
use berth_types::object::{ObjectInfo, ReadPoint};
use berth_types::table::{SPLICE_MAX_GROUPS, Schema};
use berth_types::{Error, ErrorKind, Result};

use super::access::Caller;
use super::extents::{Extent, Layout, Piece};
use super::object::{Object, no_object};
use super::shelves::ending_in;
use super::{Locker, State};

const PAGE_GROUPS: usize = 256;
const PAGE_DESCRIBED_BYTES: usize = 256 << 10;
const TAIL_GROUPS: usize = 24;

pub const NO_TABLE: &str = "row groups and a schema belong together, in a table";

pub fn require_no_groups(pieces: &[Piece]) -> Result<()> {
    require(pieces.iter().all(|piece| piece.group.is_none()), || NO_TABLE.into())
}

pub struct FoundGroups {
    pub locker: Locker,
    pub table: Option<(ObjectInfo, Schema)>,
    pub point: ReadPoint,
    pub extents: Vec<Extent>,
}

fn changed(name: &str) -> Error {
    ErrorKind::Changed
        .because(format!("table {name:?} has changed since it was opened: open it again"))
}

impl Object {
    pub(super) fn require_plain(&self, name: &str) -> Result<()> {
        require(self.schema.is_none(), || {
            format!("{name:?} is a table: append or update its records, or replace it whole")
        })
    }
}

impl State<'_> {
    /// The inner error names a layout to hold before asking again.
    pub fn groups(
        &self,
        caller: &Caller,
        (locker, name): (&str, &str),
        wanted: &Wanted,
        resume: Option<ReadPoint>,
    ) -> Result<Result<FoundGroups, ExtentMapId>> {
        // A key that may only append still needs the schema.
        let schema_only = matches!(wanted, Wanted::Rows(rows) if rows.is_empty());
        let readers: &[_] = if schema_only { &[Read, Write, Append] } else { &[Read] };
        let locker = self.enter(caller, locker, readers)?;
        let (table, point, layout) = match (self.object(&locker, name)?, resume) {
            (None, None) => return Err(no_object(&locker, name)),
            (Some(object), None) => {
                let info = object.info(name);
                let schema = object.schema.ok_or_else(|| {
                    ErrorKind::Invalid.because(format!("{name:?} is a plain object, not a table"))
                })?;
                let point = ReadPoint { extent_map: object.layout.id, version: object.version };
                (Some((info, *schema)), point, object.layout)
            }
            (Some(object), Some(point)) if object.layout.id == point.extent_map => {
                (None, point, object.layout)
            }
            (_, Some(point)) => match self.retired(&locker, point.extent_map)? {
                Some(retired) if self.needs_holding(&retired) => return Ok(Err(point.extent_map)),
                Some(retired) => (None, point, retired.layout(point.extent_map)),
                None => return Err(changed(name)),
            },
        };
        layout.rows().ok_or_else(|| changed(name))?;
        let mut extents = self.wanted_groups(&layout, wanted)?;
        match extents.iter().position(|extent| extent.piece.updated() > point.version) {
            Some(0) => return Err(changed(name)),
            Some(newer) => extents.truncate(newer),
            None => {}
        }
        Ok(Ok(FoundGroups { locker, table, point, extents }))
    }

    fn wanted_groups(&self, table: &Layout, wanted: &Wanted) -> Result<Vec<Extent>> {
        let mut described = 0;
        let mut has_room = |extent: &Extent| {
            described += extent.piece.group.as_ref().map_or(0, |group| group.described_bytes());
            described <= PAGE_DESCRIBED_BYTES
        };
        let Wanted::Rows(rows) = wanted else {
            let mut tail = self.tail(table, TAIL_GROUPS)?;
            let kept = tail.iter().rev().take_while(|extent| has_room(extent)).count();
            return Ok(tail.split_off(tail.len() - kept));
        };
        let (mut found, mut next) = (Vec::new(), rows.start);
        while next < rows.end && found.len() < PAGE_GROUPS {
            let stride = found.len().clamp(1, 32);
            let more = self.extents(table, ending_in(next..u64::MAX), stride)?;
            next = more.last().map_or(rows.end, |last| last.rows().end);
            for extent in more {
                if extent.rows().start >= rows.end || !has_room(&extent) {
                    return Ok(found);
                }
                found.push(extent);
            }
        }
        Ok(found)
    }

    pub(super) fn splice_rows(
        &mut self,
        caller: &Caller,
        session: SessionId,
        subject: &Subject,
        RowSplice { table, replaces, updates }: RowSplice,
        written: &[Written],
    ) -> Result<ObjectInfo> {
        let changers: &[_] = if replaces.is_some() { &[Write] } else { &[Write, Append] };
        let (mut locker, object) = self.subject(caller, subject, changers, changers)?;
        let object = object.filter(|object| object.layout.id == table);
        let mut object = object.ok_or_else(|| changed(&subject.name))?;
        let end = object.layout.rows().ok_or_else(|| changed(&subject.name))?;
        if written.is_empty() && replaces.is_none() {
            return Ok(object.info(&subject.name));
        }
        check_count("row groups in one append or update", written.len(), SPLICE_MAX_GROUPS)?;
        let chain = self.write_chain(&locker, Some(&object))?.id();
        if chain != ChainId::NONE {
            return Err(berth_types::table::has_functions());
        }
        let mut pieces = self.commit_pieces(session, locker.id, chain, written)?;
        require(pieces.iter().all(|piece| piece.rows() > 0), || "a row group is empty".into())?;
        let used_before = object.layout.used_bytes;
        let (first, ids) = replaces.unwrap_or((end, Vec::new()));
        check_count("row groups to replace", ids.len(), SPLICE_MAX_GROUPS)?;
        let old = self.extents(&object.layout, ending_in(first..end), ids.len())?;
        let old_end = old.last().map_or(end, |last| last.rows().end);
        let in_place = old.first().map_or(end, |old| old.rows().start) == first
            && old.iter().map(|extent| extent.piece.id).eq(ids);
        if !in_place || (!updates && old_end != end) {
            return Err(ErrorKind::Busy.because("other writers keep changing the same row groups"));
        }
        let new_end = first + pieces.iter().map(Piece::rows).sum::<u64>();
        require(if updates { new_end == old_end } else { new_end >= end }, || {
            "the new row groups do not hold the records that they replace".into()
        })?;
        let updated = match updates {
            true => locker.next_version(),
            false => old.iter().map(|extent| extent.piece.updated()).max().unwrap_or(0),
        };
        pieces.iter_mut().flat_map(|piece| &mut piece.group).for_each(|new| new.updated = updated);
        self.punch(&mut object.layout, ending_in(first..old_end), usize::MAX)?;
        self.shelve(&mut object.layout, first, pieces)?;
        locker.charge(used_before, object.layout.used_bytes)?;
        (object.size, object.digest) = (object.layout.used_bytes, None);
        Ok(self.save_version(locker, &subject.name, object, !old.is_empty()))
    }
}
