//! Takes the snapshots of a locker's schedule, and deletes the oldest of them.

use berth_types::Result;
use berth_types::id::LockerId;
use chrono::{DateTime, Datelike, Timelike};

use super::lifecycle;
use crate::cluster::jobs::Progress;
use crate::cluster::lockers;
use crate::keyspace::SNAPSHOTS;
use crate::locker::{LockerState, snapshots};
use crate::record::{Job, Locker};

/// How soon a snapshot that could not be taken is tried again.
const RETRY_MS: u64 = 1000;

/// Does [`Job::TakeSnapshot`], and queues the next.
pub fn take_due(state: &mut LockerState, id: LockerId) -> Result<Progress> {
    let Some(mut locker) = lockers::by_id(state.cluster(), id)? else { return Ok(Progress::DONE) };
    let Some(schedule) = locker.settings.snapshot_schedule else { return Ok(Progress::DONE) };

    let name = name_at(state.unix_ms());
    let can_be_taken = locker.usage.history.task.is_none()
        && state.cluster().require_counted().is_ok()
        && state.get(&snapshots::name_key(id, &name))?.is_none();
    let mut work = 0;
    let mut wait_ms = RETRY_MS;
    if can_be_taken {
        lifecycle::take(state, &mut locker, Some(name), true);
        work = prune(state, &mut locker, schedule.keep as usize)?;
        wait_ms = schedule.every.as_millis() as u64;
    }
    let due = state.globals().now.plus_ms(wait_ms);
    locker.usage.history.schedule_job = Some(state.seam().schedule(due, &Job::TakeSnapshot(id)));
    state.seam().save_usage(&locker);
    Ok(Progress { work, more: false })
}

/// As `auto-20270131-235959`, in UTC.
fn name_at(unix_ms: u64) -> String {
    let at = DateTime::from_timestamp_millis(unix_ms as i64).unwrap_or_default();
    let date = format!("{:04}{:02}{:02}", at.year(), at.month(), at.day());
    format!("auto-{date}-{:02}{:02}{:02}", at.hour(), at.minute(), at.second())
}

/// Deletes the scheduled snapshots past the newest `keep`, but none that is being read. Returns how
/// many records it looked at.
fn prune(state: &mut LockerState, locker: &mut Locker, keep: usize) -> Result<usize> {
    if locker.usage.history.scheduled_snapshots <= keep as u64 {
        return Ok(0);
    }
    let all = state.scan(&SNAPSHOTS.key(locker.id), &[], usize::MAX)?;
    let scheduled = all.iter().filter(|(_, snapshot)| snapshot.is_scheduled);
    for (inverted, snapshot) in scheduled.skip(keep).filter(|(_, it)| it.readers == 0) {
        lifecycle::remove(state, locker, !inverted.number(), snapshot)?;
    }
    Ok(all.len())
}
