//! Counts, sums and counters agree with the records that they are about.

use std::collections::BTreeMap;

use berth_types::Result;
use berth_types::collection::CollectionKind;
use berth_types::error::require;
use berth_types::id::SessionId;

use super::census::Census;
use super::require_equal;
use crate::keyspace::{
    ANSWER_COUNTS, CONTENTS, DAMAGED_COPIES, DRAFTS, IMPORTED_IDS, KEY_IDS, KEYS, LEASES,
    LOCKER_NAMES, REPAIR_NOTES, SESSION_COUNTS, SESSIONS,
};
use crate::record::LEASE_PIECES;

/// The globals count the lockers and the access keys, and each of those can be found both by its
/// name and by its id.
pub fn cluster_counts_its_lockers_and_keys(census: &Census) -> Result<()> {
    let globals = census.state.globals();
    require_equal("lockers", globals.lockers, census.lockers.len() as u64)?;
    let mut names = BTreeMap::new();
    for locker in &census.lockers {
        names.insert(locker.id.0, locker.name.clone());
        names.insert(locker.id.parts_namespace().0, locker.name.clone());
    }
    let recorded = census.scan(LOCKER_NAMES.all())?.into_iter();
    let recorded: BTreeMap<_, _> = recorded.map(|(id, name)| (id.number(), name)).collect();
    require_equal("the lockers' names", recorded, names)?;

    let mut ids = BTreeMap::new();
    let mut imported_ids = BTreeMap::new();
    for (id, key) in census.scan(KEYS.all())? {
        ids.insert(key.name, id.text());
        imported_ids.extend(key.imported.map(|imported| (imported.id, id.text())));
    }
    let recorded = census.scan(IMPORTED_IDS.all())?.into_iter();
    let recorded: BTreeMap<_, _> = recorded.map(|(imported, id)| (imported.text(), id)).collect();
    require_equal("the imported keys' ids", recorded, imported_ids)?;
    require_equal("keys", globals.keys, ids.len() as u64)?;
    let recorded = census.scan(KEY_IDS.all())?.into_iter();
    let recorded: BTreeMap<_, _> = recorded.map(|(name, id)| (name.text(), id)).collect();
    require_equal("the keys' ids", recorded, ids)
}

/// The globals count the copies that are marked as damaged, and have the numbers of repair's notes.
pub fn marks_and_notes_are_counted(census: &Census) -> Result<()> {
    let marks = census.count(DAMAGED_COPIES.all())?;
    require_equal("damaged copies", census.state.globals().damaged_copies, marks)?;
    let numbers = census.state.globals().repair_notes.clone().unwrap_or_default();
    let notes = census.scan(REPAIR_NOTES.all())?;
    let recorded: Vec<_> = notes.iter().map(|(key, _)| key.number()).collect();
    require_equal("repair's notes", Vec::from_iter(numbers), recorded)
}

/// Each access key counts its sessions and their answers, and each session its leases and drafts.
pub fn sessions_are_counted(census: &Census) -> Result<()> {
    let mut by_key: BTreeMap<String, u64> = BTreeMap::new();
    let mut answers_by_key: BTreeMap<String, u64> = BTreeMap::new();
    for (key, session) in census.scan(SESSIONS.all())? {
        let id = SessionId(key.number());
        let open = census.count(LEASES.key(id))? + census.count(DRAFTS.key(id))?;
        require_equal(id, u64::from(session.open_count), open)?;
        let key_id = crate::session::sessions::key_id(&session.principal).to_owned();
        if let Some(answers) = session.counted_answers {
            *answers_by_key.entry(key_id.clone()).or_default() += u64::from(answers);
        }
        *by_key.entry(key_id).or_default() += 1;
    }
    let recorded = census.scan(ANSWER_COUNTS.all())?.into_iter();
    let recorded: BTreeMap<_, _> = recorded.map(|(key_id, count)| (key_id.text(), count)).collect();
    require_equal("answers by key", recorded, answers_by_key)?;
    let recorded = census.scan(SESSION_COUNTS.all())?.into_iter();
    let recorded: BTreeMap<_, _> = recorded.map(|(key_id, count)| (key_id.text(), count)).collect();
    require_equal("sessions by key", recorded, by_key)
}

/// Each locker counts its objects, lists and maps.
pub fn lockers_count_their_contents(census: &Census) -> Result<()> {
    for locker in &census.lockers {
        let collections = census.collections_in(locker.id);
        let count = |kind: CollectionKind| {
            collections.iter().filter(|collection| collection.kind == kind).count() as u64
        };
        let objects = census.objects_in(locker.id).len() as u64;
        let found = [objects, count(CollectionKind::List), count(CollectionKind::Map)];
        let usage = &locker.usage;
        require_equal(&locker.name, [usage.objects, usage.lists, usage.maps], found)?;
    }
    Ok(())
}

/// A locker's used bytes are the sum of those of its objects, its uploads' parts and its history.
pub fn lockers_sum_their_bytes(census: &Census) -> Result<()> {
    for locker in &census.lockers {
        let objects = census.objects_and_parts_of(locker);
        let sum: u64 = objects.iter().map(|named| named.object.extent_map.used_bytes).sum();
        require_equal(&locker.name, locker.usage.used_bytes, sum + locker.usage.history.bytes())?;
    }
    Ok(())
}

/// Each list counts its members, and each map its entries.
pub fn collections_count_their_contents(census: &Census) -> Result<()> {
    for (_, collection) in &census.collections {
        let contents = census.count(CONTENTS.key(collection.id))?;
        require_equal(&collection.summary.name, collection.summary.len, contents)?;
    }
    Ok(())
}

/// No object version, extent map id or piece id that is in use can be given out again.
pub fn counters_are_ahead_of_all_ids(census: &Census) -> Result<()> {
    let globals = census.state.globals();
    for locker in &census.lockers {
        for named in census.objects_and_parts_of(locker) {
            require(named.object.version <= locker.usage.last_version, || {
                format!("the version of {:?} is ahead of its locker's", named.name)
            })?;
        }
        for named in census.versions_in(locker.id) {
            require(named.sequence <= locker.usage.last_version, || {
                format!("an old version of {:?} is ahead of its locker's", named.name)
            })?;
        }
    }
    for map in census.owned_maps() {
        require(map.id.0 <= globals.last_serial, || format!("{:?} is not given out yet", map.id))?;
    }
    for (_, extent) in census.all_extents() {
        let id = extent.piece.id;
        require(id.0 < globals.last_piece_block + LEASE_PIECES, || {
            format!("{id:?} is not given out yet")
        })?;
    }
    Ok(())
}
