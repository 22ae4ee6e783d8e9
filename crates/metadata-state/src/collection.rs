//! What lists and maps have in common.

use berth_types::attribute::Attributes;
use berth_types::collection::{CollectionInfo, CollectionKind, CollectionName};
use berth_types::id::{CollectionId, LockerId};
use berth_types::key::Permission;
use berth_types::limits::check_name;
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::{Caller, LOOKERS};
use super::garbage::{Job, Progress, STEP};
use super::{Locker, State, table};

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Collection {
    #[n(0)] pub id: CollectionId,
    #[n(1)] pub kind: CollectionKind,
    #[n(2)] pub info: CollectionInfo,
    #[n(3)] pub attributes: Attributes,
    /// A list's last position. None is used twice.
    #[n(4)] pub last_position: u64,
    /// The maps that hold a list, and under which keys.
    #[n(5)] pub held_by: Vec<(CollectionId, String)>,
}

fn count(locker: &mut Locker, kind: CollectionKind) -> &mut u64 {
    if kind == CollectionKind::List { &mut locker.info.lists } else { &mut locker.info.maps }
}

impl State<'_> {
    fn find_collection(
        &self,
        locker: LockerId,
        kind: CollectionKind,
        name: &str,
    ) -> Result<Option<Collection>> {
        check_name(name)?;
        self.store.get(&table::collections(locker, kind).bytes(name))
    }

    pub(super) fn collection(
        &self,
        locker: &Locker,
        kind: CollectionKind,
        name: &str,
    ) -> Result<Collection> {
        self.find_collection(locker.id, kind, name)?.ok_or_else(|| {
            let locker = &locker.info.name;
            ErrorKind::NotFound.because(format!("there is no {kind} {name:?} in locker {locker}"))
        })
    }

    pub(super) fn save_collection(&mut self, locker: LockerId, collection: &Collection) {
        let key = table::collections(locker, collection.kind).bytes(&collection.info.name);
        self.store.put(key, collection);
    }

    /// Saves a collection whose length has changed by `change`.
    pub(super) fn resize(&mut self, locker: LockerId, mut collection: Collection, change: i64) {
        collection.info.len = collection.info.len.saturating_add_signed(change);
        collection.info.modified_unix_ms = self.unix_ms;
        self.save_collection(locker, &collection);
    }

    /// Removes one member or entry. A destroyed collection's are left to its job.
    pub(super) fn remove_content(
        &mut self,
        locker: LockerId,
        kind: CollectionKind,
        id: CollectionId,
        key: &[u8],
    ) -> Result<()> {
        if let Some(name) = self.store.get(&table::collection_name(id))? {
            let collection = self.store.referred(&table::collections(locker, kind).bytes(name))?;
            self.store.delete(table::contents(id).bytes(key));
            self.resize(locker, collection, -1);
        }
        Ok(())
    }

    pub fn collection_info(
        &self,
        caller: &Caller,
        name: &CollectionName,
    ) -> Result<CollectionInfo> {
        let locker = self.enter(caller, &name.locker, LOOKERS)?;
        Ok(self.collection(&locker, name.kind, &name.name)?.info)
    }

    pub(super) fn get_or_create_collection(
        &mut self,
        caller: &Caller,
        CollectionName { locker, kind, name }: &CollectionName,
    ) -> Result<(CollectionInfo, bool)> {
        let mut locker = self.enter(caller, locker, &[Permission::ObjMgmt])?;
        if let Some(collection) = self.find_collection(locker.id, *kind, name)? {
            return Ok((collection.info, false));
        }
        let mut info = CollectionInfo::default();
        info.name.clone_from(name);
        (info.created_unix_ms, info.modified_unix_ms) = (self.unix_ms, self.unix_ms);
        let collection = Collection {
            id: CollectionId(self.globals.serial()),
            kind: *kind,
            info,
            attributes: Attributes::new(),
            last_position: 0,
            held_by: Vec::new(),
        };
        self.store.put(table::collection_name(collection.id), name);
        self.save_collection(locker.id, &collection);
        *count(&mut locker, *kind) += 1;
        self.save_locker(&locker);
        Ok((collection.info, true))
    }

    pub(super) fn destroy_collection(
        &mut self,
        caller: &Caller,
        CollectionName { locker, kind, name }: &CollectionName,
    ) -> Result<()> {
        let mut locker = self.enter(caller, locker, &[Permission::ObjMgmt])?;
        let collection = self.collection(&locker, *kind, name)?;
        self.store.delete(table::collections(locker.id, *kind).bytes(name));
        self.forget_collection(locker.id, *kind, &collection);
        for (map, key) in &collection.held_by {
            self.remove_content(locker.id, CollectionKind::Map, *map, key.as_bytes())?;
        }
        *count(&mut locker, *kind) -= 1;
        self.save_locker(&locker);
        Ok(())
    }

    pub(super) fn forget_collection(
        &mut self,
        locker: LockerId,
        kind: CollectionKind,
        collection: &Collection,
    ) {
        self.store.delete(table::collection_name(collection.id));
        self.store.delete(table::attachments(collection.id.0));
        self.schedule(self.globals.now, &Job::DropContents(locker, kind, collection.id));
    }

    /// One step of removing a destroyed collection's contents, and their references to it.
    pub(super) fn drop_contents(
        &mut self,
        locker: LockerId,
        kind: CollectionKind,
        id: CollectionId,
    ) -> Result<Progress> {
        let contents = self.store.take(&table::contents(id), STEP)?;
        for (_, name) in &contents {
            if kind == CollectionKind::List {
                let key = table::objects(locker).bytes(name);
                if let Some(mut object) = self.store.get(&key)? {
                    object.lists.retain(|(list, _)| *list != id);
                    self.store.put(key, &object);
                }
            } else if let Some(mut list) =
                self.find_collection(locker, CollectionKind::List, name)?
            {
                list.held_by.retain(|(map, _)| *map != id);
                self.save_collection(locker, &list);
            }
        }
        Ok(Progress::after(contents.len()))
    }
}
