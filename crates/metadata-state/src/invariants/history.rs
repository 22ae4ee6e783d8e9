//! Old versions, locks and snapshots agree with their lockers' counts, and with each other.

use std::collections::{BTreeMap, BTreeSet};

use berth_types::Result;
use berth_types::error::require;
use berth_types::id::LockerId;
use berth_types::snapshot::LockerTask;

use super::census::{Census, KeptState};
use super::require_equal;
use crate::cluster::jobs;
use crate::keyspace::{FILLS, NULL_VERSIONS, OBJECTS, SNAPSHOT_NAMES, SNAPSHOTS, SWEEPS};
use crate::locker::objects;
use crate::record::{Job, Object, Snapshot, VersionStamp};

/// Each locker counts its old versions and their bytes.
pub fn lockers_count_their_old_versions(census: &Census) -> Result<()> {
    for locker in &census.lockers {
        let versions = census.versions_in(locker.id);
        let sizes: Vec<_> =
            versions.map(|named| objects::used_bytes(named.version.object.as_ref())).collect();
        let history = locker.usage.history;
        let found = (sizes.len() as u64, sizes.iter().sum());
        require_equal(&locker.name, (history.old_versions, history.old_version_bytes), found)?;
    }
    Ok(())
}

/// A name's current object is its newest version. If it has none, its newest is a delete marker. It
/// has at most one null version, and an old one can be found by that id.
pub fn versions_are_in_order(census: &Census) -> Result<()> {
    for locker in &census.lockers {
        let mut by_name: BTreeMap<&str, Vec<VersionStamp>> = BTreeMap::new();
        for named in census.objects_in(locker.id) {
            by_name.insert(&named.name, vec![named.object.version_stamp()]);
        }
        let mut nulls = BTreeMap::new();
        for named in census.versions_in(locker.id) {
            let stamp = named.version.stamp;
            require_equal(&named.name, named.sequence, stamp.sequence)?;
            let newer = by_name.entry(&named.name).or_default();
            require(!newer.is_empty() || named.version.object.is_none(), || {
                format!("{:?} is deleted, and its newest version is no marker", named.name)
            })?;
            newer.push(stamp);
            nulls.extend(stamp.is_null.then(|| (named.name.clone(), stamp.sequence)));
        }
        for (name, stamps) in by_name {
            let is_in_order = stamps.is_sorted_by(|a, b| a.sequence > b.sequence);
            require(
                is_in_order && stamps.iter().filter(|stamp| stamp.is_null).count() <= 1,
                || format!("{name:?} has the versions {stamps:?}"),
            )?;
        }
        let recorded = census.scan(NULL_VERSIONS.key(locker.id))?.into_iter();
        let recorded = recorded.map(|(name, sequence)| (name.text(), sequence)).collect();
        require_equal("null versions", recorded, nulls)?;
    }
    Ok(())
}

/// Each locker counts its legal holds and retentions, and knows a time by which all of those end.
/// Only a locker with object lock has any.
pub fn lockers_count_their_locks(census: &Census) -> Result<()> {
    for locker in &census.lockers {
        let current = census.objects_in(locker.id).into_iter().map(|named| &named.object);
        let old = census.versions_in(locker.id).flat_map(|named| &named.version.object);
        let locks: Vec<_> = current.chain(old).filter_map(|object| object.lock).collect();
        require(locks.is_empty() || locker.settings.object_lock.is_some(), || {
            format!("locker {} has locks, and no object lock", locker.name)
        })?;
        let holds = locks.iter().filter(|lock| lock.legal_hold).count() as u64;
        let retentions: Vec<_> = locks.iter().filter_map(|lock| lock.retention).collect();
        let history = locker.usage.history;
        let found = (holds, retentions.len() as u64);
        require_equal(&locker.name, (history.legal_holds, history.retentions), found)?;
        let outlasts = retentions.iter().any(|(_, until)| until.is_after(history.retained_until));
        require(!outlasts, || format!("locker {} could be deleted too soon", locker.name))?;
    }
    Ok(())
}

/// By sequence number.
fn snapshots_of(census: &Census, locker: LockerId) -> Result<BTreeMap<u64, Snapshot>> {
    let all = census.scan(SNAPSHOTS.key(locker))?.into_iter();
    Ok(all.map(|(inverted, snapshot)| (!inverted.number(), snapshot)).collect())
}

/// Each locker counts its snapshots and knows its newest. A snapshot counts the fills that read it,
/// and can be found by its name. One with no name has a reader.
pub fn snapshots_are_named_and_counted(census: &Census) -> Result<()> {
    let fills = census.scan(FILLS.all())?;
    for locker in &census.lockers {
        let snapshots = snapshots_of(census, locker.id)?;
        let mut names = BTreeMap::new();
        for (sequence, snapshot) in &snapshots {
            let readers = fills.iter().filter(|(_, fill)| fill.snapshot == *sequence).count();
            require_equal(sequence, snapshot.readers, readers as u64)?;
            match &snapshot.name {
                Some(name) => _ = names.insert(name.clone(), *sequence),
                None => require(readers > 0, || format!("snapshot {sequence} is stray"))?,
            }
        }
        let history = locker.usage.history;
        let scheduled = snapshots.values().filter(|snapshot| snapshot.is_scheduled).count();
        let recorded = (history.snapshots, history.scheduled_snapshots, history.last_snapshot);
        let found = (names.len() as u64, scheduled as u64, snapshots.keys().last().copied());
        require_equal(&locker.name, recorded, found)?;
        let recorded = census.scan(SNAPSHOT_NAMES.key(locker.id))?.into_iter();
        let recorded = recorded.map(|(name, sequence)| (name.text(), sequence)).collect();
        require_equal("the snapshots' names", recorded, names)?;
    }
    Ok(())
}

/// What a locker keeps, in a run for each key.
fn kept_by_key<'c>(census: &'c Census, locker: LockerId) -> impl Iterator<Item = &'c [KeptState]> {
    let runs = census.kept.chunk_by(|a, b| (a.locker, &a.key) == (b.locker, &b.key));
    runs.filter(move |states| states[0].locker == locker)
}

fn is_sweeping(census: &Census, locker: LockerId) -> bool {
    census.has_job(|job| matches!(job, Job::Sweep(id) if *id == locker))
}

/// How many bytes of the same pieces both objects hold.
fn bytes_in_common(census: &Census, a: &Object, b: &Object) -> u64 {
    let mut of_b: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for extent in census.extents_of(&b.extent_map) {
        of_b.entry(extent.piece.id).or_default().push(extent);
    }
    let mut bytes = 0;
    for one in census.extents_of(&a.extent_map) {
        for other in of_b.get(&one.piece.id).into_iter().flatten() {
            let end = (one.piece_offset + one.len).min(other.piece_offset + other.len);
            bytes += u64::from(end.saturating_sub(one.piece_offset.max(other.piece_offset)));
        }
    }
    bytes
}

/// Each byte of a kept object counts against the quota: as the record's own, or in the key's next
/// state, which then really holds it. Until a sweep has ended, a deleted snapshot's bytes may not.
pub fn kept_bytes_count_against_the_quota(census: &Census) -> Result<()> {
    for locker in &census.lockers {
        let mut own_bytes = 0;
        for states in kept_by_key(census, locker.id) {
            for (index, KeptState { key, record, object, .. }) in states.iter().enumerate() {
                own_bytes += record.own_bytes;
                let all_bytes = objects::used_bytes(object.as_ref());
                require_equal(key, record.own_bytes + record.common_bytes, all_bytes)?;
                let Some(object) = object else { continue };
                let current = census.state.lockers().get(&OBJECTS.all().bytes(&key[1..]))?;
                let next = states.get(index + 1).map_or(&current, |next| &next.object);
                let held = next.as_ref().map_or(0, |next| bytes_in_common(census, object, next));
                require(record.common_bytes <= held || is_sweeping(census, locker.id), || {
                    format!("{key:?} has {held} bytes in common, not {}", record.common_bytes)
                })?;
            }
        }
        require_equal(&locker.name, locker.usage.history.snapshot_bytes, own_bytes)?;
    }
    Ok(())
}

/// Some snapshot reads each kept record, unless a sweep is under way.
pub fn kept_records_serve_a_snapshot(census: &Census) -> Result<()> {
    for locker in census.lockers.iter().filter(|locker| !is_sweeping(census, locker.id)) {
        let snapshots = snapshots_of(census, locker.id)?;
        for states in kept_by_key(census, locker.id) {
            let mut after = 0;
            for KeptState { key, snapshot, .. } in states {
                require(snapshots.range(after + 1..=*snapshot).next().is_some(), || {
                    format!("no snapshot reads {key:?} as it was at {snapshot}")
                })?;
                after = *snapshot;
            }
        }
    }
    Ok(())
}

/// Each sweep, fill, duplicate and schedule has exactly one job. A locker has a task exactly while
/// it is being filled, and counts the clones that are being filled from it.
pub fn unfinished_work_has_its_job(census: &Census) -> Result<()> {
    let mut queued = Vec::new();
    for job in &census.jobs {
        queued.extend(match job {
            Job::Sweep(locker) => Some(("sweep", locker.0)),
            Job::Fill(locker) => Some(("fill", locker.0)),
            Job::Duplicate(map) => Some(("duplicate", map.0)),
            Job::TakeSnapshot(locker) => Some(("schedule", locker.0)),
            _ => None,
        });
    }
    queued.sort_unstable();

    let fills = census.scan(FILLS.all())?;
    let mut wanted = BTreeSet::new();
    wanted.extend(census.scan(SWEEPS.all())?.iter().map(|(key, _)| ("sweep", key.number())));
    wanted.extend(fills.iter().map(|(key, _)| ("fill", key.number())));
    wanted.extend(census.duplicates.keys().map(|map| ("duplicate", map.0)));
    let mut job_ids = Vec::from_iter(census.duplicates.values().map(|duplicate| duplicate.job));
    for locker in &census.lockers {
        let history = locker.usage.history;
        if locker.settings.snapshot_schedule.is_some() {
            wanted.insert(("schedule", locker.id.0));
            job_ids.push(history.schedule_job);
        }
        let filling = fills.iter().find(|(key, _)| key.number() == locker.id.0);
        let task = filling.map(|(_, fill)| match fill.source == locker.id {
            true => LockerTask::Restoring,
            false => LockerTask::Cloning,
        });
        let reading = fills.iter().filter(|(_, fill)| fill.source == locker.id);
        let clones = reading.filter(|(key, _)| key.number() != locker.id.0).count() as u64;
        require_equal(&locker.name, (history.task, history.clones), (task, clones))?;
    }
    for id in job_ids {
        let is_queued = id.map_or(Ok(false), |id| jobs::is_queued(census.state.cluster(), id))?;
        require(is_queued, || format!("the job {id:?} is not queued"))?;
    }
    require_equal("jobs", queued, Vec::from_iter(wanted))
}
