//! The steps that change lists, and the map that holds them.

use berth_protocol::metadata::{Cursor, listing};
use berth_types::collection::MemberAction;

use super::*;
use crate::collection::{lists, maps};

const LISTS: [&str; 2] = ["x", "y"];
const MAP: &str = "m";
const MAP_KEYS: [&str; 2] = ["j", "k"];

fn named(kind: CollectionKind, name: &str) -> CollectionName {
    CollectionName { locker: "l".into(), kind, name: name.into() }
}

impl Run {
    fn get_or_create(&mut self, kind: CollectionKind, name: &str) {
        let create = change::GetOrCreateCollection { name: named(kind, name) };
        self.world.change::<(CollectionInfo, bool)>(create.into()).unwrap();
    }

    /// Says whether the collection existed.
    fn destroy(&mut self, kind: CollectionKind, name: &str) -> bool {
        let destroy = change::DestroyCollection { name: named(kind, name) };
        self.world.change::<()>(destroy.into()).is_ok()
    }

    /// Inserts two objects, which fails whole if either is missing.
    pub fn insert_into_list(&mut self) -> bool {
        let list = self.any(&LISTS);
        let names = [self.any(&OBJECTS), self.any(&OBJECTS)];
        self.get_or_create(CollectionKind::List, list);
        let objects = names.map(String::from).into();
        let insert = change::ListInsert { locker: "l".into(), list: list.into(), objects };
        let result = self.world.change::<u64>(insert.into());
        let members = self.model.lists.entry(list).or_default();
        if !names.iter().all(|name| self.model.objects.contains_key(name)) {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::NotFound);
            return false;
        }
        let before = members.len();
        for name in names {
            if !members.contains(&name) {
                members.push(name);
            }
        }
        assert_eq!(result, Ok((members.len() - before) as u64));
        members.len() > before
    }

    pub fn remove_from_list(&mut self) -> bool {
        let list = self.any(&LISTS);
        let name = self.any(&OBJECTS);
        let objects = vec![name.into()];
        let remove = change::ListRemove { locker: "l".into(), list: list.into(), objects };
        let removed = self.world.change::<u64>(remove.into()).ok();
        let expected = self
            .model
            .lists
            .get_mut(list)
            .map(|members| members.extract_if(.., |member| *member == name).count() as u64);
        assert_eq!(removed, expected);
        removed == Some(1)
    }

    pub fn delete_members(&mut self) -> bool {
        let list = self.any(&LISTS);
        let Some(members) = self.model.lists.get(list).cloned() else { return false };
        let delete = change::EachMember {
            locker: "l".into(),
            list: list.into(),
            action: MemberAction::Delete,
            cursor: None,
        };
        let (deleted, _) = self.world.change::<(u64, Cursor)>(delete.into()).unwrap();
        assert_eq!(deleted, members.len() as u64);
        for name in members {
            self.model.delete(name);
        }
        deleted > 0
    }

    pub fn destroy_list(&mut self) -> bool {
        let list = self.any(&LISTS);
        let destroyed = self.destroy(CollectionKind::List, list);
        assert_eq!(destroyed, self.model.lists.remove(list).is_some());
        if let Some(entries) = &mut self.model.map {
            entries.retain(|_, value| *value != list);
        }
        destroyed
    }

    pub fn set_map_entry(&mut self) -> bool {
        let key = self.any(&MAP_KEYS);
        let list = self.any(&LISTS);
        self.get_or_create(CollectionKind::Map, MAP);
        let set = change::MapSet {
            locker: "l".into(),
            map: MAP.into(),
            key: key.into(),
            list: Some(list.into()),
        };
        let result = self.world.change::<Option<String>>(set.into());
        let entries = self.model.map.get_or_insert_default();
        if !self.model.lists.contains_key(list) {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::NotFound);
            return false;
        }
        assert_eq!(result.unwrap().as_deref(), entries.insert(key, list));
        true
    }

    pub fn destroy_map(&mut self) -> bool {
        let destroyed = self.destroy(CollectionKind::Map, MAP);
        assert_eq!(destroyed, self.model.map.take().is_some());
        destroyed
    }

    pub fn assert_collections_match(&self, when: &str) {
        let state = self.world.state();
        for list in LISTS {
            let request = listing::Members { locker: "l".into(), list: list.into(), filter: None };
            let page = lists::members(state.lockers(), &Caller::Admin, request, None, 100).ok();
            let members: Option<Vec<&str>> =
                page.as_ref().map(|page| page.items.iter().map(|info| &*info.name).collect());
            assert_eq!(members, self.model.lists.get(list).cloned(), "{when}: {list}");
        }
        let request = listing::Entries { locker: "l".into(), map: MAP.into() };
        let page = maps::entries(state.lockers(), &Caller::Admin, request, None, 100).ok();
        let entries: Option<BTreeMap<&str, &str>> = page
            .as_ref()
            .map(|page| page.items.iter().map(|entry| (&*entry.key, &*entry.list)).collect());
        assert_eq!(entries, self.model.map.clone(), "{when}");
    }
}
