//! Taking, deleting and restoring a snapshot.

use berth_protocol::metadata::change;
use berth_types::key::Permission;
use berth_types::limits::{SNAPSHOTS_MAX, check_count, check_label};
use berth_types::snapshot::{LockerTask, SnapshotInfo};
use berth_types::{ErrorKind, Result};

use super::sweep;
use crate::cluster::access::Caller;
use crate::keyspace::{FILLS, LOCKER_ATTRIBUTES};
use crate::locker::kept::Keeper;
use crate::locker::view::{Moment, View};
use crate::locker::{LockerState, edits, snapshots};
use crate::record::{Fill, FillStage, Job, Locker, Snapshot};

pub fn create(
    state: &mut LockerState,
    caller: &Caller,
    change::CreateSnapshot { locker, name }: change::CreateSnapshot,
) -> Result<SnapshotInfo> {
    let mut locker = state.authorize_locker(caller, &locker, &[Permission::ObjMgmt])?;
    edits::require_data_locker(&locker)?;
    check_label("a snapshot", &name)?;
    state.cluster().require_counted()?;
    if state.get(&snapshots::name_key(locker.id, &name))?.is_some() {
        let message = format!("snapshot {}@{name} exists", locker.name);
        return Err(ErrorKind::AlreadyExists.because(message));
    }
    let history = locker.usage.history;
    let on_request = (history.snapshots - history.scheduled_snapshots) as usize + 1;
    check_count("snapshots of one locker", on_request, SNAPSHOTS_MAX)?;

    let sequence = take(state, &mut locker, Some(name), false);
    state.seam().save_usage(&locker);
    Ok(state.referred(&snapshots::key(locker.id, sequence))?.into_info())
}

/// Takes a snapshot, and gives its sequence number. The caller saves the locker.
pub fn take(
    state: &mut LockerState,
    locker: &mut Locker,
    name: Option<String>,
    is_scheduled: bool,
) -> u64 {
    let sequence = state.seam().next_serial();
    let usage = &mut locker.usage;
    if let Some(name) = &name {
        state.put(snapshots::name_key(locker.id, name), &sequence);
        usage.history.snapshots += 1;
        usage.history.scheduled_snapshots += u64::from(is_scheduled);
    }
    usage.history.last_snapshot = Some(sequence);
    let snapshot = Snapshot {
        name,
        created_unix_ms: state.unix_ms(),
        objects: usage.objects,
        bytes: usage.used_bytes - usage.history.bytes(),
        is_scheduled,
        readers: 0,
    };
    state.put(snapshots::key(locker.id, sequence), &snapshot);
    sequence
}

pub fn delete(
    state: &mut LockerState,
    caller: &Caller,
    change::DeleteSnapshot { locker, name }: change::DeleteSnapshot,
) -> Result<()> {
    let mut locker = state.authorize_locker(caller, &locker, &[Permission::ObjMgmt])?;
    caller.require(&locker, &[Permission::Remove])?;
    let sequence = snapshots::existing(state, &locker, &name)?;
    let snapshot = state.referred(&snapshots::key(locker.id, sequence))?;
    if snapshot.readers > 0 {
        let message = format!("{}@{name} is being cloned: wait for that to end", locker.name);
        return Err(ErrorKind::Busy.because(message));
    }
    remove(state, &mut locker, sequence, &snapshot)?;
    state.seam().save_usage(&locker);
    Ok(())
}

/// Removes a snapshot that has no readers. The caller saves the locker.
pub fn remove(
    state: &mut LockerState,
    locker: &mut Locker,
    sequence: u64,
    snapshot: &Snapshot,
) -> Result<()> {
    state.delete(snapshots::key(locker.id, sequence));
    let history = &mut locker.usage.history;
    if let Some(name) = &snapshot.name {
        state.delete(snapshots::name_key(locker.id, name));
        history.snapshots -= 1;
        history.scheduled_snapshots -= u64::from(snapshot.is_scheduled);
    }
    if history.last_snapshot == Some(sequence) {
        history.last_snapshot = snapshots::newest_up_to(state, locker.id, sequence)?;
    }
    sweep::request(state, locker.id)
}

/// Begins a restore. It may make any change, so it takes the permission for each.
pub fn restore(
    state: &mut LockerState,
    caller: &Caller,
    change::RestoreSnapshot { locker, name }: change::RestoreSnapshot,
) -> Result<()> {
    let mut locker = state.authorize_locker(caller, &locker, &[Permission::ObjMgmt])?;
    for needed in [Permission::Write, Permission::Remove, Permission::SetAttr] {
        caller.require(&locker, &[needed])?;
    }
    let sequence = snapshots::existing(state, &locker, &name)?;
    // The job cannot refuse, so restores to and fro would add old versions without end.
    if locker.settings.versioning.is_some() && locker.is_past_overhead_allowance() {
        return Err(ErrorKind::QuotaExceeded.because(format!(
            "locker {} is past its overhead allowance, and a restore adds old versions: delete \
             some, or raise its quota or its --overhead",
            locker.name
        )));
    }
    let source = View { locker: locker.clone(), moment: Moment::Snapshot(sequence) };
    locker.usage.history.task = Some(LockerTask::Restoring);
    state.seam().save_usage(&locker);
    begin_fill(state, &locker, &source, sequence, FillStage::Objects)
}

/// Queues the job that makes `target` equal to a snapshot, and gives it the snapshot's attributes.
pub fn begin_fill(
    state: &mut LockerState,
    target: &Locker,
    source: &View,
    snapshot: u64,
    stage: FillStage,
) -> Result<()> {
    let source_id = source.locker.id;
    let mut record = state.referred(&snapshots::key(source_id, snapshot))?;
    record.readers += 1;
    state.put(snapshots::key(source_id, snapshot), &record);

    let attributes = source.get(state, &LOCKER_ATTRIBUTES.key(source_id))?;
    let key = LOCKER_ATTRIBUTES.key(target.id);
    Keeper::of(target).before_change(state, &key)?;
    match attributes {
        Some(attributes) => state.put(key, &attributes),
        None => state.delete(key),
    }

    let fill = Fill { source: source_id, snapshot, stage, from: Vec::new().into(), contents: None };
    state.put(FILLS.key(target.id), &fill);
    state.seam().schedule_now(&Job::Fill(target.id));
    Ok(())
}
