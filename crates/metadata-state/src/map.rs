//! The entries of maps.

use berth_protocol::metadata::{Cursor, Page};
use berth_types::Result;
use berth_types::collection::CollectionKind::{List, Map};
use berth_types::collection::MapEntry;
use berth_types::key::Permission;
use berth_types::limits::{ENTRIES_PER_LIST_MAX, check_count, check_name};

use super::access::{Caller, LOOKERS};
use super::{State, table};

impl State<'_> {
    pub fn map_get(
        &self,
        caller: &Caller,
        locker: &str,
        map: &str,
        key: &str,
    ) -> Result<Option<String>> {
        let map = self.collection(&self.enter(caller, locker, LOOKERS)?, Map, map)?;
        check_name(key)?;
        self.store.get(&table::contents(map.id).bytes(key))
    }

    pub(super) fn map_set(
        &mut self,
        caller: &Caller,
        locker: &str,
        map: &str,
        key: &str,
        list: Option<String>,
    ) -> Result<Option<String>> {
        let locker = self.enter(caller, locker, &[Permission::ObjMgmt])?;
        let map = self.collection(&locker, Map, map)?;
        check_name(key)?;
        let entry = table::contents(map.id).bytes(key);
        let old = self.store.get(&entry)?;
        if old == list {
            return Ok(old);
        }
        if let Some(name) = &old {
            let mut old = self.store.referred(&table::collections(locker.id, List).bytes(name))?;
            old.held_by.retain(|(id, held_as)| *id != map.id || held_as != key);
            self.save_collection(locker.id, &old);
        }
        match &list {
            None => self.store.delete(entry),
            Some(name) => {
                let mut new = self.collection(&locker, List, name)?;
                new.held_by.push((map.id, key.to_owned()));
                check_count("entries that hold one list", new.held_by.len(), ENTRIES_PER_LIST_MAX)?;
                self.save_collection(locker.id, &new);
                self.store.put(entry, name);
            }
        }
        self.resize(locker.id, map, i64::from(list.is_some()) - i64::from(old.is_some()));
        Ok(old)
    }

    pub(super) fn entries(
        &self,
        caller: &Caller,
        locker: &str,
        map: &str,
        cursor: Cursor,
        limit: usize,
    ) -> Result<Page<MapEntry>> {
        let map = self.collection(&self.enter(caller, locker, LOOKERS)?, Map, map)?;
        let Page { items, next } = self.contents(&map, cursor, limit)?;
        let items = items.into_iter().map(|(key, list)| {
            let mut entry = MapEntry::default();
            (entry.key, entry.list) = (key.text(), list);
            entry
        });
        Ok(Page { items: items.collect(), next })
    }
}
