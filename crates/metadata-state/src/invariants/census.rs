//! The records that several invariants need, read once.

use std::collections::BTreeMap;

use berth_ordered_map::View;
use berth_types::Result;
use berth_types::codec::Decodable;
use berth_types::id::{ExtentMapId, LockerId, SessionId};

use crate::keyspace::{COLLECTIONS, DRAFTS, EXTENTS, JOBS, Key, LOCKERS, OBJECTS, Suffix};
use crate::locker::State;
use crate::record::{Collection, Draft, Extent, ExtentMap, Job, Locker, Object};

pub struct Census<'a> {
    pub state: State<'a>,
    pub lockers: Vec<Locker>,
    /// Every object and part, those of deleted lockers included.
    pub objects: Vec<NamedObject>,
    pub drafts: Vec<(SessionId, Draft)>,
    pub collections: Vec<(LockerId, Collection)>,
    /// The extents that have records of their own, each with the offset in its key.
    pub extent_records: BTreeMap<ExtentMapId, Vec<(u64, Extent)>>,
    pub jobs: Vec<Job>,
}

pub struct NamedObject {
    /// A locker, or a locker's parts namespace.
    pub namespace: LockerId,
    pub name: String,
    pub object: Object,
}

fn scan<O, T: Decodable>(state: &State, prefix: Key<O, T>) -> Result<Vec<(Suffix, T)>> {
    state.cluster().records().scan(&prefix, &[], usize::MAX)
}

impl<'a> Census<'a> {
    pub fn take(view: &'a dyn View) -> Result<Self> {
        let state = State::open(view)?;
        let mut extent_records: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (key, extent) in scan(&state, EXTENTS.all())? {
            let of_map = extent_records.entry(ExtentMapId(key.number())).or_default();
            of_map.push((key.rest().number(), extent));
        }
        let objects = scan(&state, OBJECTS.all())?.into_iter().map(|(key, object)| NamedObject {
            namespace: LockerId(key.number()),
            name: key.rest().text(),
            object,
        });
        let lockers = scan(&state, LOCKERS.all())?.into_iter();
        let drafts = scan(&state, DRAFTS.all())?.into_iter();
        let collections = scan(&state, COLLECTIONS.all())?.into_iter();
        let jobs = scan(&state, JOBS.all())?.into_iter();
        Ok(Self {
            state,
            lockers: lockers.map(|(_, locker)| locker).collect(),
            objects: objects.collect(),
            drafts: drafts.map(|(key, draft)| (SessionId(key.number()), draft)).collect(),
            collections: collections.map(|(key, found)| (LockerId(key.number()), found)).collect(),
            extent_records,
            jobs: jobs.map(|(_, job)| job).collect(),
        })
    }

    /// Every record under `prefix`.
    pub fn scan<O, T: Decodable>(&self, prefix: Key<O, T>) -> Result<Vec<(Suffix, T)>> {
        scan(&self.state, prefix)
    }

    pub fn count<O, T: Decodable>(&self, prefix: Key<O, T>) -> Result<u64> {
        Ok(self.scan(prefix)?.len() as u64)
    }

    pub fn has_job(&self, is_wanted: impl Fn(&Job) -> bool) -> bool {
        self.jobs.iter().any(is_wanted)
    }

    pub fn objects_in(&self, namespace: LockerId) -> Vec<&NamedObject> {
        self.objects.iter().filter(|named| named.namespace == namespace).collect()
    }

    pub fn objects_and_parts_of(&self, locker: &Locker) -> Vec<&NamedObject> {
        [self.objects_in(locker.id), self.objects_in(locker.id.parts_namespace())].concat()
    }

    pub fn collections_in(&self, locker: LockerId) -> Vec<&Collection> {
        let of_locker = self.collections.iter().filter(|(owner, _)| *owner == locker);
        of_locker.map(|(_, collection)| collection).collect()
    }

    /// The extent map of every object, part and draft.
    pub fn owned_maps(&self) -> Vec<&ExtentMap> {
        let of_objects = self.objects.iter().map(|named| &named.object.extent_map);
        of_objects.chain(self.drafts.iter().map(|(_, draft)| &draft.extent_map)).collect()
    }

    pub fn extents_of<'s>(&'s self, map: &'s ExtentMap) -> Vec<&'s Extent> {
        if let Some(inline) = &map.inline {
            return inline.iter().collect();
        }
        self.extent_records.get(&map.id).into_iter().flatten().map(|(_, extent)| extent).collect()
    }

    /// Every extent and its map, even where a job is dropping that map.
    pub fn all_extents(&self) -> Vec<(ExtentMapId, &Extent)> {
        let mut all = Vec::new();
        for map in self.owned_maps() {
            all.extend(map.inline.iter().flatten().map(|extent| (map.id, extent)));
        }
        for (map, records) in &self.extent_records {
            all.extend(records.iter().map(|(_, extent)| (*map, extent)));
        }
        all
    }
}
