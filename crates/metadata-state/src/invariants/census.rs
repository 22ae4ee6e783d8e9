//! The records that several invariants need, read once.

use std::collections::BTreeMap;

use berth_ordered_map::View;
use berth_types::Result;
use berth_types::codec::Decodable;
use berth_types::id::{ExtentMapId, LockerId, PieceId, SessionId};

use crate::keyspace::{
    COLLECTIONS, DRAFTS, DUPLICATES, EXTENTS, JOBS, KEPT, Key, LOCKERS, OBJECTS, OLD_VERSIONS,
    SHARED_MAPS, SHARED_PIECES, Suffix,
};
use crate::locker::{State, kept};
use crate::record::{
    Collection, Draft, Duplicate, Extent, ExtentMap, Job, Kept, Locker, Object, OldVersion, Piece,
    SharedMap, SharedPiece,
};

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
    pub shared_pieces: BTreeMap<PieceId, SharedPiece>,
    pub shared_maps: BTreeMap<ExtentMapId, SharedMap>,
    /// By the id of the map that is being copied.
    pub duplicates: BTreeMap<ExtentMapId, Duplicate>,
    /// In the order of their keys, so the newest of a name comes first.
    pub old_versions: Vec<NamedVersion>,
    /// In the order of their keys, so the oldest of a key comes first.
    pub kept: Vec<KeptState>,
}

pub struct NamedVersion {
    pub locker: LockerId,
    pub name: String,
    /// The sequence number in its key.
    pub sequence: u64,
    pub version: OldVersion,
}

pub struct KeptState {
    pub locker: LockerId,
    /// The key whose state it is.
    pub key: Vec<u8>,
    pub snapshot: u64,
    pub record: Kept,
    /// Set if the key is an object's, and had one.
    pub object: Option<Object>,
}

fn old_versions(state: &State) -> Result<Vec<NamedVersion>> {
    let named = |(key, version): (Suffix, _)| {
        let (name, inverted) = key.rest().name_and_number();
        let name = String::from_utf8_lossy(&name).into_owned();
        NamedVersion { locker: LockerId(key.number()), name, sequence: !inverted, version }
    };
    Ok(scan(state, OLD_VERSIONS.all())?.into_iter().map(named).collect())
}

fn kept_states(state: &State) -> Result<Vec<KeptState>> {
    let open = |(suffix, record): (Suffix, _)| {
        let (key, snapshot) = suffix.rest().name_and_number();
        let is_of_object = key.first() == Some(&OBJECTS.tag);
        let object = if is_of_object { kept::open(state.lockers(), &record)? } else { None };
        Ok(KeptState { locker: LockerId(suffix.number()), key, snapshot, record, object })
    };
    scan(state, KEPT.all())?.into_iter().map(open).collect()
}

fn by_id<O, Id: Ord, T: Decodable>(
    state: &State,
    keyspace: Key<O, T>,
    id: fn(u64) -> Id,
) -> Result<BTreeMap<Id, T>> {
    Ok(scan(state, keyspace)?.into_iter().map(|(key, record)| (id(key.number()), record)).collect())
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
            shared_pieces: by_id(&state, SHARED_PIECES.all(), PieceId)?,
            shared_maps: by_id(&state, SHARED_MAPS.all(), ExtentMapId)?,
            duplicates: by_id(&state, DUPLICATES.all(), ExtentMapId)?,
            old_versions: old_versions(&state)?,
            kept: kept_states(&state)?,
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

    pub fn versions_in(&self, locker: LockerId) -> impl Iterator<Item = &NamedVersion> {
        self.old_versions.iter().filter(move |named| named.locker == locker)
    }

    /// The objects in old versions and in kept records, each with its locker.
    pub fn past_objects(&self) -> Vec<(LockerId, &Object)> {
        let versions = self.old_versions.iter().map(|named| (named.locker, &named.version.object));
        let kept = self.kept.iter().map(|kept| (kept.locker, &kept.object));
        versions.chain(kept).filter_map(|(id, object)| Some((id, object.as_ref()?))).collect()
    }

    /// Every object and part, current or past, each with its namespace.
    pub fn all_objects(&self) -> Vec<(LockerId, &Object)> {
        let current = self.objects.iter().map(|named| (named.namespace, &named.object));
        current.chain(self.past_objects()).collect()
    }

    /// Every record of a piece that says where its copies are.
    pub fn placed_pieces(&self) -> Vec<&Piece> {
        let in_extents = self.all_extents().into_iter().map(|(_, extent)| &extent.piece);
        let shared = self.shared_pieces.values().map(|shared| &shared.piece);
        in_extents.filter(|piece| !piece.is_shared()).chain(shared).collect()
    }

    /// The extent map of every object, part, draft and duplicate.
    pub fn owned_maps(&self) -> Vec<&ExtentMap> {
        let of_objects = self.all_objects().into_iter().map(|(_, object)| &object.extent_map);
        let of_drafts = self.drafts.iter().map(|(_, draft)| &draft.extent_map);
        let duplicates = self.duplicates.values().map(|duplicate| &duplicate.map);
        of_objects.chain(of_drafts).chain(duplicates).collect()
    }

    pub fn extents_of<'s>(&'s self, map: &'s ExtentMap) -> Vec<&'s Extent> {
        if let Some(inline) = &map.inline {
            return inline.iter().collect();
        }
        self.stored_extents(map.storage_id())
    }

    /// The extent records that have this id in their keys.
    pub fn stored_extents(&self, storage: ExtentMapId) -> Vec<&Extent> {
        self.extent_records.get(&storage).into_iter().flatten().map(|(_, extent)| extent).collect()
    }

    /// Every extent, once, with the id that it is stored under. A job may be dropping it.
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
