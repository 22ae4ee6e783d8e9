//! Deletes a locker, and then what it held, as the declaration of each keyspace says.

use berth_protocol::metadata::change;
use berth_types::Result;
use berth_types::id::LockerId;

use crate::cluster::access::Caller;
use crate::cluster::jobs::Progress;
use crate::cluster::{jobs, lockers, reservations};
use crate::collection::lifecycle;
use crate::function::chains;
use crate::keyspace::{DECLARATIONS, Key, OnPurge};
use crate::locker::{LockerState, State};
use crate::multipart::uploads;
use crate::object::delete;
use crate::record::Job;

pub fn delete_locker(
    state: &mut State,
    caller: &Caller,
    request: change::DeleteLocker,
) -> Result<()> {
    let cluster = state.cluster_mut();
    let mut locker = lockers::authorize_deletion(cluster, caller, request)?;
    lockers::unregister(cluster, &mut locker);
    for declared in DECLARATIONS.iter().filter(|declared| declared.purge == OnPurge::DeleteAtOnce) {
        cluster.records_mut().delete(Key::<(), ()>::new(declared.tag).number(locker.id.0));
    }
    jobs::schedule_now(cluster, &Job::PurgeLocker(locker.id));
    if locker.settings.is_reserved() {
        reservations::rebook(cluster)?;
    }
    Ok(())
}

/// One step of [`Job::PurgeLocker`].
pub fn step(state: &mut LockerState, locker: LockerId) -> Result<Progress> {
    let mut found = 0;
    for declared in DECLARATIONS {
        found += match declared.purge {
            OnPurge::UnpinCodecs => chains::purge_step(state, locker)?,
            OnPurge::EndUploads => uploads::purge_step(state, locker)?,
            OnPurge::FreeObjects => delete::purge_step(state, locker)?,
            OnPurge::ForgetCollections => lifecycle::purge_step(state, locker)?,
            OnPurge::Unaffected
            | OnPurge::EndsByItself
            | OnPurge::WithItsOwner
            | OnPurge::Unregister
            | OnPurge::DeleteAtOnce => 0,
        };
    }
    Ok(Progress::after(found))
}
