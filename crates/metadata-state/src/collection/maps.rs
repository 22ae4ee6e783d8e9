//! The entries of maps.

use berth_protocol::metadata::{Cursor, Page, change, listing, query};
use berth_types::Result;
use berth_types::collection::{CollectionKind, MapEntry};
use berth_types::key::Permission;
use berth_types::limits::{ENTRIES_PER_LIST_MAX, check_count, check_name};

use super::contents::Contents;
use crate::cluster::access::{Caller, MAY_LOOK};
use crate::keyspace::{CONTENTS, PAGE_BYTES};
use crate::locker::kept::Keeper;
use crate::locker::view::View;
use crate::locker::{LockerState, collections};

/// The name of the list under a key.
pub fn get(
    state: &LockerState,
    caller: &Caller,
    query::MapGet { locker, map, key }: query::MapGet,
) -> Result<Option<String>> {
    let view = View::authorize(state, caller, &locker, MAY_LOOK)?;
    let map = view.existing_collection(state, CollectionKind::Map, &map)?;
    check_name(&key)?;
    view.get(state, &CONTENTS.key(map.id).bytes(key))
}

/// Puts a list under a key, or removes the key. Gives the name of the list that was there.
pub(crate) fn set(
    state: &mut LockerState,
    caller: &Caller,
    change::MapSet { locker, map, key, list }: change::MapSet,
) -> Result<Option<String>> {
    let locker = state.authorize_locker(caller, &locker, &[Permission::ObjMgmt])?;
    let map = collections::existing(state, &locker, CollectionKind::Map, &map)?;
    check_name(&key)?;
    let keeper = Keeper::of(&locker);
    let old = state.get(&CONTENTS.key(map.id).bytes(&key))?;
    if old == list {
        return Ok(old);
    }
    if let Some(name) = &old {
        let mut old =
            state.referred(&collections::of_kind(locker.id, CollectionKind::List).bytes(name))?;
        old.in_maps.retain(|(id, under)| *id != map.id || *under != key);
        collections::save(state, keeper, &old)?;
    }
    keeper.set_content(state, map.id, key.as_bytes(), list.as_ref())?;
    if let Some(name) = &list {
        let mut new = collections::existing(state, &locker, CollectionKind::List, name)?;
        new.in_maps.push((map.id, key));
        check_count("entries that hold one list", new.in_maps.len(), ENTRIES_PER_LIST_MAX)?;
        collections::save(state, keeper, &new)?;
    }
    let added = i64::from(list.is_some()) - i64::from(old.is_some());
    collections::save_resized(state, keeper, map, added)?;
    Ok(old)
}

pub(crate) fn entries(
    state: &LockerState,
    caller: &Caller,
    listing::Entries { locker, map }: listing::Entries,
    cursor: Cursor,
    limit: usize,
) -> Result<Page<MapEntry>> {
    let view = View::authorize(state, caller, &locker, MAY_LOOK)?;
    let map = view.existing_collection(state, CollectionKind::Map, &map)?;
    let mut contents = Contents::open_in(state, &view, &map, cursor, limit)?;
    let mut items = Vec::new();
    state.budget().set(PAGE_BYTES);
    while let Some((key, list)) = contents.next(state)? {
        let mut entry = MapEntry::default();
        entry.key = key.text();
        entry.list = list;
        items.push(entry);
    }
    Ok(Page { items, next: contents.cursor() })
}
