//! Pages through the members of a list or the entries of a map.

use berth_protocol::metadata::Cursor;
use berth_types::id::CollectionId;
use berth_types::{ErrorKind, Result};

use crate::keyspace::{CONTENTS, OfLockers, Scan, Suffix};
use crate::locker::LockerState;
use crate::record::Collection;

/// One page of a collection's contents. It ends at its limit, or when the budget is spent.
///
/// A cursor starts with the collection's id, so that it cannot go on in a later collection of the
/// same name.
pub struct Contents {
    id: CollectionId,
    scan: Scan<OfLockers, String>,
}

impl Contents {
    pub fn open(collection: &Collection, cursor: Cursor, limit: usize) -> Result<Self> {
        let id = collection.id;
        let from = match &cursor {
            None => &[],
            Some(cursor) => cursor.strip_prefix(&id.0.to_be_bytes()).ok_or_else(|| {
                let Collection { kind, summary, .. } = collection;
                ErrorKind::NotFound.because(format!("{kind} {:?} has been destroyed", summary.name))
            })?,
        };
        Ok(Self { id, scan: Scan::new(CONTENTS.key(id), from, limit) })
    }

    /// The next name, with its position or key.
    pub fn next(&mut self, state: &LockerState) -> Result<Option<(Suffix, String)>> {
        state.advance(&mut self.scan)
    }

    /// Where the next page starts, if there may be one.
    pub fn cursor(&self) -> Cursor {
        self.scan.rest().map(|rest| [&self.id.0.to_be_bytes(), rest].concat().into())
    }
}
