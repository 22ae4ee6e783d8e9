//! Finding and saving the record of a list or a map.

use berth_types::codec::encode;
use berth_types::collection::CollectionKind;
use berth_types::id::{CollectionId, LockerId};
use berth_types::limits::check_name;
use berth_types::{Error, ErrorKind, Result};

use super::LockerState;
use super::kept::Keeper;
use crate::keyspace::{
    ATTACHMENTS, COLLECTION_NAMES, COLLECTIONS, Key, OBJECTS, OfLockers, Suffix,
};
use crate::record::{Collection, Locker, Memberships, RECORD_BYTES};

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
    find(state, locker.id, kind, name)?.ok_or_else(|| not_found(locker, kind, name))
}

/// Whether the collection with this id has not been destroyed.
pub fn exists(state: &LockerState, id: CollectionId) -> Result<bool> {
    Ok(state.get(&COLLECTION_NAMES.key(id))?.is_some())
}

pub fn not_found(locker: &Locker, kind: CollectionKind, name: &str) -> Error {
    ErrorKind::NotFound.because(format!("there is no {kind} {name:?} in locker {}", locker.name))
}

pub fn save(state: &mut LockerState, keeper: Keeper, collection: &Collection) -> Result<()> {
    let key = of_kind(keeper.locker, collection.kind).bytes(&collection.summary.name);
    keeper.before_change(state, &key)?;
    state.put(key, collection);
    Ok(())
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
        save(state, Keeper::by_id(state, locker)?, &list)?;
    }
    Ok(())
}

/// Saves a collection whose contents have changed, and grown by `added`.
pub fn save_resized(
    state: &mut LockerState,
    keeper: Keeper,
    mut collection: Collection,
    added: i64,
) -> Result<()> {
    collection.changed_after = keeper.snapshot.or(collection.changed_after);
    collection.summary.len = collection.summary.len.saturating_add_signed(added);
    collection.summary.modified_unix_ms = state.unix_ms();
    save(state, keeper, &collection)
}

/// Adds a member or an entry that a snapshot has at `place`, with its reference back. The caller
/// saves the collection's new length.
pub fn insert_at(
    state: &mut LockerState,
    keeper: Keeper,
    collection: &Collection,
    place: &Suffix,
    name: &String,
) -> Result<()> {
    keeper.set_content(state, collection.id, &place.0, Some(name))?;
    if collection.kind == CollectionKind::List {
        let key = OBJECTS.key(keeper.locker).bytes(name).as_type();
        let mut member: Memberships = state.referred(&key)?;
        member.lists.push((collection.id, place.number()));
        state.put(key, &member);
        return Ok(());
    }
    let mut list = state.referred(&of_kind(keeper.locker, CollectionKind::List).bytes(name))?;
    list.in_maps.push((collection.id, place.text()));
    save(state, keeper, &list)
}

pub fn rename_member(
    state: &mut LockerState,
    keeper: Keeper,
    list: CollectionId,
    position: u64,
    name: &String,
) -> Result<()> {
    set_content(state, keeper, CollectionKind::List, list, &position.to_be_bytes(), Some(name))
}

pub fn remove_member(
    state: &mut LockerState,
    keeper: Keeper,
    list: CollectionId,
    position: u64,
) -> Result<()> {
    set_content(state, keeper, CollectionKind::List, list, &position.to_be_bytes(), None)
}

pub fn remove_entry(
    state: &mut LockerState,
    keeper: Keeper,
    map: CollectionId,
    key: &str,
) -> Result<()> {
    set_content(state, keeper, CollectionKind::Map, map, key.as_bytes(), None)
}

/// Replaces or removes what is at `place`. If the collection has been destroyed, its contents are
/// left to the job that removes them.
fn set_content(
    state: &mut LockerState,
    keeper: Keeper,
    kind: CollectionKind,
    id: CollectionId,
    place: &[u8],
    content: Option<&String>,
) -> Result<()> {
    if let Some(name) = state.get(&COLLECTION_NAMES.key(id))? {
        let collection = state.referred(&of_kind(keeper.locker, kind).bytes(name))?;
        keeper.set_content(state, id, place, content)?;
        save_resized(state, keeper, collection, -i64::from(content.is_none()))?;
    }
    Ok(())
}
