//! Counts the overhead of records that are there already: after format version 2 is activated, and
//! after a restore, which leaves some of a backup's records out.
//!
//! A job walks the charged records in the order of their keys. The ledger counts changes only to
//! records that the job has passed, so each is counted once. Until the job ends the counts are too
//! low, and so nothing is refused wrongly.

use berth_types::Result;
use berth_types::id::LockerId;

use super::ledger;
use crate::cluster::jobs::Progress;
use crate::cluster::{ClusterState, jobs, lockers};
use crate::extent::totals;
use crate::keyspace::{COLLECTIONS, DECLARATIONS, DRAFTS, OBJECTS, STEP_BYTES, Suffix};
use crate::locker::{LockerState, State, collections};
use crate::record::{Job, STEP_RECORDS};

/// Sets every locker's count to zero, and queues the job.
pub fn begin(cluster: &mut ClusterState) -> Result<()> {
    if !cluster.globals().counts_overhead() {
        return Ok(());
    }
    for mut locker in lockers::all(cluster)? {
        locker.restart_overhead_count();
        lockers::save(cluster, &locker);
    }
    cluster.globals_mut().uncounted_from = Some(Vec::new().into());
    jobs::schedule_now(cluster, &Job::CountOverhead);
    Ok(())
}

/// One step of [`Job::CountOverhead`]. It counts records as they were before this command, and the
/// ledger then adds what the command has changed in them.
pub fn step(state: &mut State) -> Result<Progress> {
    let Some(from) = state.globals().uncounted_from.clone() else { return Ok(Progress::DONE) };
    let first_tag = from.first().copied().unwrap_or(0);
    let charged = DECLARATIONS.iter().filter(|declared| declared.charges.is_some());
    let Some(tag) = charged.map(|declared| declared.tag).filter(|tag| *tag >= first_tag).min()
    else {
        state.cluster_mut().globals_mut().uncounted_from = None;
        return Ok(Progress::DONE);
    };
    let start = Vec::from(from).max(vec![tag]);
    let page = state.cluster().records().scan_stored(&start, &[tag + 1], STEP_RECORDS)?;

    let mut next = match page.get(STEP_RECORDS - 1) {
        Some((last, _)) => Suffix(last.clone()).next(),
        None => vec![tag + 1],
    };
    let mut charges = Vec::new();
    let mut read_bytes = 0;
    let mut work = 0;
    for (key, value) in page {
        let is_spent = read_bytes >= STEP_BYTES || work >= STEP_RECORDS;
        if is_spent || !complete(state.lockers_mut(), tag, Suffix(key.slice(1..)), &mut work)? {
            next = key.to_vec();
            break;
        }
        charges.extend(state.cluster().records().charges_of(&key, &value)?);
        read_bytes += value.len();
        work += 1;
    }
    let changed = ledger::book(state.lockers_mut(), &[], &charges)?;
    ledger::note_inherited(state.lockers_mut(), changed);
    state.cluster_mut().globals_mut().uncounted_from = Some(next.into());
    Ok(Progress { work, more: true })
}

/// Gives a record of format version 1 the sums that its charge needs, and adds the records that
/// this read to `work`. Says whether the record has them all now.
fn complete(state: &mut LockerState, tag: u8, key: Suffix, work: &mut usize) -> Result<bool> {
    if tag == OBJECTS.tag {
        let key = OBJECTS.all().bytes(&key.0);
        if let Some(mut object) = state.get(&key)?.filter(|it| totals::are_missing(&it.extent_map))
        {
            *work += totals::sum_step(state, &mut object.extent_map)?;
            state.put(key, &object);
            return Ok(!totals::are_missing(&object.extent_map));
        }
    } else if tag == DRAFTS.tag {
        let key = DRAFTS.all().bytes(&key.0);
        if let Some(mut draft) = state.get(&key)?.filter(|it| totals::are_missing(&it.extent_map)) {
            *work += totals::sum_step(state, &mut draft.extent_map)?;
            state.put(key, &draft);
            return Ok(!totals::are_missing(&draft.extent_map));
        }
    } else if tag == COLLECTIONS.tag
        && let Some(collection) = state.get(&COLLECTIONS.all().bytes(&key.0))?
    {
        collections::note_attachments(state, LockerId(key.number()), collection.id)?;
    }
    Ok(true)
}
