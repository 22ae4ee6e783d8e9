//! Users' attributes, and the read-only pages that are computed beside them.

use berth_types::Result;
use berth_types::attribute::{AttributeEdit, AttributeKey as Key, Attributes, Target};
use berth_types::error::require;
use berth_types::id::LockerId;
use berth_types::key::Permission::{GetAttr, SetAttr};
use berth_types::limits::{ATTRIBUTES_MAX, check_count};
use berth_types::s3::{CORS_ATTRIBUTE, SETTING_MAX_BYTES, TAGS_ATTRIBUTE};
use berth_types::version::FormatVersion;

use super::access::Caller;
use super::object::Object;
use super::{State, table};

const ROOT: LockerId = LockerId(0);

pub fn with_pages(
    mut stored: Attributes,
    pages: impl IntoIterator<Item = (Key, u64)>,
) -> Attributes {
    pages.into_iter().for_each(|(key, number)| stored.insert(key, number.to_be_bytes()));
    stored
}

pub fn object_pages(object: Object) -> Attributes {
    let pages = [
        (Key::SIZE, object.size),
        (Key::USED_BYTES, object.layout.used_bytes),
        (Key::VERSION, object.version),
        (Key::CREATED, object.created_unix_ms),
        (Key::MODIFIED, object.modified_unix_ms),
    ];
    let records = object.layout.rows().map(|rows| (Key::COUNT, rows));
    let mut attributes = with_pages(object.attributes, pages.into_iter().chain(records));
    for (number, field) in (1..).zip(object.schema.into_iter().flat_map(|schema| schema.fields)) {
        let len = u64::from(field.len.unwrap_or(u32::MAX));
        attributes.insert((Key::FIELD_LENGTHS_PAGE, number), len.to_be_bytes());
        attributes.insert((Key::FIELD_NAMES_PAGE, number), field.name);
        attributes.insert((Key::FIELD_TYPES_PAGE, number), field.type_name);
    }
    attributes
}

pub fn edit(attributes: &mut Attributes, edit: &AttributeEdit) -> Result<()> {
    check_count("attributes to remove", edit.remove.len(), ATTRIBUTES_MAX)?;
    edit.set.check()?;
    for key in &edit.remove {
        require(!key.is_read_only(), || format!("attribute {key} is read-only"))?;
        attributes.remove(key);
    }
    edit.set.iter().for_each(|(key, value)| attributes.insert(key.clone(), value));
    attributes.check()
}

/// As [`edit`], for a locker. Its bucket's tags and CORS rules each have room of their own, so that
/// neither they nor the other attributes are refused for what the others take.
fn edit_beside_settings(attributes: &mut Attributes, change: &AttributeEdit) -> Result<()> {
    let mut ordinary = change.clone();
    let mut settings = Vec::new();
    for key in [TAGS_ATTRIBUTE, CORS_ATTRIBUTE].map(Key::from) {
        let kept = attributes.get(&key).filter(|_| !change.remove.contains(&key));
        if let Some(value) = change.set.get(&key).or(kept) {
            check_count(&format!("bytes of the attribute {key}"), value.len(), SETTING_MAX_BYTES)?;
            settings.push((key.clone(), value.to_vec()));
        }
        attributes.remove(&key);
        ordinary.set.remove(&key);
    }
    edit(attributes, &ordinary)?;
    settings.into_iter().for_each(|(key, value)| attributes.insert(key, value));
    Ok(())
}

impl State<'_> {
    fn locker_attributes(&self, locker: LockerId) -> Result<Attributes> {
        Ok(self.store.get(&table::locker_attributes(locker))?.unwrap_or_default())
    }

    pub fn attributes(&self, caller: &Caller, target: Target) -> Result<Attributes> {
        Ok(match target {
            Target::Root => {
                caller.require_admin("read the root's attributes")?;
                let used = self.all_lockers()?.iter().map(|locker| locker.info.used_bytes).sum();
                let pages = [
                    (Key::USED_BYTES, used),
                    (Key::COUNT, self.globals.lockers),
                    (Key::CREATED, self.globals.created_unix_ms),
                ];
                with_pages(self.locker_attributes(ROOT)?, pages)
            }
            Target::Locker(name) => {
                let locker = self.enter(caller, &name, &[GetAttr])?;
                let pages = [
                    (Key::USED_BYTES, locker.info.used_bytes),
                    (Key::COUNT, locker.info.objects),
                    (Key::CREATED, locker.info.created_unix_ms),
                ];
                let quota = locker.info.quota_bytes.map(|quota| (Key::QUOTA_BYTES, quota));
                with_pages(self.locker_attributes(locker.id)?, pages.into_iter().chain(quota))
            }
            Target::Disk(id) => self.disk_named(caller, &id).map(|_| Attributes::new())?,
            Target::Object(locker, name) => {
                object_pages(self.existing(&self.enter(caller, &locker, &[GetAttr])?, &name)?)
            }
            Target::Collection(name) => {
                let locker = self.enter(caller, &name.locker, &[GetAttr])?;
                let collection = self.collection(&locker, name.kind, &name.name)?;
                let pages = [
                    (Key::COUNT, collection.info.len),
                    (Key::CREATED, collection.info.created_unix_ms),
                    (Key::MODIFIED, collection.info.modified_unix_ms),
                ];
                with_pages(collection.attributes, pages)
            }
        })
    }

    pub(super) fn edit_attributes(
        &mut self,
        caller: &Caller,
        target: Target,
        change: &AttributeEdit,
    ) -> Result<()> {
        match target {
            Target::Root => {
                caller.require_admin("change the root's attributes")?;
                self.edit_locker_attributes(ROOT, change)?;
            }
            Target::Disk(_) => require(false, || "a disk's attributes are read-only".into())?,
            Target::Locker(name) => {
                self.edit_locker_attributes(self.enter(caller, &name, &[SetAttr])?.id, change)?;
            }
            Target::Object(locker, name) => {
                let locker = self.enter(caller, &locker, &[SetAttr])?;
                locker.require_ordinary()?;
                let mut object = self.existing(&locker, &name)?;
                edit(&mut object.attributes, change)?;
                self.save_object(&locker, &name, &object);
            }
            Target::Collection(name) => {
                let locker = self.enter(caller, &name.locker, &[SetAttr])?;
                let mut collection = self.collection(&locker, name.kind, &name.name)?;
                edit(&mut collection.attributes, change)?;
                self.save_collection(locker.id, &collection);
            }
        }
        Ok(())
    }

    fn edit_locker_attributes(&mut self, locker: LockerId, change: &AttributeEdit) -> Result<()> {
        let mut attributes = self.locker_attributes(locker)?;
        match self.globals.version > FormatVersion::FIRST && locker != ROOT {
            true => edit_beside_settings(&mut attributes, change)?,
            false => edit(&mut attributes, change)?,
        }
        self.store.put(table::locker_attributes(locker), &attributes);
        Ok(())
    }
}
