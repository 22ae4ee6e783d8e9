//! Creating, finding and destroying a list or a map.

use berth_protocol::metadata::{change, query};
use berth_types::Result;
use berth_types::attribute::Attributes;
use berth_types::collection::{CollectionInfo, CollectionKind, CollectionName};
use berth_types::id::{CollectionId, LockerId};
use berth_types::key::Permission;

use crate::cluster::access::{Caller, MAY_LOOK};
use crate::cluster::jobs::Progress;
use crate::keyspace::{ATTACHMENTS, COLLECTION_NAMES, CONTENTS, Scan};
use crate::locker::kept::Keeper;
use crate::locker::view::View;
use crate::locker::{LockerState, collections, objects};
use crate::record::{Collection, CollectionSummary, Job, Locker, STEP_RECORDS};

fn count_of(locker: &mut Locker, kind: CollectionKind) -> &mut u64 {
    if kind == CollectionKind::List { &mut locker.usage.lists } else { &mut locker.usage.maps }
}

pub fn info(
    state: &LockerState,
    caller: &Caller,
    query::Collection { name }: query::Collection,
) -> Result<CollectionInfo> {
    let view = View::authorize(state, caller, &name.locker, MAY_LOOK)?;
    Ok(view.existing_collection(state, name.kind, &name.name)?.into_info())
}

/// Gives the collection, and whether this call created it.
pub(crate) fn get_or_create(
    state: &mut LockerState,
    caller: &Caller,
    request: change::GetOrCreateCollection,
) -> Result<(CollectionInfo, bool)> {
    let CollectionName { locker, kind, name } = request.name;
    let mut locker = state.authorize_locker(caller, &locker, &[Permission::ObjMgmt])?;
    if let Some(collection) = collections::find(state, locker.id, kind, &name)? {
        return Ok((collection.into_info(), false));
    }
    let unix_ms = state.unix_ms();
    let collection = Collection {
        id: CollectionId(state.seam().next_serial()),
        kind,
        summary: CollectionSummary {
            name,
            len: 0,
            created_unix_ms: unix_ms,
            modified_unix_ms: unix_ms,
        },
        attributes: Attributes::new(),
        last_position: 0,
        in_maps: Vec::new(),
        attached_bytes: None,
        changed_after: None,
    };
    add(state, &mut locker, &collection)?;
    state.seam().save_usage(&locker);
    Ok((collection.into_info(), true))
}

/// Stores and counts a new collection. The caller saves the locker.
pub(crate) fn add(
    state: &mut LockerState,
    locker: &mut Locker,
    collection: &Collection,
) -> Result<()> {
    state.put(COLLECTION_NAMES.key(collection.id), &collection.summary.name);
    *count_of(locker, collection.kind) += 1;
    collections::save(state, Keeper::of(locker), collection)
}

pub(crate) fn destroy(
    state: &mut LockerState,
    caller: &Caller,
    request: change::DestroyCollection,
) -> Result<()> {
    let CollectionName { locker, kind, name } = request.name;
    let mut locker = state.authorize_locker(caller, &locker, &[Permission::ObjMgmt])?;
    let collection = collections::existing(state, &locker, kind, &name)?;
    remove(state, &mut locker, collection)?;
    state.seam().save_usage(&locker);
    Ok(())
}

/// Takes a collection out of its locker, and out of any maps. The caller saves the locker.
pub(crate) fn remove(
    state: &mut LockerState,
    locker: &mut Locker,
    collection: Collection,
) -> Result<()> {
    let keeper = Keeper::of(locker);
    let key = collections::of_kind(locker.id, collection.kind).bytes(&collection.summary.name);
    keeper.before_change(state, &key)?;
    state.delete(key);
    forget(state, locker.id, &collection);
    for (map, key) in &collection.in_maps {
        collections::remove_entry(state, keeper, *map, key)?;
    }
    *count_of(locker, collection.kind) -= 1;
    Ok(())
}

/// Removes what a collection has beside its own record. A job removes its contents.
fn forget(state: &mut LockerState, locker: LockerId, collection: &Collection) {
    state.delete(COLLECTION_NAMES.key(collection.id));
    state.delete(ATTACHMENTS.key(collection.id.0));
    state.seam().schedule_now(&Job::DropContents(locker, collection.kind, collection.id));
}

/// One step of [`Job::DropContents`]. Each member or list also loses its reference back.
pub(crate) fn drop_contents_step(
    state: &mut LockerState,
    locker: LockerId,
    kind: CollectionKind,
    id: CollectionId,
) -> Result<Progress> {
    let keeper = Keeper::by_id(state, locker)?;
    let mut contents = Scan::new(CONTENTS.key(id), &[], STEP_RECORDS);
    while let Some((place, name)) = state.advance(&mut contents)? {
        keeper.set_content(state, id, &place.0, None)?;
        if kind == CollectionKind::List {
            if let Some(mut object) = objects::find_memberships(state, locker, &name)? {
                object.lists.retain(|(list, _)| *list != id);
                objects::save_memberships(state, locker, &name, &object);
            }
        } else if let Some(mut list) =
            collections::find(state, locker, CollectionKind::List, &name)?
        {
            list.in_maps.retain(|(map, _)| *map != id);
            collections::save(state, keeper, &list)?;
        }
    }
    Ok(Progress::after(contents.given()))
}

/// One step of removing a deleted locker's lists and maps. Returns how many it found.
pub(crate) fn purge_step(state: &mut LockerState, locker: LockerId) -> Result<usize> {
    let mut found = 0;
    for kind in CollectionKind::ALL {
        for (_, collection) in state.take(&collections::of_kind(locker, *kind), STEP_RECORDS)? {
            forget(state, locker, &collection);
            found += 1;
        }
    }
    Ok(found)
}
