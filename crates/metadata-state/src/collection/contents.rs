//! Pages through the members of a list or the entries of a map.

use berth_protocol::metadata::{Cursor, Page};
use berth_types::{ErrorKind, Result};

use crate::keyspace::{CONTENTS, Suffix};
use crate::locker::LockerState;
use crate::record::Collection;

/// The next `limit` names in a collection, each with its position or key. The cursor starts with
/// the collection's id, so that it cannot go on in a later collection of the same name.
pub fn page(
    state: &LockerState,
    collection: &Collection,
    cursor: Cursor,
    limit: usize,
) -> Result<Page<(Suffix, String)>> {
    let id = collection.id.0.to_be_bytes();
    let from = match &cursor {
        None => &[],
        Some(cursor) => cursor.strip_prefix(&id).ok_or_else(|| {
            let Collection { kind, summary, .. } = collection;
            ErrorKind::NotFound.because(format!("{kind} {:?} has been destroyed", summary.name))
        })?,
    };
    let items = state.scan(&CONTENTS.key(collection.id), from, limit)?;
    let next = items.get(limit - 1).map(|(last, _)| [&id[..], &last.next()].concat().into());
    Ok(Page { items, next })
}
