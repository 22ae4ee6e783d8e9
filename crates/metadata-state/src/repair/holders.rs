//! Names the objects that hold some shared pieces, for the report of a scrub.

use std::collections::BTreeSet;

use berth_types::Result;
use berth_types::codec::Decodable;
use berth_types::id::LockerId;

use crate::extent::extents;
use crate::keyspace::{KEPT, Key, OBJECTS, OLD_VERSIONS, OfLockers, Suffix};
use crate::locker::{LockerState, kept};
use crate::record::{Extent, ExtentMap, Object, Shared};

const PAGE: usize = 256;

/// A search through the current objects, then the old versions, and then what snapshots keep.
#[derive(Default)]
pub struct Search {
    keyspaces_done: usize,
    from: Vec<u8>,
    /// Where it goes on within the object at `from`.
    offset: u64,
}

impl Search {
    pub fn has_ended(&self) -> bool {
        self.keyspaces_done == 3
    }

    /// Looks a little further. If it finds a holder, it gives its locker and its name for people.
    pub fn next(
        &mut self,
        state: &LockerState,
        wanted: &BTreeSet<Shared>,
    ) -> Result<Option<(LockerId, String)>> {
        let (key, found) = match self.keyspaces_done {
            0 => self.read(state, OBJECTS.all(), |key, object| Ok(Some((key.text(), object))))?,
            1 => self.read(state, OLD_VERSIONS.all(), |key, version| {
                let name = String::from_utf8_lossy(&key.name_and_number().0).into_owned();
                let name = format!("{name} (version {})", version.stamp.id());
                Ok(version.object.map(|object| (name, object)))
            })?,
            _ => self.read(state, KEPT.all(), |key, record| {
                let kept_key = key.name_and_number().0;
                let Some(of_object) = kept_key.strip_prefix(&[OBJECTS.tag]) else {
                    return Ok(None);
                };
                let name =
                    format!("{} (in a snapshot)", Suffix(of_object.to_vec().into()).rest().text());
                Ok(kept::open(state, &record)?.map(|object| (name, object)))
            })?,
        };
        let Some(key) = key else {
            *self = Self { keyspaces_done: self.keyspaces_done + 1, ..Self::default() };
            return Ok(None);
        };
        let mut holder = None;
        if let Some((name, object)) = found
            && self.holds_any(state, &object.extent_map, wanted)?
        {
            holder = Some((LockerId(key.number()), name));
        }
        self.from = if self.offset > 0 { key.0.to_vec() } else { key.next() };
        Ok(holder)
    }

    /// The next key, and the object that `open` finds there. `open` gets the key past its locker.
    #[allow(clippy::type_complexity, reason = "it is used once")]
    fn read<T: Decodable>(
        &mut self,
        state: &LockerState,
        keyspace: Key<OfLockers, T>,
        open: impl FnOnce(Suffix, T) -> Result<Option<(String, Object)>>,
    ) -> Result<(Option<Suffix>, Option<(String, Object)>)> {
        let Some((key, record)) = state.scan(&keyspace, &self.from, 1)?.pop() else {
            return Ok((None, None));
        };
        let found = open(key.rest(), record)?;
        if key.0 != self.from || found.is_none() {
            self.offset = 0;
        }
        Ok((Some(key), found))
    }

    /// Looks at a page of the map's extents. It leaves `offset` at 0 once the map is decided.
    fn holds_any(
        &mut self,
        state: &LockerState,
        map: &ExtentMap,
        wanted: &BTreeSet<Shared>,
    ) -> Result<bool> {
        let extents = extents::overlapping(state, map, self.offset..u64::MAX, PAGE)?;
        let holds = (map.is_shared() && wanted.contains(&Shared::Map(map.storage_id())))
            || extents.iter().any(|extent| wanted.contains(&Shared::Piece(extent.piece.id)));
        self.offset = extents.get(PAGE - 1).filter(|_| !holds).map_or(0, Extent::end);
        Ok(holds)
    }
}
