//! The records that are kept for a locker's snapshots.
//!
//! Taking a snapshot copies nothing. The first change to a key after it keeps what the key held,
//! under that snapshot's sequence number. So a snapshot sees the first record that was kept under
//! its own number or a later one, and the present record if there is none.

use berth_types::Result;
use berth_types::codec::{Decodable, decode};
use berth_types::id::{CollectionId, LockerId};
use minicbor::bytes::ByteVec;

use super::LockerState;
use crate::cluster::lockers;
use crate::keyspace::{CONTENTS, KEPT, Key, OfLockers, Suffix};
use crate::record::{Kept, Locker};

/// The prefix of all that has been kept of `key`.
fn states_of<T>(locker: LockerId, key: &Key<OfLockers, T>) -> Key<OfLockers, Kept> {
    KEPT.key(locker).terminated(key.as_bytes())
}

pub fn key_of<T>(locker: LockerId, key: &Key<OfLockers, T>, snapshot: u64) -> Key<OfLockers, Kept> {
    states_of(locker, key).number(snapshot)
}

/// What `key` held at `snapshot`, and the number that this is kept under, if it has changed since.
pub fn since<T>(
    state: &LockerState,
    locker: LockerId,
    key: &Key<OfLockers, T>,
    snapshot: u64,
) -> Result<Option<(u64, Kept)>> {
    let first = state.scan(&states_of(locker, key), &snapshot.to_be_bytes(), 1)?.pop();
    Ok(first.map(|(number, kept)| (number.number(), kept)))
}

/// Decodes a kept record.
pub fn open<T: Decodable>(state: &LockerState, kept: &Kept) -> Result<Option<T>> {
    let record = kept.record.as_ref().map(|bytes| decode(bytes)).transpose();
    record.map_err(|error| state.cluster().records().fail(error))
}

/// The suffix of the first key under `prefix`, from `from` on, of which anything is kept.
pub fn next_key<T>(
    state: &LockerState,
    locker: LockerId,
    prefix: &Key<OfLockers, T>,
    from: &[u8],
) -> Result<Option<Suffix>> {
    let under_prefix = KEPT.key(locker).escaped(prefix.as_bytes());
    let start = under_prefix.as_type::<Kept>().escaped(from).after(&under_prefix);
    let first = state.scan(&under_prefix, &start, 1)?.pop();
    Ok(first.map(|(suffix, _)| Suffix(suffix.name_and_number().0.into())))
}

/// Keeps records that hold no pieces. An object's record is kept by the `history` layer.
#[derive(Clone, Copy)]
pub struct Keeper {
    pub locker: LockerId,
    /// The locker's newest snapshot.
    pub snapshot: Option<u64>,
}

impl Keeper {
    pub fn of(locker: &Locker) -> Self {
        Self { locker: locker.id, snapshot: locker.usage.history.last_snapshot }
    }

    /// For a locker that may have been deleted.
    pub fn by_id(state: &LockerState, id: LockerId) -> Result<Self> {
        let locker = lockers::by_id(state.cluster(), id)?;
        Ok(locker.as_ref().map_or(Self { locker: id, snapshot: None }, Self::of))
    }

    /// Call this before `key` is written or deleted.
    pub fn before_change<T>(self, state: &mut LockerState, key: &Key<OfLockers, T>) -> Result<()> {
        let Some(snapshot) = self.snapshot else { return Ok(()) };
        if since(state, self.locker, key, snapshot)?.is_none() {
            let record = state.cluster().records().get_encoded(key)?.map(ByteVec::from);
            let kept = Kept { record, own_bytes: 0, common_bytes: 0 };
            state.put(key_of(self.locker, key, snapshot), &kept);
        }
        Ok(())
    }

    /// Sets or removes one member of a list, or one entry of a map.
    pub fn set_content(
        self,
        state: &mut LockerState,
        collection: CollectionId,
        place: &[u8],
        name: Option<&String>,
    ) -> Result<()> {
        let key = CONTENTS.key(collection).bytes(place);
        // Both are serial numbers, so this tells whether any snapshot has the collection.
        if self.snapshot.is_some_and(|snapshot| collection.0 < snapshot) {
            self.before_change(state, &key)?;
        }
        match name {
            Some(name) => state.put(key, name),
            None => state.delete(key),
        }
        Ok(())
    }
}
