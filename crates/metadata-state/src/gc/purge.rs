//! Deletes a locker, and then what it held, as the declaration of each keyspace says.

use berth_protocol::metadata::change;
use berth_types::Result;
use berth_types::id::LockerId;

use crate::cluster::access::Caller;
use crate::cluster::jobs::Progress;
use crate::cluster::{jobs, lockers, reservations};
use crate::collection::lifecycle;
use crate::function::chains;
use crate::history::versions;
use crate::keyspace::OfLockers;
use crate::keyspace::{DECLARATIONS, Key, OnPurge};
use crate::locker::{LockerState, State};
use crate::multipart::uploads;
use crate::object::delete;
use crate::record::{Job, STEP_RECORDS};
use crate::share::borrowers;
use crate::snapshot::sweep;
use minicbor::{Decode, Decoder};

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

/// Any record at all.
struct Unread;

impl<'b, C> Decode<'b, C> for Unread {
    fn decode(decoder: &mut Decoder<'b>, _: &mut C) -> Result<Self, minicbor::decode::Error> {
        decoder.skip().map(|()| Self)
    }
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
            OnPurge::ReleaseVersions => versions::purge_step(state, locker)?,
            OnPurge::ReleaseKept => sweep::purge_step(state, locker)?,
            OnPurge::StopBorrowing => borrowers::purge_step(state, locker)?,
            OnPurge::DeleteInSteps => {
                let records = Key::<OfLockers, Unread>::new(declared.tag).number(locker.0);
                state.take(&records, STEP_RECORDS)?.len()
            }
            OnPurge::Unaffected
            | OnPurge::EndsByItself
            | OnPurge::WithItsOwner
            | OnPurge::Unregister
            | OnPurge::DeleteAtOnce => 0,
        };
    }
    Ok(Progress::after(found))
}
