//! No record is left behind: each has a live owner, or a queued job that will remove it.

use std::collections::BTreeSet;

use berth_types::Result;
use berth_types::codec::Decodable;
use berth_types::error::require;
use berth_types::id::{CollectionId, ExtentMapId, LockerId};

use super::census::{Census, NamedObject};
use super::require_equal;
use crate::keyspace::{
    ANSWERS, CHAINS, COLLECTION_NAMES, CONTENTS, DRAFTS, Key, LEASES, LENDERS, NULL_VERSIONS,
    OVERWRITE_HOLDS, OVERWRITES, PART_SPANS, RETIRED_MAPS, SESSIONS, SNAPSHOT_NAMES, SNAPSHOTS,
    UPLOADS,
};
use crate::record::{Job, Locker};

/// The numbers that the keys of a keyspace start with. Those are the ids of its records' owners.
fn owners_in<O, T: Decodable>(census: &Census, keyspace: Key<O, T>) -> Result<BTreeSet<u64>> {
    Ok(census.scan(keyspace)?.iter().map(|(key, _)| key.number()).collect())
}

/// Whether the locker exists, or a job is purging it.
fn is_locker(census: &Census, id: LockerId) -> bool {
    census.lockers.iter().any(|locker| locker.id == id)
        || census.has_job(|job| matches!(job, Job::PurgeLocker(purged) if *purged == id))
}

fn is_being_emptied(census: &Census, id: CollectionId) -> bool {
    census.has_job(|job| matches!(job, Job::DropContents(_, _, dropped) if *dropped == id))
}

fn require_distinct(ids: Vec<ExtentMapId>) -> Result<BTreeSet<ExtentMapId>> {
    let mut distinct = BTreeSet::new();
    let repeated = ids.into_iter().find(|id| !distinct.insert(*id));
    require(repeated.is_none(), || format!("{repeated:?} has two owners"))?;
    Ok(distinct)
}

/// No two maps have one id. Extent records and part spans have one owner: a map, the record that
/// counts the maps which share them, or a job that is giving them up. A retired map with its row
/// index is a job's.
pub fn extent_records_have_an_owner(census: &Census) -> Result<()> {
    let mut dropped = BTreeSet::new();
    let mut maps = Vec::new();
    let mut storages = Vec::from_iter(census.shared_maps.keys().copied());
    for job in &census.jobs {
        match job {
            Job::DropExtentMap(map, _) | Job::ForgetExtentMap(map) => {
                dropped.insert(*map);
                storages.push(*map);
            }
            Job::ReleaseMap { map, storage, .. } => {
                dropped.insert(*map);
                maps.push(*map);
                storages.extend((!storage.is_shared).then_some(storage.id));
            }
            _ => {}
        }
    }
    for map in census.owned_maps() {
        maps.push(map.id);
        if map.inline.is_some() {
            require(!dropped.contains(&map.id), || format!("{:?} has two owners", map.id))?;
        } else if !map.is_shared() {
            storages.push(map.storage_id());
        }
    }
    require_distinct(maps)?;
    let may_have_records = require_distinct(storages)?;
    let with_spans = owners_in(census, PART_SPANS.all())?.into_iter().map(ExtentMapId);
    for map in census.extent_records.keys().copied().chain(with_spans) {
        require(may_have_records.contains(&map), || format!("the records of {map:?} are stray"))?;
    }
    for map in owners_in(census, RETIRED_MAPS.all())?.into_iter().map(ExtentMapId) {
        require(dropped.contains(&map), || format!("no job drops the retired {map:?}"))?;
    }
    Ok(())
}

/// A job is queued to end each record of an overwrite, and each hold on those.
pub fn overwrites_have_their_jobs(census: &Census) -> Result<()> {
    let mut forgotten = BTreeSet::new();
    let mut ended = BTreeSet::new();
    for job in &census.jobs {
        match job {
            Job::ForgetOverwrite(made) => _ = forgotten.insert((made.map.0, made.version)),
            Job::EndOverwriteHold(held) => _ = ended.insert((held.map.0, held.version)),
            _ => {}
        }
    }
    for (key, _) in census.scan(OVERWRITES.all())? {
        let made = (key.number(), key.rest().number());
        require(forgotten.contains(&made), || format!("no job forgets the overwrite {made:?}"))?;
    }
    for (key, _) in census.scan(OVERWRITE_HOLDS.all())? {
        let held = (key.number(), key.rest().number());
        require(ended.contains(&held), || format!("no job ends the hold {held:?}"))?;
    }
    Ok(())
}

/// Each object is in a locker that exists or is being purged. Each part is of an unfinished upload,
/// or of one whose parts a job is dropping.
pub fn objects_and_parts_have_an_owner(census: &Census) -> Result<()> {
    let mut uploads = Vec::new();
    for (key, upload) in census.scan(UPLOADS.all())? {
        uploads.push((LockerId(key.number()), upload.header.id));
    }
    for job in &census.jobs {
        if let Job::DropParts(locker, upload) = job {
            uploads.push((*locker, *upload));
        }
    }
    for NamedObject { namespace, name, .. } in &census.objects {
        let is_part = uploads.iter().any(|(locker, upload)| {
            locker.parts_namespace() == *namespace
                && name.starts_with(&format!("(upload {upload:016x})/"))
        });
        require(is_part || is_locker(census, *namespace), || {
            format!("{name:?} in {namespace:?} has no locker and no upload")
        })?;
    }
    Ok(())
}

/// Each upload, collection, chain and record of history is in a locker that exists or is being
/// purged.
pub fn locker_records_have_a_locker(census: &Census) -> Result<()> {
    let mut lockers = owners_in(census, UPLOADS.all())?;
    lockers.extend(owners_in(census, CHAINS.all())?);
    lockers.extend(owners_in(census, LENDERS.all())?);
    lockers.extend(owners_in(census, NULL_VERSIONS.all())?);
    lockers.extend(owners_in(census, SNAPSHOTS.all())?);
    lockers.extend(owners_in(census, SNAPSHOT_NAMES.all())?);
    lockers.extend(census.old_versions.iter().map(|named| named.locker.0));
    lockers.extend(census.kept.iter().map(|kept| kept.locker.0));
    lockers.extend(census.collections.iter().map(|(locker, _)| locker.0));
    for locker in lockers.into_iter().map(LockerId) {
        require(is_locker(census, locker), || format!("the records of {locker:?} are stray"))?;
    }
    Ok(())
}

/// Each lease, draft and remembered answer is of a session that is open or is being drained, and a
/// job is queued to expire each open session.
pub fn session_records_have_a_session(census: &Census) -> Result<()> {
    let open = owners_in(census, SESSIONS.all())?;
    for session in &open {
        let expires =
            census.has_job(|job| matches!(job, Job::ExpireSession(id) if id.0 == *session));
        require(expires, || format!("no job expires session {session}"))?;
    }
    let mut owners = owners_in(census, LEASES.all())?;
    owners.extend(owners_in(census, DRAFTS.all())?);
    owners.extend(owners_in(census, ANSWERS.all())?);
    for session in owners.difference(&open) {
        let drains = census.has_job(|job| matches!(job, Job::DrainSession(id) if id.0 == *session));
        require(drains, || format!("the records of session {session} are stray"))?;
    }
    Ok(())
}

/// Each member or entry is of a collection that exists, or whose contents a job is dropping.
/// Exactly the collections that exist can be found by their ids.
pub fn contents_have_a_collection(census: &Census) -> Result<()> {
    let existing: BTreeSet<_> = census.collections.iter().map(|(_, found)| found.id.0).collect();
    require_equal("collections", &owners_in(census, COLLECTION_NAMES.all())?, &existing)?;
    for id in owners_in(census, CONTENTS.all())?.difference(&existing) {
        require(is_being_emptied(census, CollectionId(*id)), || {
            format!("the contents of collection {id} are stray")
        })?;
    }
    Ok(())
}

/// A collection, the key under which it holds something, and the name of that object or list.
type Membership = (CollectionId, Vec<u8>, String);

/// The memberships that a locker's objects and lists say they have.
fn claimed_memberships(census: &Census, locker: &Locker) -> BTreeSet<Membership> {
    let mut claimed = BTreeSet::new();
    for NamedObject { name, object, .. } in census.objects_in(locker.id) {
        for (list, position) in &object.lists {
            claimed.insert((*list, position.to_be_bytes().to_vec(), name.clone()));
        }
    }
    for list in census.collections_in(locker.id) {
        for (map, key) in &list.in_maps {
            claimed.insert((*map, key.as_bytes().to_vec(), list.summary.name.clone()));
        }
    }
    claimed
}

/// A list holds an object exactly if the object's record names that list and position, and a map
/// holds a list in the same way. A record names a destroyed collection only while a job empties it.
pub fn memberships_are_recorded_on_both_sides(census: &Census) -> Result<()> {
    for locker in &census.lockers {
        let mut claimed = claimed_memberships(census, locker);
        claimed.retain(|(collection, ..)| !is_being_emptied(census, *collection));
        let mut contents = BTreeSet::new();
        for collection in census.collections_in(locker.id) {
            for (key, name) in census.scan(CONTENTS.key(collection.id))? {
                contents.insert((collection.id, key.0.to_vec(), name));
            }
        }
        require_equal(&locker.name, claimed, contents)?;
    }
    Ok(())
}
