//! Acts on the items that the leader has found due, if they still are.

use berth_policy::Action;
use berth_types::{ErrorKind, Result};

use super::items::{Item, Reach, Reader, Role};
use super::judge::{self, Act, Calendar};
use super::transition;
use crate::cluster::lockers;
use crate::history::{locks, versions};
use crate::keyspace::{LIFECYCLE_PASSES, OBJECTS};
use crate::locker::{LockerState, old_versions};
use crate::multipart::uploads;
use crate::object::delete;
use crate::record::{LifecycleStep, LifecycleTally, Locker, Position, RulesInForce};

/// The rules of `locker`, unless it has none or they have to wait. They wait for a clone or a
/// restore, as clients do, and for the count without which no version can be kept.
pub fn rules_that_may_act(state: &LockerState, locker: &Locker) -> Option<RulesInForce> {
    let waits = locker.usage.history.task.is_some() || state.globals().uncounted_from.is_some();
    locker.usage.lifecycle.filter(|_| !waits)
}

/// Does one step's work, and saves where the pass goes on.
pub(crate) fn take(state: &mut LockerState, step: LifecycleStep) -> Result<LifecycleTally> {
    let LifecycleStep { locker, serial, day_ms, rules, due, then: mut pass } = step;
    let changed = || ErrorKind::Changed.because("the locker or its lifecycle rules have changed");
    let mut locker = lockers::by_id(state.cluster(), locker)?.ok_or_else(changed)?;
    let in_force = rules_that_may_act(state, &locker).filter(|found| found.serial == serial);
    let in_force = in_force.ok_or_else(changed)?;
    let calendar = Calendar { day_ms, now: state.cluster().both_clocks(), in_force };

    state.cluster().begin_step();
    let reach = Reach::of(&rules);
    let mut reader = Reader::new(&reach);
    let mut tally = LifecycleTally::default();
    for (number, (position, index)) in due.into_iter().enumerate() {
        if number > 0 && transition::is_step_full(state, &tally) {
            pass.next = Some(position);
            break;
        }
        let Some(item) = reader.find(state, &locker, &position)? else { continue };
        let rule = rules.get(index..=index).unwrap_or_default();
        let Some((act, _)) = judge::due(rule, &item, calendar) else { continue };
        let is_done = match act {
            Act::Remove => remove(state, &mut locker, &item, &mut tally).map(|()| true)?,
            Act::Move(class) => transition::advance(state, &locker, &position, class, &mut tally)?,
        };
        if !is_done {
            pass.next = Some(position);
            break;
        }
    }
    state.seam().save_usage(&locker);
    state.put(LIFECYCLE_PASSES.key(locker.id), &pass);
    Ok(tally)
}

/// The caller saves `locker`.
fn remove(
    state: &mut LockerState,
    locker: &mut Locker,
    item: &Item,
    tally: &mut LifecycleTally,
) -> Result<()> {
    match &item.position {
        Position::Object(name) => {
            let object = state.referred(&OBJECTS.key(locker.id).bytes(name))?;
            // One that is being trimmed cannot be kept as a version, so it is left to the next pass.
            if !object.trimming {
                delete::remove(state, locker, name, object)?;
                state.note_touched(Action::DeleteObject, name, None);
                tally.expired_objects += 1;
            }
        }
        Position::Version(name, sequence) => {
            let version = state.referred(&old_versions::key(locker.id, name, *sequence))?;
            let lock = version.object.as_ref().and_then(|object| object.lock);
            locks::check_deletion(state, lock, false)?;
            locks::recount(locker, lock, None);
            state.note_touched(Action::DeleteObjectVersion, name, Some(version.stamp.id()));
            versions::destroy(state, locker, name, version)?;
            match item.role {
                Role::LoneMarker => tally.expired_markers += 1,
                _ => tally.expired_versions += 1,
            }
        }
        Position::Upload(name, id) => {
            let upload = state.referred(&uploads::key(locker.id, name, *id))?;
            uploads::end(state, locker.id, &upload);
            state.note_touched(Action::AbortMultipartUpload, name, None);
            tally.aborted_uploads += 1;
        }
    }
    Ok(())
}
