//! Runs the jobs that are due, and turns those that free pieces into orders for the disks.

use std::collections::BTreeMap;
use std::ops::Range;

use berth_types::Result;
use berth_types::id::{DiskId, LeaseId, SessionId};
use berth_types::limits::SESSION_SLOTS;

use super::purge;
use crate::cluster::jobs::Progress;
use crate::cluster::{free_orders, jobs, revocation};
use crate::collection::lifecycle;
use crate::extent::release::Released;
use crate::extent::unreference;
use crate::extent::{overwritten, release};
use crate::keyspace::{ANSWERS, DRAFTS, LEASES};
use crate::locker::{LockerState, State};
use crate::multipart::{parts, uploads};
use crate::object::splice;
use crate::overhead::recount;
use crate::record::{Garbage, Job, STEP_RECORDS, StoredFreeOrder};
use crate::session::{leases, sessions, stranded};
use crate::share::duplicate;
use crate::snapshot::{fill, schedule, sweep};

/// The records that one command's jobs touch, give or take a step. From version 2, the command's
/// budget in bytes bounds them too.
const BUDGET: usize = 1024;
const LEASES_PER_STEP: usize = 8;

/// The pieces that each disk is to free. One command makes one order for each disk.
type Orders = BTreeMap<DiskId, Vec<Range<u64>>>;

pub fn run_due_jobs(state: &mut State) -> Result<()> {
    let due = jobs::first_due(state.cluster())?;
    let mut orders = Orders::new();
    let mut work = 0;
    let mut head = jobs::Head::new();
    state.cluster().begin_step();
    while let Some((id, job)) = head.next(state.cluster())? {
        if id.due > state.globals().now || work >= BUDGET {
            break;
        }
        jobs::remove(state.cluster_mut(), id);
        let progress = step(state, &job, &mut orders)?;
        if progress.more || state.lockers().budget().has_cut_a_scan() {
            // The next step goes to the back of the queue, so that a long job holds up no other.
            jobs::schedule_now(state.cluster_mut(), &job);
        }
        work += 1 + progress.work;
    }
    for (disk, pieces) in orders {
        free_orders::add(state.cluster_mut(), disk, StoredFreeOrder { due, pieces })?;
    }
    Ok(())
}

fn step(state: &mut State, job: &Job, orders: &mut Orders) -> Result<Progress> {
    let done = |()| Progress::DONE;
    match job {
        Job::Free(garbage) => {
            if release::put_off_if_held(state.lockers_mut(), garbage, Job::Free)? {
                return Ok(Progress { work: garbage.len(), more: false });
            }
            Ok(add_to_orders(garbage, orders))
        }
        Job::ForgetOverwrite(made) => overwritten::forget(state.lockers_mut(), *made).map(done),
        Job::EndOverwriteHold(held) => overwritten::end_hold(state.lockers_mut(), *held).map(done),
        Job::Unreference(garbage, after_last) => {
            unreference::pieces(state.lockers_mut(), garbage, *after_last)
        }
        Job::ReleaseMap { map, storage, charge, after_last } => {
            unreference::map(state.lockers_mut(), *map, *storage, *charge, *after_last).map(done)
        }
        Job::Duplicate(map) => duplicate::step(state.lockers_mut(), *map),
        Job::Sweep(locker) => sweep::step(state.lockers_mut(), *locker),
        Job::Fill(locker) => fill::step(state.lockers_mut(), *locker),
        Job::TakeSnapshot(locker) => schedule::take_due(state.lockers_mut(), *locker),
        Job::CountOverhead => recount::step(state),
        Job::DropExtentMap(map, charge) => {
            release::drop_map_step(state.lockers_mut(), *map, *charge)
        }
        Job::ForgetExtentMap(map) => release::forget_map_step(state.lockers_mut(), *map),
        Job::Trim(locker, name) => splice::trim_step(state.lockers_mut(), *locker, name),
        Job::ExpireSession(id) => sessions::expire(state.lockers_mut(), *id).map(done),
        Job::DrainSession(id) => drain_session_step(state.lockers_mut(), *id),
        Job::FreeStranded(id, from) => {
            Ok(Progress { work: stranded::step(state.lockers_mut(), *id, *from)?, more: false })
        }
        Job::PurgeLocker(locker) => purge::step(state.lockers_mut(), *locker),
        Job::DropContents(locker, kind, id) => {
            lifecycle::drop_contents_step(state.lockers_mut(), *locker, *kind, *id)
        }
        Job::ExpireUpload(locker, name, id) => {
            uploads::expire(state.lockers_mut(), *locker, name, *id).map(done)
        }
        Job::DropParts(locker, upload) => parts::drop_step(state.lockers_mut(), *locker, *upload),
        Job::DropOrders(disk) => free_orders::drop_step(state.cluster_mut(), *disk),
        Job::ForgetTag(locker) => revocation::forget_tag(state.cluster_mut(), *locker).map(done),
        Job::RetireKeysBelow(epoch) => {
            revocation::retire_keys_below(state.cluster_mut(), *epoch);
            Ok(Progress::DONE)
        }
    }
}

fn add_to_orders(garbage: &[Garbage], orders: &mut Orders) -> Progress {
    let mut work = 0;
    for garbage in garbage {
        for (disk, ids) in garbage.by_disk() {
            orders.entry(disk).or_default().push(ids);
        }
        work += 1 + (garbage.pieces.end - garbage.pieces.start) as usize / 64;
    }
    Progress { work, more: false }
}

/// One step of freeing what an ended session owned.
fn drain_session_step(state: &mut LockerState, id: SessionId) -> Result<Progress> {
    let answers = state.take(&ANSWERS.key(id), SESSION_SLOTS.into())?;
    let leases = state.take(&LEASES.key(id), LEASES_PER_STEP)?;
    let drafts = state.take(&DRAFTS.key(id), STEP_RECORDS)?;
    let progress = Progress {
        work: answers.len() + leases.len() + drafts.len(),
        more: leases.len() == LEASES_PER_STEP || drafts.len() == STEP_RECORDS,
    };
    for (suffix, lease) in leases {
        leases::free_uncommitted(state, LeaseId(suffix.number()), &lease);
    }
    let mut released = Released::default();
    for (_, draft) in drafts {
        released.charge_next_to(draft.locker);
        released.add_map(state, draft.extent_map)?;
    }
    released.free_after_reads(state);
    Ok(progress)
}
