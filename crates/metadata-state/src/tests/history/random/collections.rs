//! The steps that change lists, and the map that holds them.

use berth_protocol::metadata::Cursor;
use berth_types::attribute::AttributeEdit;
use berth_types::collection::MemberAction;

use super::*;

const LISTS: [&str; 2] = ["x", "y"];
const MAP: &str = "m";

impl Run {
    fn any_list(&mut self, locker: &str) -> Option<(String, Vec<String>)> {
        self.pick(self.model[locker].now.lists.clone())
    }

    fn members_mut(&mut self, locker: &str, list: &str) -> &mut Vec<String> {
        self.model(locker).now.lists.entry(list.into()).or_default()
    }

    pub fn insert_into_list(&mut self, locker: &str) -> bool {
        let Some((name, _)) = self.any_object(locker, |_| true) else { return false };
        let list = self.any(&LISTS);
        let is_new = self.world.add_members(locker, list, &[&name]).unwrap() == 1;
        let members = self.members_mut(locker, list);
        assert_eq!(is_new, !members.contains(&name));
        members.extend(is_new.then_some(name));
        is_new
    }

    pub fn remove_from_list(&mut self, locker: &str) -> bool {
        let Some((list, members)) = self.any_list(locker) else { return false };
        let Some(name) = self.pick(members) else { return false };
        self.members_mut(locker, &list).retain(|member| *member != name);
        let remove = change::ListRemove { locker: locker.into(), list, objects: vec![name] };
        self.world.change::<u64>(remove.into()).unwrap() == 1
    }

    pub fn act_on_members(&mut self, locker: &str) -> bool {
        let Some((list, members)) = self.any_list(locker) else { return false };
        let unmark =
            AttributeEdit { remove: vec![client::ATTRIBUTE.into()], set: Attributes::new() };
        let action =
            self.any(&[MemberAction::Delete, MemberAction::Remove, MemberAction::Edit(unmark)]);
        for name in &members {
            let data = self.model[locker].now.objects[name].clone();
            match action {
                MemberAction::Delete => self.model(locker).replace(name, None),
                MemberAction::Remove => self.members_mut(locker, &list).clear(),
                MemberAction::Edit(_) => {
                    self.model(locker).amend(name, Data { mark: None, ..data })
                }
            }
        }
        let each = change::EachMember { locker: locker.into(), list, action, cursor: None };
        let (count, _) = self.world.change::<(u64, Cursor)>(each.into()).unwrap();
        assert_eq!(count, members.len() as u64);
        count > 0
    }

    /// Sets or removes an entry.
    pub fn set_map_entry(&mut self, locker: &str) -> bool {
        let key = self.any(&NAMES).to_owned();
        let list =
            self.any_list(locker).map(|(list, _)| list).filter(|_| self.rng.random_bool(0.8));
        self.world.ensure_collection(locker, CollectionKind::Map, MAP);
        let entries = self.model(locker).now.maps.entry(MAP.into()).or_default();
        let old = entries.remove(&key);
        entries.extend(list.clone().map(|list| (key.clone(), list)));
        let is_set = list.is_some();
        let set = change::MapSet { locker: locker.into(), map: MAP.into(), key, list };
        assert_eq!(self.world.change(set.into()), Ok(old));
        is_set
    }

    pub fn destroy_collection(&mut self, locker: &str) -> bool {
        let name = self.any(&[LISTS[0], LISTS[1], MAP]);
        let kind = if name == MAP { CollectionKind::Map } else { CollectionKind::List };
        let now = &mut self.model(locker).now;
        let existed = now.maps.remove(name).is_some() || now.lists.remove(name).is_some();
        now.maps.values_mut().for_each(|entries| entries.retain(|_, list| list != name));
        assert_eq!(self.world.destroy_collection(locker, kind, name).is_ok(), existed);
        existed
    }
}
