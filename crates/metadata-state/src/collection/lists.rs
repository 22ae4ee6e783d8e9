//! The members of lists.

use berth_policy::Action;
use berth_protocol::metadata::{Cursor, Page, change, listing};
use berth_types::Result;
use berth_types::collection::{CollectionKind, MemberAction};
use berth_types::id::CollectionId;
use berth_types::key::Permission;
use berth_types::limits::{CRITERIA_MAX, LISTS_PER_OBJECT_MAX, PAGE_MAX_ITEMS, check_count};
use berth_types::object::ObjectInfo;
use berth_types::version::FormatVersion;

use super::contents::Contents;
use crate::cluster::access::{Caller, MAY_LOOK};
use crate::history;
use crate::keyspace::{OBJECTS, PAGE_BYTES};
use crate::locker::edits::Edit;
use crate::locker::kept::Keeper;
use crate::locker::view::View;
use crate::locker::{LockerState, collections, edits, objects};
use crate::object::{attributes, delete};
use crate::record::STEP_RECORDS;

/// Gives how many of the objects were not members before.
pub fn insert(
    state: &mut LockerState,
    caller: &Caller,
    request: change::ListInsert,
) -> Result<u64> {
    let locker = state.authorize_locker(caller, &request.locker, &[Permission::ObjMgmt])?;
    check_count("objects in one insert", request.objects.len(), PAGE_MAX_ITEMS)?;
    let mut list = collections::existing(state, &locker, CollectionKind::List, &request.list)?;
    let before = list.last_position;
    for name in &request.objects {
        let object = objects::find_memberships(state, locker.id, name)?;
        let mut object = object.ok_or_else(|| objects::not_found(&locker, name))?;
        if object.lists.iter().all(|(id, _)| *id != list.id) {
            list.last_position += 1;
            object.lists.push((list.id, list.last_position));
            check_count("lists that hold one object", object.lists.len(), LISTS_PER_OBJECT_MAX)?;
            let place = list.last_position.to_be_bytes();
            Keeper::of(&locker).set_content(state, list.id, &place, Some(name))?;
            objects::save_memberships(state, locker.id, name, &object);
        }
    }
    let inserted = list.last_position - before;
    if inserted > 0 {
        collections::save_resized(state, Keeper::of(&locker), list, inserted as i64)?;
    }
    Ok(inserted)
}

/// Gives how many of the objects were members.
pub fn remove(
    state: &mut LockerState,
    caller: &Caller,
    request: change::ListRemove,
) -> Result<u64> {
    let locker = state.authorize_locker(caller, &request.locker, &[Permission::ObjMgmt])?;
    check_count("objects in one removal", request.objects.len(), PAGE_MAX_ITEMS)?;
    let list = collections::existing(state, &locker, CollectionKind::List, &request.list)?;
    let mut removed = 0;
    for name in &request.objects {
        removed += u64::from(take_out(state, Keeper::of(&locker), list.id, name)?);
    }
    if removed > 0 {
        collections::save_resized(state, Keeper::of(&locker), list, -(removed as i64))?;
    }
    Ok(removed)
}

/// Takes an object out of a list, and says whether it was a member. The caller saves the list's
/// new length.
fn take_out(
    state: &mut LockerState,
    keeper: Keeper,
    list: CollectionId,
    name: &str,
) -> Result<bool> {
    let locker = keeper.locker;
    let Some(mut object) = objects::find_memberships(state, locker, name)? else {
        return Ok(false);
    };
    let Some(index) = object.lists.iter().position(|(id, _)| *id == list) else {
        return Ok(false);
    };
    let (_, position) = object.lists.swap_remove(index);
    objects::save_memberships(state, locker, name, &object);
    keeper.set_content(state, list, &position.to_be_bytes(), None)?;
    Ok(true)
}

/// Those among the next members that pass `filter`. It looks at `limit` members, or at fewer if
/// their records are large.
pub fn members(
    state: &LockerState,
    caller: &Caller,
    listing::Members { locker, list, filter }: listing::Members,
    cursor: Cursor,
    limit: usize,
) -> Result<Page<ObjectInfo>> {
    let filter = filter.as_ref();
    let any_of = if filter.is_some() { &[Permission::Query] } else { MAY_LOOK };
    let view = View::authorize(state, caller, &locker, any_of)?;
    check_count("criteria", filter.map_or(0, |filter| filter.criteria().len()), CRITERIA_MAX)?;
    let list = view.existing_collection(state, CollectionKind::List, &list)?;
    let mut members = Contents::open_in(state, &view, &list, cursor, limit)?;
    let mut items = Vec::new();
    state.budget().set(PAGE_BYTES);
    while let Some((_, name)) = members.next(state)? {
        let object = view.existing_object(state, &name)?;
        let info = object.info(name);
        if filter.is_none_or(|filter| filter.matches(&attributes::of_object(object))) {
            items.push(info);
        }
    }
    Ok(Page { items, next: members.cursor() })
}

/// Acts on one step's worth of members. Gives how many there were, and where to go on.
pub fn each_member(
    state: &mut LockerState,
    caller: &Caller,
    change::EachMember { locker, list, action, cursor }: change::EachMember,
) -> Result<(u64, Cursor)> {
    let mut locker = state.authorize_locker(caller, &locker, &[Permission::MObject])?;
    let (needed, audited_as) = match action {
        MemberAction::Remove => (Permission::ObjMgmt, Action::Manage),
        MemberAction::Delete => (Permission::Remove, Action::DeleteObject),
        MemberAction::Edit(_) => (Permission::SetAttr, Action::PutObjectTagging),
    };
    caller.require(&locker, &[needed])?;
    let list = collections::existing(state, &locker, CollectionKind::List, &list)?;
    let mut members = Contents::open(&list, cursor, STEP_RECORDS)?;
    let mut count = 0;
    state.cluster().begin_step();
    while let Some((_, name)) = &members.next(state)? {
        count += 1;
        state.note_touched(audited_as, name, None);
        let key = OBJECTS.key(locker.id).bytes(name);
        match &action {
            MemberAction::Remove => _ = take_out(state, Keeper::of(&locker), list.id, name)?,
            MemberAction::Delete => {
                let object = state.referred(&key)?;
                delete::remove(state, &mut locker, name, object)?;
            }
            MemberAction::Edit(edit) => {
                let mut object = state.referred(&key)?;
                // Format version 1 lets a list edit the attributes of a function.
                if state.globals().format_version > FormatVersion::FIRST {
                    edits::check(&locker, name, Some(&object), Edit::Metadata)?;
                }
                history::before_relabel(state, &mut locker, name, &mut object)?;
                attributes::apply_edit(&mut object.attributes, edit)
                    .map_err(|error| error.kind().because(format!("in {name:?}: {error}")))?;
                objects::save(state, locker.id, name, &object);
            }
        }
    }
    if matches!(action, MemberAction::Remove) && count > 0 {
        collections::save_resized(state, Keeper::of(&locker), list, -(count as i64))?;
    }
    state.seam().save_usage(&locker);
    Ok((count, members.cursor()))
}
