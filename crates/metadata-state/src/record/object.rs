//! An object's record. A part of a multipart upload has one too.

use std::borrow::Cow;

use berth_types::Result;
use berth_types::attribute::Attributes;
use berth_types::id::{ClusterTime, CollectionId};
use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, Labels};
use berth_types::table::Schema;
use minicbor::encode::Write;
use minicbor::{Decode, Decoder, Encode, Encoder};

use super::{Attached, Code, ExtentMap, Lock, MapVersion, Transitioned, VersionStamp};

#[derive(Clone)]
pub struct Object {
    pub kind: ObjectKind,
    pub size: u64,
    pub version: u64,
    /// The last version that changed or removed existing bytes. A read that began at an earlier
    /// version goes on only if it can undo that.
    pub rewritten: u64,
    pub created_unix_ms: u64,
    pub modified_unix_ms: u64,
    /// The same moment in the cluster's time. Format version 1 did not record it.
    pub modified_at: Option<ClusterTime>,
    pub extent_map: ExtentMap,
    pub attributes: Attributes,
    /// The lists that hold it, and its position in each.
    pub lists: Vec<(CollectionId, u64)>,
    /// A truncation left extents past `size`, which a job is removing.
    pub trimming: bool,
    pub attached: Option<Vec<Attached>>,
    /// The MD5 and checksum that came with it through S3. Any change to its bytes removes them.
    pub digest: Option<Digest>,
    /// Its S3 headers and tags.
    pub labels: Option<Labels>,
    /// Set if it was written in a locker with versioning.
    pub stamp: Option<VersionStamp>,
    pub lock: Option<Lock>,
    /// Set if a lifecycle rule has given it its storage class.
    pub transitioned: Option<Transitioned>,
}

/// What an object is. `locker::edits` says which changes each kind takes.
#[derive(Clone)]
pub enum ObjectKind {
    Bytes,
    /// Its pieces are row groups, and its extent map has a row index.
    Table(Box<Schema>),
    /// Every object in the functions' locker is one, and no other is.
    Function(Code),
}

impl Object {
    /// An object of all the bytes in `extent_map`, which has no holes. It has no version yet.
    pub(crate) fn new(extent_map: ExtentMap, unix_ms: u64) -> Self {
        Self {
            kind: ObjectKind::Bytes,
            size: extent_map.used_bytes,
            version: 0,
            rewritten: 0,
            created_unix_ms: unix_ms,
            modified_unix_ms: unix_ms,
            modified_at: None,
            extent_map,
            attributes: Attributes::new(),
            lists: Vec::new(),
            trimming: false,
            attached: None,
            digest: None,
            labels: None,
            stamp: None,
            lock: None,
            transitioned: None,
        }
    }

    /// As the API shows it.
    pub fn info(&self, name: impl Into<String>) -> ObjectInfo {
        let mut info = ObjectInfo::default();
        info.name = name.into();
        info.size = self.size;
        info.used_bytes = self.extent_map.used_bytes;
        info.version = self.version;
        info.created_unix_ms = self.created_unix_ms;
        info.modified_unix_ms = self.modified_unix_ms;
        info.digest.clone_from(&self.digest);
        info.records = self.extent_map.rows();
        info.version_id = self.stamp.map(VersionStamp::id);
        info.lock = self.lock.map(Lock::info);
        info.encrypted = self.is_encrypted().then_some(true);
        info.tier = self.transitioned.map(|transitioned| transitioned.tier);
        info
    }

    /// Whether all its pieces are encrypted, and any that it gains must be.
    pub fn is_encrypted(&self) -> bool {
        self.labels.as_ref().is_some_and(Labels::is_encrypted)
    }

    /// Takes away any ACL that it has.
    pub(crate) fn make_private(&mut self) {
        self.labels = self.labels.take().and_then(|labels| Labels { acl: None, ..labels }.if_any());
    }

    /// Its place among the versions of its name. One from before versioning is the null version.
    pub(crate) fn version_stamp(&self) -> VersionStamp {
        self.stamp.unwrap_or(VersionStamp {
            sequence: self.version,
            is_null: true,
            began_unix_ms: self.modified_unix_ms,
        })
    }

    /// Whether `labels` would change a storage class that a transition has given it. Its pieces
    /// would then be on the wrong tier.
    pub(crate) fn would_leave_its_class(&self, labels: &Labels) -> bool {
        self.transitioned.is_some()
            && labels.storage_class() != self.labels.as_ref().and_then(Labels::storage_class)
    }

    pub(crate) fn map_version(&self) -> MapVersion {
        MapVersion { map: self.extent_map.id, version: self.version }
    }

    /// Its code, if it is a function.
    pub fn code(&self) -> Option<Code> {
        match self.kind {
            ObjectKind::Function(code) => Some(code),
            ObjectKind::Bytes | ObjectKind::Table(_) => None,
        }
    }
}

/// The order in which an [`Object`] is stored. Its kind is told by which of `code` and `schema` is
/// there.
#[derive(Encode, Decode)]
#[rustfmt::skip]
struct StoredObject<'a> {
    #[n(0)] size: u64,
    #[n(1)] version: u64,
    #[n(2)] rewritten: u64,
    #[n(3)] created_unix_ms: u64,
    #[n(4)] modified_unix_ms: u64,
    #[n(5)] extent_map: Cow<'a, ExtentMap>,
    #[n(6)] attributes: Cow<'a, Attributes>,
    #[n(7)] lists: Cow<'a, [(CollectionId, u64)]>,
    #[n(8)] trimming: bool,
    #[n(9)] attached: Option<Cow<'a, [Attached]>>,
    #[n(10)] code: Option<Code>,
    #[n(11)] digest: Option<Cow<'a, Digest>>,
    #[n(12)] labels: Option<Cow<'a, Labels>>,
    #[n(13)] schema: Option<Cow<'a, Schema>>,
    #[n(14)] stamp: Option<VersionStamp>,
    #[n(15)] lock: Option<Lock>,
    #[n(16)] modified_at: Option<ClusterTime>,
    #[n(17)] transitioned: Option<Transitioned>,
}

impl<C> Encode<C> for Object {
    fn encode<W: Write>(
        &self,
        encoder: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        let (code, schema) = match &self.kind {
            ObjectKind::Bytes => (None, None),
            ObjectKind::Table(schema) => (None, Some(Cow::Borrowed(&**schema))),
            ObjectKind::Function(code) => (Some(*code), None),
        };
        let stored = StoredObject {
            size: self.size,
            version: self.version,
            rewritten: self.rewritten,
            created_unix_ms: self.created_unix_ms,
            modified_unix_ms: self.modified_unix_ms,
            extent_map: Cow::Borrowed(&self.extent_map),
            attributes: Cow::Borrowed(&self.attributes),
            lists: Cow::Borrowed(&self.lists),
            trimming: self.trimming,
            attached: self.attached.as_deref().map(Cow::Borrowed),
            code,
            digest: self.digest.as_ref().map(Cow::Borrowed),
            labels: self.labels.as_ref().map(Cow::Borrowed),
            schema,
            stamp: self.stamp,
            lock: self.lock,
            modified_at: self.modified_at,
            transitioned: self.transitioned,
        };
        stored.encode(encoder, context)
    }
}

impl<'b, C> Decode<'b, C> for Object {
    fn decode(decoder: &mut Decoder<'b>, context: &mut C) -> Result<Self, minicbor::decode::Error> {
        let stored = StoredObject::decode(decoder, context)?;
        let kind = match (stored.code, stored.schema) {
            (None, None) => ObjectKind::Bytes,
            (None, Some(schema)) => ObjectKind::Table(Box::new(schema.into_owned())),
            (Some(code), None) => ObjectKind::Function(code),
            (Some(_), Some(_)) => {
                return Err(minicbor::decode::Error::message("an object has code and a schema"));
            }
        };
        Ok(Self {
            kind,
            size: stored.size,
            version: stored.version,
            rewritten: stored.rewritten,
            created_unix_ms: stored.created_unix_ms,
            modified_unix_ms: stored.modified_unix_ms,
            extent_map: stored.extent_map.into_owned(),
            attributes: stored.attributes.into_owned(),
            lists: stored.lists.into_owned(),
            trimming: stored.trimming,
            attached: stored.attached.map(Cow::into_owned),
            digest: stored.digest.map(Cow::into_owned),
            labels: stored.labels.map(Cow::into_owned),
            stamp: stored.stamp,
            lock: stored.lock,
            modified_at: stored.modified_at,
            transitioned: stored.transitioned,
        })
    }
}
