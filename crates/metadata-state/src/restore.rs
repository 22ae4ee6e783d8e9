//! Loads a backup into an empty cluster, as the declaration of each keyspace says.
//!
//! The disks have gone on since the backup was made. So no work that it had queued may free a
//! piece, and no id that has been given out since may be given out again.

use berth_protocol::backup::Frame;
use berth_types::codec::{decode, encode};
use berth_types::error::require;
use berth_types::id::{ClusterId, ClusterTime, ExtentMapId};
use berth_types::{ErrorKind, Result};

use crate::cluster::{ClusterState, disks, lockers};
use crate::keyspace::{GLOBALS, JOBS, OnRestore, RESTORED_GLOBALS, Records, declaration_of};
use crate::overhead::recount;
use crate::record::{AfterLast, Globals, Job, RestoreProgress};

const CLEAR_RECORDS: usize = 4096;
/// More serial numbers and object versions than a cluster uses between two backups.
const SERIAL_LEAP: u64 = 1 << 40;
const PIECE_LEAP: u64 = 1 << 42;
const KEY_EPOCH_LEAP: u64 = 1 << 24;

/// One step of clearing the state for the restore `id`. Says whether the state is empty now.
pub fn begin(cluster: &mut ClusterState, id: u64) -> Result<bool> {
    if !cluster.globals().is_restoring() {
        let is_unused = cluster.globals().cluster.is_none()
            && disks::all(cluster)?.is_empty()
            && lockers::all(cluster)?.iter().all(|locker| locker.usage.objects == 0);
        require(is_unused, || {
            "this cluster has disks or objects: restore into metadata servers that have just \
             started, empty"
                .into()
        })?;
    }
    cluster.globals_mut().restore = Some(RestoreProgress { id, next_frame: 0 });
    let found_any = cluster.records_mut().clear(&GLOBALS.key(), CLEAR_RECORDS)?;
    Ok(!found_any)
}

/// Loads the next frame. A frame that is sent again changes nothing.
pub fn load_frame(cluster: &mut ClusterState, id: u64, frame: Frame, leap: u16) -> Result<()> {
    match cluster.globals().restore.filter(|restore| restore.id == id) {
        Some(restore) if frame.number < restore.next_frame => return Ok(()),
        Some(restore) if frame.number == restore.next_frame && cluster.globals().is_restoring() => {
        }
        _ => return Err(ErrorKind::Invalid.because("another restore has begun")),
    }
    cluster.globals_mut().restore = Some(RestoreProgress { id, next_frame: frame.number + 1 });
    for (key, value) in frame.records {
        load_record(cluster.records_mut(), key.into(), value.map(Vec::from))?;
    }
    match frame.last_of {
        Some(cluster_id) => finish(cluster, cluster_id, leap),
        None => Ok(()),
    }
}

/// A record with no value takes back one that came earlier in the backup.
fn load_record(records: &mut Records, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<()> {
    let Some(tag) = key.first() else { return Ok(()) };
    let rule = declaration_of(*tag).map_or(OnRestore::Load, |declared| declared.restore);
    match (rule, value) {
        (OnRestore::Load, value) => records.write_raw(key, value),
        (OnRestore::Skip, _) | (OnRestore::SetAside, None) => {}
        (OnRestore::SetAside, Some(globals)) => {
            records.put(RESTORED_GLOBALS.key(), &globals.into())
        }
        (OnRestore::ForgetExtentMap, draft) => {
            // A draft's key ends with its map's id, which is a serial number that no job has.
            let map = key.last_chunk().copied().map_or(0, u64::from_be_bytes);
            let job = JOBS.key(ClusterTime(0)).number(map);
            match draft {
                Some(_) => records.put(job, &Job::ForgetExtentMap(ExtentMapId(map))),
                None => records.delete(job),
            }
        }
        (OnRestore::LoadUnlessItFrees, None) => records.write_raw(key, None),
        (OnRestore::LoadUnlessItFrees, Some(job)) => match decode(&job)? {
            Job::Free(_) => {}
            Job::DropExtentMap(map, _) => {
                records.write_raw(key, Some(encode(&Job::ForgetExtentMap(map))))
            }
            Job::Unreference(garbage, _) => {
                records.write_raw(key, Some(encode(&Job::Unreference(garbage, AfterLast::Forget))));
            }
            Job::ReleaseMap { map, storage, charge, .. } => {
                let job = Job::ReleaseMap { map, storage, charge, after_last: AfterLast::Forget };
                records.write_raw(key, Some(encode(&job)));
            }
            _ => records.write_raw(key, Some(job)),
        },
    }
    Ok(())
}

/// Takes on the backup's globals, with every counter moved past what may have been used since.
fn finish(cluster: &mut ClusterState, cluster_id: ClusterId, leap: u16) -> Result<()> {
    let stored = cluster.records().get(&RESTORED_GLOBALS.key())?;
    let old: Globals =
        decode(&stored.ok_or_else(|| ErrorKind::Invalid.because("the backup is empty"))?)?;
    cluster.records_mut().delete(RESTORED_GLOBALS.key());
    let globals = cluster.globals_mut();
    globals.format_version.require(old.format_version, "the backup")?;
    let last_piece_block = old
        .last_piece_block
        .checked_add(PIECE_LEAP * (1 + u64::from(leap)))
        .filter(|block| *block < u64::MAX - PIECE_LEAP)
        .ok_or_else(|| ErrorKind::Invalid.because("too few piece ids are left: restore again"))?;
    *globals = Globals {
        // The log holds commands of this version already, so an older backup does not lower it.
        format_version: globals.format_version,
        cluster: Some(cluster_id),
        restore: globals.restore,
        restored_serial: old.last_serial,
        last_serial: old.last_serial + SERIAL_LEAP,
        version_floor: old.version_floor + SERIAL_LEAP,
        last_piece_block,
        key_epoch: old.key_epoch + KEY_EPOCH_LEAP,
        min_key_epoch: old.key_epoch + KEY_EPOCH_LEAP,
        wanted_scrub: Some(1),
        // The notes were skipped, and the survey that follows a restore covers their pieces.
        repair_notes: None,
        // These count the commands of this log, and not of the backup's.
        last_change: globals.last_change,
        last_audited_change: globals.last_audited_change,
        ..old
    };
    globals.change_placement();
    for mut locker in lockers::all(cluster)? {
        locker.usage.last_version += SERIAL_LEAP;
        lockers::save(cluster, &locker);
    }
    recount::begin(cluster)
}
