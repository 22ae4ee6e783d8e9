//! The calls on one locker, and the handles of the things in it.

use std::sync::Arc;

use berth_protocol::metadata::{listing, query};
use berth_types::Result;
use berth_types::attribute::Target;
use berth_types::collection::{CollectionInfo, CollectionKind, CollectionName};
use berth_types::locker::LockerInfo;
use berth_types::object::ObjectInfo;

use crate::connection::Cluster;
use crate::{Attachments, AttributePages, List, Map, Object, Pages};

/// A private namespace, from [`Client::locker`](crate::Client::locker). Its objects, lists and maps
/// each have their own names: any text of 1 to 1,024 bytes.
#[derive(Clone)]
pub struct Locker {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) name: String,
}

impl Locker {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its settings and usage. For a snapshot, they are those of its locker now.
    pub async fn info(&self) -> Result<LockerInfo> {
        self.cluster.query(query::Locker { name: self.name.clone() }).await
    }

    /// Its own attributes.
    pub fn attributes(&self) -> AttributePages {
        AttributePages::new(self.cluster.clone(), Target::Locker(self.name.clone()))
    }

    /// The functions attached to it, which apply to all its objects.
    pub fn attachments(&self) -> Attachments {
        Attachments::new(self.cluster.clone(), Target::Locker(self.name.clone()))
    }

    /// The object of this name.
    pub fn object(&self, name: impl Into<String>) -> Object {
        Object::new(self.cluster.clone(), self.name.clone(), name.into())
    }

    /// The objects whose names start with `prefix`, in the order of their names' bytes.
    pub fn objects(&self, prefix: &str) -> Pages<ObjectInfo> {
        self.objects_after(prefix, "")
    }

    /// As [`objects`](Self::objects), from the first name past `after`.
    pub fn objects_after(&self, prefix: &str, after: &str) -> Pages<ObjectInfo> {
        let locker = self.name.clone();
        let after = Some(after.to_owned());
        Pages::new(self.cluster.clone(), listing::Objects { locker, prefix: prefix.into(), after })
    }

    /// The list of this name.
    pub fn list(&self, name: impl Into<String>) -> List {
        List::new(self.cluster.clone(), self.collection(CollectionKind::List, name.into()))
    }

    /// Its lists, by name.
    pub fn lists(&self) -> Pages<CollectionInfo> {
        self.collections(CollectionKind::List)
    }

    /// The map of this name.
    pub fn map(&self, name: impl Into<String>) -> Map {
        Map::new(self.cluster.clone(), self.collection(CollectionKind::Map, name.into()))
    }

    /// Its maps, by name.
    pub fn maps(&self) -> Pages<CollectionInfo> {
        self.collections(CollectionKind::Map)
    }

    fn collection(&self, kind: CollectionKind, name: String) -> CollectionName {
        CollectionName { locker: self.name.clone(), kind, name }
    }

    fn collections(&self, kind: CollectionKind) -> Pages<CollectionInfo> {
        Pages::new(self.cluster.clone(), listing::Collections { locker: self.name.clone(), kind })
    }
}
