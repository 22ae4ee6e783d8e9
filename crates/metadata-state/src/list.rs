//! The members of lists.

use berth_protocol::metadata::{Cursor, Page};
use berth_types::attribute::Filter;
use berth_types::collection::CollectionKind::List;
use berth_types::collection::MemberAction;
use berth_types::id::CollectionId;
use berth_types::key::Permission;
use berth_types::limits::{CRITERIA_MAX, LISTS_PER_OBJECT_MAX, PAGE_MAX_ITEMS, check_count};
use berth_types::object::ObjectInfo;
use berth_types::{ErrorKind, Result};

use super::access::{Caller, LOOKERS};
use super::attribute::{edit, object_pages};
use super::collection::Collection;
use super::garbage::STEP;
use super::object::Object;
use super::{Locker, State, table};

impl State<'_> {
    pub(super) fn list_insert(
        &mut self,
        caller: &Caller,
        locker: &str,
        list: &str,
        objects: &[String],
    ) -> Result<u64> {
        let locker = self.enter(caller, locker, &[Permission::ObjMgmt])?;
        check_count("objects in one insert", objects.len(), PAGE_MAX_ITEMS)?;
        let mut list = self.collection(&locker, List, list)?;
        let before = list.last_position;
        for name in objects {
            let mut object = self.existing(&locker, name)?;
            if object.lists.iter().all(|(id, _)| *id != list.id) {
                list.last_position += 1;
                object.lists.push((list.id, list.last_position));
                check_count(
                    "lists that hold one object",
                    object.lists.len(),
                    LISTS_PER_OBJECT_MAX,
                )?;
                self.store.put(table::contents(list.id).number(list.last_position), name);
                self.save_object(&locker, name, &object);
            }
        }
        let inserted = list.last_position - before;
        if inserted > 0 {
            self.resize(locker.id, list, inserted as i64);
        }
        Ok(inserted)
    }

    pub(super) fn list_remove(
        &mut self,
        caller: &Caller,
        locker: &str,
        list: &str,
        objects: &[String],
    ) -> Result<u64> {
        let locker = self.enter(caller, locker, &[Permission::ObjMgmt])?;
        check_count("objects in one removal", objects.len(), PAGE_MAX_ITEMS)?;
        let list = self.collection(&locker, List, list)?.id;
        let mut removed = 0;
        for name in objects {
            if let Some(object) = self.object(&locker, name)? {
                removed += u64::from(self.take_out(&locker, list, name, object)?);
            }
        }
        Ok(removed)
    }

    fn take_out(
        &mut self,
        locker: &Locker,
        list: CollectionId,
        name: &str,
        mut object: Object,
    ) -> Result<bool> {
        let Some(index) = object.lists.iter().position(|(id, _)| *id == list) else {
            return Ok(false);
        };
        let (_, position) = object.lists.swap_remove(index);
        self.save_object(locker, name, &object);
        self.leave_list(locker, list, position).map(|()| true)
    }

    pub(super) fn leave_list(
        &mut self,
        locker: &Locker,
        list: CollectionId,
        at: u64,
    ) -> Result<()> {
        self.remove_content(locker.id, List, list, &at.to_be_bytes())
    }

    /// The next `limit` names in a list or map. The cursor is the collection's id and then a key.
    pub(super) fn contents(
        &self,
        collection: &Collection,
        cursor: Cursor,
        limit: usize,
    ) -> Result<Page<(super::store::Suffix, String)>> {
        let id = collection.id.0.to_be_bytes();
        let from = cursor.as_ref().map_or(Some(&[][..]), |cursor| cursor.strip_prefix(&id));
        let from = from.ok_or_else(|| {
            let Collection { kind, info, .. } = collection;
            ErrorKind::NotFound.because(format!("{kind} {:?} has been destroyed", info.name))
        })?;
        let items = self.store.scan(&table::contents(collection.id), from, limit)?;
        let next = items.get(limit - 1).map(|(last, _)| [&id[..], &last.next()].concat().into());
        Ok(Page { items, next })
    }

    pub(super) fn members(
        &self,
        caller: &Caller,
        locker: &str,
        list: &str,
        filter: Option<&Filter>,
        cursor: Cursor,
        limit: usize,
    ) -> Result<Page<ObjectInfo>> {
        let needed = if filter.is_some() { &[Permission::Query] } else { LOOKERS };
        let locker = self.enter(caller, locker, needed)?;
        check_count("criteria", filter.map_or(0, |filter| filter.criteria().len()), CRITERIA_MAX)?;
        let names = self.contents(&self.collection(&locker, List, list)?, cursor, limit)?;
        let mut items = Vec::new();
        for (_, name) in names.items {
            let object = self.store.referred(&table::objects(locker.id).bytes(&name))?;
            let info = object.info(name);
            if filter.is_none_or(|filter| filter.matches(&object_pages(object))) {
                items.push(info);
            }
        }
        Ok(Page { items, next: names.next })
    }

    pub(super) fn each_member(
        &mut self,
        caller: &Caller,
        locker: &str,
        list: &str,
        action: &MemberAction,
        cursor: Cursor,
    ) -> Result<(u64, Cursor)> {
        let mut locker = self.enter(caller, locker, &[Permission::MObject])?;
        let needed = match action {
            MemberAction::Remove => Permission::ObjMgmt,
            MemberAction::Delete => Permission::Remove,
            MemberAction::Edit(_) => Permission::SetAttr,
        };
        caller.require(&locker, &[needed])?;
        let list = self.collection(&locker, List, list)?;
        let names = self.contents(&list, cursor, STEP)?;
        for (_, name) in &names.items {
            let mut object = self.store.referred(&table::objects(locker.id).bytes(name))?;
            match action {
                MemberAction::Remove => _ = self.take_out(&locker, list.id, name, object)?,
                MemberAction::Delete => self.remove_object(&mut locker, name, object)?,
                MemberAction::Edit(change) => {
                    edit(&mut object.attributes, change)
                        .map_err(|error| error.kind().because(format!("in {name:?}: {error}")))?;
                    self.save_object(&locker, name, &object);
                }
            }
        }
        self.save_locker(&locker);
        Ok((names.items.len() as u64, names.next))
    }
}
