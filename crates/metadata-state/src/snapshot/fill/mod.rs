//! The job that makes a locker equal to a snapshot, while nobody can use the locker.
//!
//! A clone copies everything. A restore looks only at the keys that have been kept, as no other has
//! changed. It replaces and deletes as a client would, so versions and later snapshots lose nothing.
//! No step can be refused, so a restore may take a locker past its quota.

mod collections;
mod objects;

use berth_types::Result;
use berth_types::codec::Decodable;
use berth_types::id::LockerId;

use super::lifecycle;
use crate::cluster::jobs::Progress;
use crate::cluster::lockers;
use crate::function::chains;
use crate::keyspace::{CHAINS, FILLS, Key, OfLockers, Suffix};
use crate::locker::view::{Moment, View};
use crate::locker::{LockerState, kept, snapshots};
use crate::record::{Fill, FillStage, Locker, STEP_RECORDS};

/// How many keys are looked up at a time.
const PAGE_KEYS: usize = 32;

/// One step of [`Job::Fill`](crate::record::Job::Fill).
pub fn step(state: &mut LockerState, id: LockerId) -> Result<Progress> {
    let Some(mut fill) = state.get(&FILLS.key(id))? else { return Ok(Progress::DONE) };
    let target = lockers::by_id(state.cluster(), id)?;
    let source = lockers::by_id(state.cluster(), fill.source)?;
    let (Some(target), Some(source)) = (target, source) else {
        return end(state, id, &fill).map(|()| Progress::DONE);
    };

    let source = View { locker: source, moment: Moment::Snapshot(fill.snapshot) };
    let mut filler = Filler { fill: &mut fill, source, target, work: 0, is_blocked: false };
    let mut is_done = false;
    while !is_done && (filler.work == 0 || filler.may_go_on(state)) && !filler.is_blocked {
        is_done = filler.next_page(state)?;
        filler.work += 1;
    }
    let work = filler.work;
    // A survey that began with the clone judged pieces that were still private by the source alone.
    if is_done && !filler.target.settings.places_like(&filler.source.locker.settings) {
        state.seam().request_repair();
    }
    state.seam().save_usage(&filler.target);
    if is_done {
        end(state, id, &fill)?;
    } else {
        state.put(FILLS.key(id), &fill);
    }
    Ok(Progress { work, more: !is_done })
}

/// Lets the locker be used, and the snapshot be deleted. Either locker may be gone.
fn end(state: &mut LockerState, id: LockerId, fill: &Fill) -> Result<()> {
    state.delete(FILLS.key(id));
    if let Some(mut target) = lockers::by_id(state.cluster(), id)? {
        target.usage.history.task = None;
        state.seam().save_usage(&target);
    }
    let Some(mut source) = lockers::by_id(state.cluster(), fill.source)? else {
        return Ok(());
    };
    let key = snapshots::key(source.id, fill.snapshot);
    let mut snapshot = state.referred(&key)?;
    snapshot.readers -= 1;
    match snapshot.name {
        Some(_) => state.put(key, &snapshot),
        None => lifecycle::remove(state, &mut source, fill.snapshot, &snapshot)?,
    }
    source.usage.history.clones -= u64::from(source.id != id);
    state.seam().save_usage(&source);
    Ok(())
}

struct Filler<'a> {
    fill: &'a mut Fill,
    source: View,
    target: Locker,
    work: usize,
    /// An object is being trimmed, and another job has to finish that first.
    is_blocked: bool,
}

impl Filler<'_> {
    fn is_restore(&self) -> bool {
        self.source.locker.id == self.target.id
    }

    fn may_go_on(&self, state: &LockerState) -> bool {
        self.work < STEP_RECORDS && !state.budget().is_spent()
    }

    /// Does a little of the current stage, and says whether the last has ended.
    fn next_page(&mut self, state: &mut LockerState) -> Result<bool> {
        let has_ended = match self.fill.stage {
            FillStage::Chains => self.next_chain(state)?,
            FillStage::Objects => self.next_objects(state)?,
            FillStage::Collections => match self.fill.contents.take() {
                Some(contents) => self.next_contents(state, contents).map(|()| false)?,
                None => self.next_collection(state)?,
            },
        };
        if has_ended {
            self.fill.from = Vec::new().into();
            self.fill.stage = match self.fill.stage {
                FillStage::Chains => FillStage::Objects,
                FillStage::Objects => FillStage::Collections,
                FillStage::Collections => return Ok(true),
            };
        }
        Ok(false)
    }

    /// The next keys under `prefix` that may differ, each with what the snapshot has there.
    fn next_keys<T: Decodable>(
        &self,
        state: &LockerState,
        prefix: &Key<OfLockers, T>,
        limit: usize,
    ) -> Result<Vec<(Suffix, Option<T>)>> {
        if !self.is_restore() {
            return self.source.scan(state, prefix, &self.fill.from, limit);
        }
        let Some(suffix) = kept::next_key(state, self.target.id, prefix, &self.fill.from)? else {
            return Ok(Vec::new());
        };
        let wanted = self.source.get(state, &prefix.as_type().bytes(&suffix.0))?;
        Ok(vec![(suffix, wanted)])
    }

    fn next_chain(&mut self, state: &mut LockerState) -> Result<bool> {
        let next = state.scan(&CHAINS.key(self.source.locker.id), &self.fill.from, 1)?.pop();
        let Some((suffix, chain)) = next else { return Ok(true) };
        chains::add(state, &mut self.target, &chain);
        self.fill.from = suffix.next().into();
        Ok(false)
    }
}
