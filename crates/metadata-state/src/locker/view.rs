//! Reads a locker as it is, as it was at a snapshot, or one version of an object in it.

use std::collections::BTreeMap;

use berth_types::codec::Decodable;
use berth_types::collection::CollectionKind;
use berth_types::history::VersionId;
use berth_types::key::Permission;
use berth_types::limits::check_name;
use berth_types::object::{ObjectInfo, ReadPoint};
use berth_types::snapshot::{At, ViewName};
use berth_types::{Error, ErrorKind, Result};

use super::{LockerState, collections, kept, objects, old_versions, snapshots};
use crate::cluster::access::{self, Caller};
use crate::keyspace::{Key, OBJECTS, OfLockers, Suffix};
use crate::record::{Collection, Locker, Object};

pub struct View {
    /// The locker as it is now.
    pub locker: Locker,
    pub moment: Moment,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Moment {
    Now,
    /// The snapshot with this sequence number.
    Snapshot(u64),
    Version(VersionId),
}

impl View {
    /// The view with this [`ViewName`]. It takes the same permissions as its locker.
    pub fn authorize(
        state: &LockerState,
        caller: &Caller,
        name: &str,
        any_of: &[Permission],
    ) -> Result<Self> {
        let name = ViewName::parse(name)?;
        if let At::Snapshot(snapshot) = name.at {
            // A snapshot can be read even while its locker is being restored.
            let locker = access::authorize_locker(state.cluster(), caller, name.locker, any_of)?;
            let moment = Moment::Snapshot(snapshots::existing(state, &locker, snapshot)?);
            return Ok(Self { locker, moment });
        }
        let locker = state.authorize_locker(caller, name.locker, any_of)?;
        let moment = if let At::Version(id) = name.at { Moment::Version(id) } else { Moment::Now };
        Ok(Self { locker, moment })
    }

    pub fn get<T: Decodable>(
        &self,
        state: &LockerState,
        key: &Key<OfLockers, T>,
    ) -> Result<Option<T>> {
        match self.moment {
            Moment::Now => state.get(key),
            Moment::Snapshot(snapshot) => {
                match kept::since(state, self.locker.id, key, snapshot)? {
                    Some((_, kept)) => kept::open(state, &kept),
                    None => state.get(key),
                }
            }
            Moment::Version(_) => Err(only_objects_have_versions()),
        }
    }

    /// The first `limit` keys under `prefix` from `from` on. In a snapshot, keys that it does not
    /// have come too, with no record. They count towards the limit, so that the work is bounded.
    pub fn scan<T: Decodable>(
        &self,
        state: &LockerState,
        prefix: &Key<OfLockers, T>,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Suffix, Option<T>)>> {
        let present = state.scan(prefix, from, limit)?.into_iter();
        let present = present.map(|(suffix, record)| (suffix, Some(record)));
        let snapshot = match self.moment {
            Moment::Now => return Ok(present.collect()),
            Moment::Snapshot(snapshot) => snapshot,
            Moment::Version(_) => return Err(only_objects_have_versions()),
        };

        let mut merged: BTreeMap<_, _> = present.map(|(key, record)| (key.0, record)).collect();
        let last_present = merged.keys().nth(limit.saturating_sub(1)).cloned();
        let mut from = from.to_vec();
        for _ in 0..limit {
            let next = kept::next_key(state, self.locker.id, prefix, &from)?;
            let is_in_page = |next: &Suffix| last_present.as_ref().is_none_or(|end| next.0 <= end);
            let Some(suffix) = next.filter(is_in_page) else { break };
            from = suffix.next();
            let key = prefix.as_type::<T>().bytes(&suffix.0);
            match kept::since(state, self.locker.id, &key, snapshot)? {
                Some((_, kept)) => _ = merged.insert(suffix.0, kept::open(state, &kept)?),
                None => _ = merged.entry(suffix.0).or_insert(None),
            }
        }
        Ok(merged.into_iter().take(limit).map(|(key, record)| (Suffix(key), record)).collect())
    }

    /// The used bytes and the count of objects, now or at the snapshot.
    pub fn bytes_and_objects(&self, state: &LockerState) -> Result<(u64, u64)> {
        let Moment::Snapshot(sequence) = self.moment else {
            return Ok((self.locker.usage.used_bytes, self.locker.usage.objects));
        };
        let snapshot = state.referred(&snapshots::key(self.locker.id, sequence))?;
        Ok((snapshot.bytes, snapshot.objects))
    }

    pub fn find_object(&self, state: &LockerState, name: &str) -> Result<Option<Object>> {
        check_name(name)?;
        let key = OBJECTS.key(self.locker.id).bytes(name);
        let Moment::Version(id) = self.moment else { return self.get(state, &key) };
        match state.get(&key)?.filter(|current| current.version_stamp().id() == id) {
            Some(current) => Ok(Some(current)),
            None => Ok(old_versions::find(state, self.locker.id, name, id)?.and_then(|v| v.object)),
        }
    }

    pub fn existing_object(&self, state: &LockerState, name: &str) -> Result<Object> {
        self.find_object(state, name)?.ok_or_else(|| {
            let not_found = self.object_not_found(name);
            let version = match self.moment {
                Moment::Now => None,
                Moment::Version(id) => Some(id),
                Moment::Snapshot(_) => return not_found,
            };
            old_versions::note_marker(state, &self.locker, name, version, not_found)
        })
    }

    /// As [`info`](Self::info), for a read. In a locker with versioning the object has an id even if
    /// it is from before that, so a reader can tell without asking about the locker.
    pub fn info_for_read(&self, name: impl Into<String>, object: &Object) -> ObjectInfo {
        let mut info = self.info(name, object);
        if self.locker.settings.versioning.is_some() {
            info.version_id = Some(object.version_stamp().id());
        }
        info
    }

    /// One of its objects as the API shows it. Only the present has an expiry.
    pub fn info(&self, name: impl Into<String>, object: &Object) -> ObjectInfo {
        match self.moment {
            Moment::Now => objects::info(&self.locker, name, object),
            Moment::Snapshot(_) | Moment::Version(_) => object.info(name),
        }
    }

    pub fn object_not_found(&self, name: &str) -> Error {
        let locker = &self.locker.name;
        ErrorKind::NotFound.because(match self.moment {
            Moment::Now => return objects::not_found(&self.locker, name),
            Moment::Snapshot(_) => {
                format!("there is no object {name:?} in this snapshot of {locker}")
            }
            Moment::Version(id) => {
                format!(
                    "{name:?} in locker {locker} has no version {id}, or that is a delete marker"
                )
            }
        })
    }

    /// The record in which a read that began at `point` goes on, unless its map has been retired.
    /// What was current then may have become an old version, or have been kept for the snapshot.
    pub fn resumed_object(
        &self,
        state: &LockerState,
        name: &str,
        point: ReadPoint,
    ) -> Result<Option<Object>> {
        if self.moment != Moment::Now
            && let Some(same) =
                self.find_object(state, name)?.filter(|it| it.version == point.version)
        {
            return Ok(Some(same));
        }
        let current = objects::find(state, &self.locker, name)?;
        Ok(current.filter(|object| object.extent_map.id == point.extent_map))
    }

    pub fn existing_collection(
        &self,
        state: &LockerState,
        kind: CollectionKind,
        name: &str,
    ) -> Result<Collection> {
        check_name(name)?;
        let found = self.get(state, &collections::of_kind(self.locker.id, kind).bytes(name))?;
        found.ok_or_else(|| collections::not_found(&self.locker, kind, name))
    }
}

fn only_objects_have_versions() -> Error {
    ErrorKind::Invalid.because("a version is of one object, and has no listing, list or map")
}
