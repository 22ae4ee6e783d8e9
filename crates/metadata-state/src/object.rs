//! An object's record: lookup, creation and deletion.

use berth_protocol::write::Subject;
use berth_types::attribute::Attributes;
use berth_types::id::CollectionId;
use berth_types::key::Permission;
use berth_types::limits::check_name;
use berth_types::object::{Condition, ObjectInfo};
use berth_types::s3::{Digest, Labels};
use berth_types::table::Schema;
use berth_types::{Error, ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::{CREATORS, Caller, LOOKERS};
use super::extents::Layout;
use super::garbage::Released;
use super::{Attached, Code, Locker, State, table};

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Object {
    #[n(0)] pub size: u64,
    #[n(1)] pub version: u64,
    /// The last version that changed bytes within the size that it had before.
    #[n(2)] pub rewritten: u64,
    #[n(3)] pub created_unix_ms: u64,
    #[n(4)] pub modified_unix_ms: u64,
    #[n(5)] pub layout: Layout,
    #[n(6)] pub attributes: Attributes,
    /// The lists that hold it, and its position in each.
    #[n(7)] pub lists: Vec<(CollectionId, u64)>,
    /// A truncation left extents past `size`, which a job is removing.
    #[n(8)] pub trimming: bool,
    #[n(9)] pub attached: Option<Vec<Attached>>,
    /// In the functions' locker.
    #[n(10)] pub code: Option<Code>,
    #[n(11)] pub digest: Option<Digest>,
    #[n(12)] pub labels: Option<Labels>,
    /// A table's.
    #[n(13)] pub schema: Option<Box<Schema>>,
}

impl Object {
    pub fn info(&self, name: impl Into<String>) -> ObjectInfo {
        let mut info = ObjectInfo::default();
        (info.name, info.size, info.version) = (name.into(), self.size, self.version);
        (info.used_bytes, info.digest) = (self.layout.used_bytes, self.digest.clone());
        (info.created_unix_ms, info.modified_unix_ms) =
            (self.created_unix_ms, self.modified_unix_ms);
        info.records = self.layout.rows();
        info
    }
}

pub fn used_bytes(object: Option<&Object>) -> u64 {
    object.map_or(0, |object| object.layout.used_bytes)
}

pub fn no_object(locker: &Locker, name: &str) -> Error {
    ErrorKind::NotFound
        .because(format!("there is no object {name:?} in locker {}", locker.info.name))
}

fn check_condition(subject: &Subject, version: Option<u64>) -> Result<()> {
    let Subject { locker, name, condition } = subject;
    let mismatch = |message| Err(ErrorKind::VersionMismatch.because(message));
    match (*condition, version) {
        (Condition::Always, _) | (Condition::Absent, None) => Ok(()),
        (Condition::Absent, Some(_)) => Err(ErrorKind::AlreadyExists
            .because(format!("object {name:?} already exists in locker {locker}"))),
        (Condition::Version(wanted), Some(found)) if wanted == found => Ok(()),
        (Condition::Version(wanted), Some(found)) => {
            mismatch(format!("object {name:?} is at version {found}, not {wanted}"))
        }
        (Condition::Version(wanted), None) => {
            mismatch(format!("object {name:?} does not exist, so is not at version {wanted}"))
        }
        _ => Err(ErrorKind::Unsupported.because("this condition needs a newer version of Berth")),
    }
}

impl State<'_> {
    pub(super) fn object(&self, locker: &Locker, name: &str) -> Result<Option<Object>> {
        check_name(name)?;
        self.store.get(&table::objects(locker.id).bytes(name))
    }

    pub(super) fn existing(&self, locker: &Locker, name: &str) -> Result<Object> {
        self.object(locker, name)?.ok_or_else(|| no_object(locker, name))
    }

    pub(super) fn save_object(&mut self, locker: &Locker, name: &str, object: &Object) {
        self.store.put(table::objects(locker.id).bytes(name), object);
    }

    /// Saves an object whose bytes have changed, and its locker.
    pub(super) fn save_version(
        &mut self,
        mut locker: Locker,
        name: &str,
        mut object: Object,
        rewrote: bool,
    ) -> ObjectInfo {
        (object.version, object.modified_unix_ms) = (locker.next_version(), self.unix_ms);
        if rewrote {
            object.rewritten = object.version;
        }
        self.save_object(&locker, name, &object);
        self.save_locker(&locker);
        object.info(name)
    }

    /// The subject of a change, if its condition holds and the caller has one of `if_present` or
    /// `if_absent`, as the case may be.
    pub(super) fn subject(
        &self,
        caller: &Caller,
        subject: &Subject,
        if_present: &[Permission],
        if_absent: &[Permission],
    ) -> Result<(Locker, Option<Object>)> {
        let locker = self.enter(caller, &subject.locker, &[])?;
        // A key that could do neither learns nothing of the object.
        caller.require(&locker, if_present).or_else(|_| caller.require(&locker, if_absent))?;
        let object = self.object(&locker, &subject.name)?;
        check_condition(subject, object.as_ref().map(|object| object.version))?;
        caller.require(&locker, if object.is_some() { if_present } else { if_absent })?;
        Ok((locker, object))
    }

    pub(super) fn new_object(&self, locker: &mut Locker, layout: Layout) -> Object {
        locker.info.objects += 1;
        self.blank_object(layout)
    }

    /// The object that is all of `layout`, in place of any `old` one. The caller charges for both.
    pub(super) fn replace(
        &mut self,
        locker: &mut Locker,
        old: Option<Object>,
        layout: Layout,
    ) -> Result<Object> {
        let size = layout.used_bytes;
        let Some(old) = old else { return Ok(Object { size, ..self.new_object(locker, layout) }) };
        self.retire(locker, old.layout, old.rewritten)?;
        Ok(Object { size, layout, trimming: false, schema: None, ..old })
    }

    pub(super) fn blank_object(&self, layout: Layout) -> Object {
        Object {
            size: 0,
            version: 0,
            rewritten: 0,
            created_unix_ms: self.unix_ms,
            modified_unix_ms: self.unix_ms,
            layout,
            attributes: Attributes::new(),
            lists: Vec::new(),
            trimming: false,
            attached: None,
            code: None,
            digest: None,
            labels: None,
            schema: None,
        }
    }

    pub fn stat(&self, caller: &Caller, locker: &str, name: &str) -> Result<ObjectInfo> {
        Ok(self.existing(&self.enter(caller, locker, LOOKERS)?, name)?.info(name))
    }

    pub(super) fn get_or_create(
        &mut self,
        caller: &Caller,
        locker: &str,
        name: &str,
    ) -> Result<(ObjectInfo, bool)> {
        let mut locker = self.enter(caller, locker, CREATORS)?;
        locker.require_ordinary()?;
        if let Some(object) = self.object(&locker, name)? {
            return Ok((object.info(name), false));
        }
        let layout = self.new_layout();
        let object = self.new_object(&mut locker, layout);
        Ok((self.save_version(locker, name, object, false), true))
    }

    pub(super) fn delete(&mut self, caller: &Caller, subject: &Subject) -> Result<()> {
        let remove = &[Permission::Remove];
        let (mut locker, object) = self.subject(caller, subject, remove, remove)?;
        let object = object.ok_or_else(|| no_object(&locker, &subject.name))?;
        self.remove_object(&mut locker, &subject.name, object)?;
        self.save_locker(&locker);
        Ok(())
    }

    /// The caller saves `locker`.
    pub(super) fn remove_object(
        &mut self,
        locker: &mut Locker,
        name: &str,
        mut object: Object,
    ) -> Result<()> {
        self.spare_codec(locker, name, &mut object)?;
        self.store.delete(table::objects(locker.id).bytes(name));
        locker.info.objects -= 1;
        locker.charge(object.layout.used_bytes, 0)?;
        for (list, position) in std::mem::take(&mut object.lists) {
            self.leave_list(locker, list, position)?;
        }
        self.retire(locker, object.layout, object.rewritten)
    }

    /// Gives up the layout of an object that was replaced or deleted.
    pub(super) fn retire(&mut self, locker: &Locker, layout: Layout, rewritten: u64) -> Result<()> {
        let mut released = Released::default();
        self.discard(layout, Some((locker.id, rewritten)), &mut released)?;
        self.free_after_reads(released);
        Ok(())
    }
}
