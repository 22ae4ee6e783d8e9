//! Finding and saving the record of a list or a map.

use berth_types::codec::encode;
use berth_types::collection::CollectionKind;
use berth_types::id::{CollectionId, LockerId};
use berth_types::limits::check_name;
use berth_types::{ErrorKind, Result};

use super::LockerState;
use crate::keyspace::{ATTACHMENTS, COLLECTION_NAMES, COLLECTIONS, CONTENTS, Key, OfLockers};
use crate::record::{Collection, Locker, RECORD_BYTES};

/// The prefix of the keys of a locker's lists, or of its maps.
pub fn of_kind(locker: LockerId, kind: CollectionKind) -> Key<OfLockers, Collection> {
    COLLECTIONS.key(locker).bytes([kind as u8])
}

pub fn find(
    state: &LockerState,
    locker: LockerId,
    kind: CollectionKind,
    name: &str,
) -> Result<Option<Collection>> {
    check_name(name)?;
    state.get(&of_kind(locker, kind).bytes(name))
}

pub fn existing(
    state: &LockerState,
    locker: &Locker,
    kind: CollectionKind,
    name: &str,
) -> Result<Collection> {
    find(state, locker.id, kind, name)?.ok_or_else(|| {
        ErrorKind::NotFound
            .because(format!("there is no {kind} {name:?} in locker {}", locker.name))
    })
}

pub fn save(state: &mut LockerState, locker: LockerId, collection: &Collection) {
    state.put(of_kind(locker, collection.kind).bytes(&collection.summary.name), collection);
}

/// Has a list pay for the record of its attached functions, which names no locker itself.
pub fn note_attachments(
    state: &mut LockerState,
    locker: LockerId,
    list: CollectionId,
) -> Result<()> {
    if state.globals().counts_overhead()
        && let Some(attached) = state.get(&ATTACHMENTS.key(list.0))?
    {
        let name = state.referred(&COLLECTION_NAMES.key(list))?;
        let mut list = state.referred(&of_kind(locker, CollectionKind::List).bytes(name))?;
        list.attached_bytes = Some(RECORD_BYTES + encode(&attached).len() as u64);
        save(state, locker, &list);
    }
    Ok(())
}

/// Saves a collection whose contents have changed, and grown by `added`.
pub fn save_resized(
    state: &mut LockerState,
    locker: LockerId,
    mut collection: Collection,
    added: i64,
) {
    collection.summary.len = collection.summary.len.saturating_add_signed(added);
    collection.summary.modified_unix_ms = state.unix_ms();
    save(state, locker, &collection);
}

pub fn remove_member(
    state: &mut LockerState,
    locker: LockerId,
    list: CollectionId,
    position: u64,
) -> Result<()> {
    remove_content(state, locker, CollectionKind::List, list, &position.to_be_bytes())
}

pub fn remove_entry(
    state: &mut LockerState,
    locker: LockerId,
    map: CollectionId,
    key: &str,
) -> Result<()> {
    remove_content(state, locker, CollectionKind::Map, map, key.as_bytes())
}

/// If the collection has been destroyed, its contents are left to the job that removes them.
fn remove_content(
    state: &mut LockerState,
    locker: LockerId,
    kind: CollectionKind,
    id: CollectionId,
    key: &[u8],
) -> Result<()> {
    if let Some(name) = state.get(&COLLECTION_NAMES.key(id))? {
        let collection = state.referred(&of_kind(locker, kind).bytes(name))?;
        state.delete(CONTENTS.key(id).bytes(key));
        save_resized(state, locker, collection, -1);
    }
    Ok(())
}
