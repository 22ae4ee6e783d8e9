//! The calls on one map.

use berth_protocol::metadata::{change, listing, query};
use berth_types::Result;
use berth_types::collection::{CollectionKind, CollectionName, MapEntry};

use super::collection::collection;
use crate::{List, Pages};

collection! {
    /// Lists of one locker under keys, from [`Locker::map`](crate::Locker::map). Destroying a list
    /// removes the entries that hold it.
    Map
}

impl Map {
    /// The list under `key`, if there is one.
    pub async fn get(&self, key: &str) -> Result<Option<List>> {
        let CollectionName { locker, name: map, .. } = self.name.clone();
        let list = self.cluster.query(query::MapGet { locker, map, key: key.to_owned() }).await?;
        Ok(list.map(|name| {
            let name = CollectionName { kind: CollectionKind::List, name, ..self.name.clone() };
            List::new(self.cluster.clone(), name)
        }))
    }

    /// Puts the list of this name, which must exist, under `key`. Returns the one it replaced.
    pub async fn insert(&self, key: &str, list: &str) -> Result<Option<String>> {
        self.set(key, Some(list.to_owned())).await
    }

    /// Removes `key`, and returns the name of the list that it held.
    pub async fn remove(&self, key: &str) -> Result<Option<String>> {
        self.set(key, None).await
    }

    /// Its entries, in the order of their keys' bytes.
    pub fn entries(&self) -> Pages<MapEntry> {
        let CollectionName { locker, name: map, .. } = self.name.clone();
        Pages::new(self.cluster.clone(), listing::Entries { locker, map })
    }

    async fn set(&self, key: &str, list: Option<String>) -> Result<Option<String>> {
        let CollectionName { locker, name: map, .. } = self.name.clone();
        self.cluster.change(change::MapSet { locker, map, key: key.to_owned(), list }).await
    }
}
