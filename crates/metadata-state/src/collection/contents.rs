//! Pages through the members of a list or the entries of a map.

use berth_protocol::metadata::Cursor;
use berth_types::id::CollectionId;
use berth_types::{ErrorKind, Result};

use crate::keyspace::{CONTENTS, OfLockers, Scan, Suffix};
use std::collections::VecDeque;

use crate::locker::LockerState;
use crate::locker::view::{Moment, View};
use crate::record::Collection;

/// One page of a collection's contents. It ends at its limit, or when the budget is spent.
///
/// A cursor starts with the collection's id, so that it cannot go on in a later collection of the
/// same name.
pub struct Contents {
    id: CollectionId,
    source: Source,
}

enum Source {
    Present(Scan<OfLockers, String>),
    /// A snapshot's page is read at once. A place with no name was filled after the snapshot.
    Snapshot {
        left: VecDeque<(Suffix, Option<String>)>,
        from: Vec<u8>,
        is_last: bool,
    },
}

/// The place in `collection` at which `cursor` goes on.
fn start<'c>(collection: &Collection, cursor: &'c Cursor) -> Result<&'c [u8]> {
    let Some(cursor) = cursor else { return Ok(&[]) };
    cursor.strip_prefix(&collection.id.0.to_be_bytes()).ok_or_else(|| {
        let Collection { kind, summary, .. } = collection;
        ErrorKind::NotFound.because(format!("{kind} {:?} has been destroyed", summary.name))
    })
}

impl Contents {
    pub fn open(collection: &Collection, cursor: Cursor, limit: usize) -> Result<Self> {
        let scan = Scan::new(CONTENTS.key(collection.id), start(collection, &cursor)?, limit);
        Ok(Self { id: collection.id, source: Source::Present(scan) })
    }

    /// As [`open`](Self::open), for a collection that was found in `view`.
    pub fn open_in(
        state: &LockerState,
        view: &View,
        collection: &Collection,
        cursor: Cursor,
        limit: usize,
    ) -> Result<Self> {
        if view.moment == Moment::Now {
            return Self::open(collection, cursor, limit);
        }
        let from = start(collection, &cursor)?.to_vec();
        let page = view.scan(state, &CONTENTS.key(collection.id), &from, limit)?;
        let source = Source::Snapshot { is_last: page.len() < limit, left: page.into(), from };
        Ok(Self { id: collection.id, source })
    }

    /// The next name, with its position or key.
    pub fn next(&mut self, state: &LockerState) -> Result<Option<(Suffix, String)>> {
        match &mut self.source {
            Source::Present(scan) => state.advance(scan),
            Source::Snapshot { left, from, .. } => {
                while !state.budget().is_spent()
                    && let Some((place, name)) = left.pop_front()
                {
                    *from = place.next();
                    if let Some(name) = name {
                        return Ok(Some((place, name)));
                    }
                }
                Ok(None)
            }
        }
    }

    /// Where the next page starts, if there may be one.
    pub fn cursor(&self) -> Cursor {
        let rest = match &self.source {
            Source::Present(scan) => scan.rest(),
            Source::Snapshot { left, from, is_last } => {
                (!is_last || !left.is_empty()).then_some(&from[..])
            }
        };
        rest.map(|rest| [&self.id.0.to_be_bytes(), rest].concat().into())
    }
}
