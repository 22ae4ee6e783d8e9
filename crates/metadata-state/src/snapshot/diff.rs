//! What differs between two states of a locker. Only keys that have been kept can, so the work
//! grows with the changes, and not with the locker.

use berth_protocol::metadata::{Page, listing};
use berth_types::attribute::Attributes;
use berth_types::codec::Decodable;
use berth_types::collection::CollectionKind;
use berth_types::error::require;
use berth_types::snapshot::{ChangeKind, Difference, ItemKind, difference};
use berth_types::{ErrorKind, Result};

use crate::cluster::access::{Caller, MAY_LOOK};
use crate::keyspace::{Key, LOCKER_ATTRIBUTES, OBJECTS, OfLockers};
use crate::locker::view::View;
use crate::locker::{LockerState, collections, kept};
use crate::record::{Collection, Extent, ExtentMap, Object};

/// The differences among the next `limit` keys. A cursor is the index of a kind, and then a name.
pub fn page(
    state: &LockerState,
    caller: &Caller,
    listing::Differences { from, to }: listing::Differences,
    cursor: &[u8],
    limit: usize,
) -> Result<Page<Difference>> {
    let sides = Sides {
        first: View::authorize(state, caller, &from, MAY_LOOK)?,
        second: View::authorize(state, caller, &to, MAY_LOOK)?,
    };
    let locker = sides.first.locker.id;
    require(locker == sides.second.locker.id, || {
        "a diff is between two states of one locker".into()
    })?;

    let (mut kind, from) = cursor.split_first().map_or((0, &[][..]), |(kind, rest)| (*kind, rest));
    let mut from = from.to_vec();
    let mut items = Vec::new();
    for _ in 0..limit {
        let Some(item) = ItemKind::ALL.get(usize::from(kind)).copied() else {
            return Ok(Page { items, next: None });
        };
        let of_kind = |kind| collections::of_kind(locker, kind);
        let next = match item {
            ItemKind::Attributes => {
                sides.compare_next(state, LOCKER_ATTRIBUTES.key(locker), &from, Attributes::eq)
            }
            ItemKind::List => {
                sides.compare_next(state, of_kind(CollectionKind::List), &from, is_same_collection)
            }
            ItemKind::Map => {
                sides.compare_next(state, of_kind(CollectionKind::Map), &from, is_same_collection)
            }
            ItemKind::Object => {
                sides.compare_next(state, OBJECTS.key(locker), &from, is_same_object)
            }
            _ => Err(ErrorKind::Other.because(format!("a diff cannot compare the kind {item}"))),
        };
        match next? {
            Some((name, change)) => {
                from = [name.as_bytes(), &[0]].concat();
                items.extend(change.map(|change| difference(item, name, change)));
            }
            None => {
                kind += 1;
                from.clear();
            }
        }
    }
    Ok(Page { items, next: Some([&[kind][..], &from].concat().into()) })
}

struct Sides {
    first: View,
    second: View,
}

impl Sides {
    /// The next name under `prefix` that has been kept, and how it differs, if it does.
    fn compare_next<T: Decodable>(
        &self,
        state: &LockerState,
        prefix: Key<OfLockers, T>,
        from: &[u8],
        is_same: impl Fn(&T, &T) -> bool,
    ) -> Result<Option<(String, Option<ChangeKind>)>> {
        let Some(name) = kept::next_key(state, self.first.locker.id, &prefix, from)? else {
            return Ok(None);
        };
        let key = prefix.bytes(&name.0);
        let change = match (self.first.get(state, &key)?, self.second.get(state, &key)?) {
            (None, None) => None,
            (None, Some(_)) => Some(ChangeKind::Added),
            (Some(_), None) => Some(ChangeKind::Removed),
            (Some(first), Some(second)) => {
                (!is_same(&first, &second)).then_some(ChangeKind::Changed)
            }
        };
        Ok(Some((name.text(), change)))
    }
}

/// Whether two records of one name have the same bytes from the same write, and the same labels.
pub fn is_same_object(a: &Object, b: &Object) -> bool {
    let has_same_bytes = a.version == b.version
        || (a.size == b.size && have_same_pieces(&a.extent_map, &b.extent_map));
    has_same_bytes && a.attributes == b.attributes && a.labels == b.labels
}

/// Extent records that two maps use cannot have been changed since they were shared.
fn have_same_pieces(a: &ExtentMap, b: &ExtentMap) -> bool {
    let place = |extent: &Extent| (extent.offset, extent.len, extent.piece.id, extent.piece_offset);
    match (&a.inline, &b.inline) {
        (Some(a), Some(b)) => a.iter().map(place).eq(b.iter().map(place)),
        (None, None) => a.storage_id() == b.storage_id(),
        _ => false,
    }
}

pub fn is_same_collection(a: &Collection, b: &Collection) -> bool {
    a.changed_after == b.changed_after
        && a.summary.len == b.summary.len
        && a.attributes == b.attributes
}
