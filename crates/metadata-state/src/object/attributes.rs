//! The attributes of objects, collections, lockers and the root: those that users set, and the
//! read-only pages that are computed beside them.

use berth_protocol::metadata::change;
use berth_types::attribute::{AttributeEdit, AttributeKey, Attributes, Target};
use berth_types::error::require;
use berth_types::key::Permission;
use berth_types::limits::{ATTRIBUTES_MAX, check_count};
use berth_types::s3::{CORS_ATTRIBUTE, SETTING_MAX_BYTES, TAGS_ATTRIBUTE};
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};

use crate::cluster::access::Caller;
use crate::cluster::{disks, lockers, root};
use crate::history;
use crate::keyspace::LOCKER_ATTRIBUTES;
use crate::locker::edits::Edit;
use crate::locker::kept::Keeper;
use crate::locker::view::View;
use crate::locker::{LockerState, State, collections, edits, objects};
use crate::record::{Object, ObjectKind};

/// `stored`, and read-only attributes with these numbers as their values.
pub fn with_pages(
    mut stored: Attributes,
    pages: impl IntoIterator<Item = (AttributeKey, u64)>,
) -> Attributes {
    for (key, number) in pages {
        stored.insert(key, number.to_be_bytes());
    }
    stored
}

pub fn get(state: &LockerState, caller: &Caller, target: Target) -> Result<Attributes> {
    let cluster = state.cluster();
    let authorize = |name| View::authorize(state, caller, name, &[Permission::GetAttr]);
    Ok(match &target {
        Target::Root => {
            caller.require_admin("read the root's attributes")?;
            let used_bytes =
                lockers::all(cluster)?.iter().map(|locker| locker.usage.used_bytes).sum();
            let pages = [
                (AttributeKey::USED_BYTES, used_bytes),
                (AttributeKey::COUNT, cluster.globals().lockers),
                (AttributeKey::CREATED, cluster.globals().created_unix_ms),
            ];
            with_pages(root::attributes(cluster)?, pages)
        }
        Target::Locker(name) => {
            let view = authorize(name)?;
            let locker = &view.locker;
            let (used_bytes, objects) = view.bytes_and_objects(state)?;
            let pages = [
                (AttributeKey::USED_BYTES, used_bytes),
                (AttributeKey::COUNT, objects),
                (AttributeKey::CREATED, locker.created_unix_ms),
            ];
            let quota = locker.settings.quota_bytes.map(|quota| (AttributeKey::QUOTA_BYTES, quota));
            let stored = view.get(state, &LOCKER_ATTRIBUTES.key(locker.id))?.unwrap_or_default();
            with_pages(stored, pages.into_iter().chain(quota))
        }
        Target::Disk(id) => {
            // All of a disk's attributes come from the leader's memory.
            disks::named(cluster, caller, id)?;
            Attributes::new()
        }
        Target::Object(locker, name) => {
            let view = View::authorize(state, &caller.under(name), locker, &[Permission::GetAttr])?;
            of_object(view.existing_object(state, name)?)
        }
        Target::Collection(name) => {
            let collection =
                authorize(&name.locker)?.existing_collection(state, name.kind, &name.name)?;
            let pages = [
                (AttributeKey::COUNT, collection.summary.len),
                (AttributeKey::CREATED, collection.summary.created_unix_ms),
                (AttributeKey::MODIFIED, collection.summary.modified_unix_ms),
            ];
            with_pages(collection.attributes, pages)
        }
    })
}

/// An object's attributes, with its read-only pages.
pub(crate) fn of_object(object: Object) -> Attributes {
    let pages = [
        (AttributeKey::SIZE, object.size),
        (AttributeKey::USED_BYTES, object.extent_map.used_bytes),
        (AttributeKey::VERSION, object.version),
        (AttributeKey::CREATED, object.created_unix_ms),
        (AttributeKey::MODIFIED, object.modified_unix_ms),
    ];
    let records = object.extent_map.rows().map(|rows| (AttributeKey::COUNT, rows));
    let mut attributes = with_pages(object.attributes, pages.into_iter().chain(records));
    if let ObjectKind::Table(schema) = object.kind {
        for (number, field) in (1..).zip(schema.fields) {
            let len = u64::from(field.len.unwrap_or(u32::MAX));
            attributes.insert((AttributeKey::FIELD_LENGTHS_PAGE, number), len.to_be_bytes());
            attributes.insert((AttributeKey::FIELD_NAMES_PAGE, number), field.name);
            attributes.insert((AttributeKey::FIELD_TYPES_PAGE, number), field.type_name);
        }
    }
    attributes
}

pub(crate) fn edit(
    state: &mut State,
    caller: &Caller,
    change::EditAttributes { target, edit }: change::EditAttributes,
) -> Result<()> {
    const SET_ATTR: &[Permission] = &[Permission::SetAttr];
    match target {
        Target::Root => {
            caller.require_admin("change the root's attributes")?;
            let mut attributes = root::attributes(state.cluster())?;
            apply_edit(&mut attributes, &edit)?;
            root::set_attributes(state.cluster_mut(), &attributes);
        }
        Target::Disk(_) => {
            return Err(ErrorKind::Invalid.because("a disk's attributes are read-only"));
        }
        Target::Locker(name) => {
            let state = state.lockers_mut();
            let locker = state.authorize_locker(caller, &name, SET_ATTR)?;
            let key = LOCKER_ATTRIBUTES.key(locker.id);
            Keeper::of(&locker).before_change(state, &key)?;
            let mut attributes = state.get(&key)?.unwrap_or_default();
            if state.globals().format_version > FormatVersion::FIRST {
                apply_edit_beside_settings(&mut attributes, &edit)?;
            } else {
                apply_edit(&mut attributes, &edit)?;
            }
            state.put(key, &attributes);
        }
        Target::Object(locker, name) => {
            let state = state.lockers_mut();
            let mut locker = state.authorize_locker(caller, &locker, SET_ATTR)?;
            // The functions' locker refuses the edit whether or not the object is there.
            let object = objects::existing(state, &locker, &name);
            edits::check(&locker, &name, object.as_ref().ok(), Edit::Metadata)?;
            let mut object = object?;
            history::before_relabel(state, &mut locker, &name, &mut object)?;
            apply_edit(&mut object.attributes, &edit)?;
            objects::save(state, locker.id, &name, &object);
        }
        Target::Collection(name) => {
            let state = state.lockers_mut();
            let locker = state.authorize_locker(caller, &name.locker, SET_ATTR)?;
            let mut collection = collections::existing(state, &locker, name.kind, &name.name)?;
            apply_edit(&mut collection.attributes, &edit)?;
            collections::save(state, Keeper::of(&locker), &collection)?;
        }
    }
    Ok(())
}

pub(crate) fn apply_edit(attributes: &mut Attributes, edit: &AttributeEdit) -> Result<()> {
    check_count("attributes to remove", edit.remove.len(), ATTRIBUTES_MAX)?;
    edit.set.check()?;
    for key in &edit.remove {
        require(!key.is_read_only(), || format!("attribute {key} is read-only"))?;
        attributes.remove(key);
    }
    for (key, value) in edit.set.iter() {
        attributes.insert(key.clone(), value);
    }
    attributes.check()
}

/// As [`apply_edit`], for a locker. Its bucket's tags and CORS rules each have room of their own,
/// so that neither they nor the other attributes are refused for what the others take.
fn apply_edit_beside_settings(attributes: &mut Attributes, edit: &AttributeEdit) -> Result<()> {
    let mut others = edit.clone();
    let mut settings = Vec::new();
    for key in [TAGS_ATTRIBUTE, CORS_ATTRIBUTE].map(AttributeKey::from) {
        let kept = attributes.get(&key).filter(|_| !edit.remove.contains(&key));
        if let Some(value) = edit.set.get(&key).or(kept) {
            check_count(&format!("bytes of the attribute {key}"), value.len(), SETTING_MAX_BYTES)?;
            settings.push((key.clone(), value.to_vec()));
        }
        attributes.remove(&key);
        others.set.remove(&key);
    }
    apply_edit(attributes, &others)?;
    for (key, value) in settings {
        attributes.insert(key, value);
    }
    Ok(())
}
