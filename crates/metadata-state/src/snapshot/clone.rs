//! Creates a locker that starts with the contents of another, and shares its pieces.

use berth_protocol::metadata::change;
use berth_types::error::require;
use berth_types::limits::LENDERS_MAX;
use berth_types::locker::LockerInfo;
use berth_types::snapshot::LockerTask;
use berth_types::{ErrorKind, Result};

use super::lifecycle;
use crate::cluster::access::{ANY_GRANT, Caller};
use crate::cluster::{data_keys, lockers};
use crate::keyspace::ATTACHMENTS;
use crate::locker::view::{Moment, View};
use crate::locker::{LockerState, State, edits, snapshots};
use crate::record::{FillStage, Locker, LockerSettings, Snapshot};
use crate::share::borrowers;

/// The new locker is usable once a job has filled it.
pub fn begin(
    state: &mut State,
    caller: &Caller,
    change::CloneLocker { source, name, options }: change::CloneLocker,
    mut terms: lockers::Terms,
) -> Result<LockerInfo> {
    caller.require_admin("clone lockers")?;
    let mut source = View::authorize(state.lockers(), caller, &source, ANY_GRANT)?;
    edits::require_data_locker(&source.locker)?;
    state.cluster().require_counted()?;

    // The pieces that the two share open only under the source's key.
    terms.data_key = data_keys::get(state.cluster(), source.locker.id)?.or(terms.data_key);
    terms.default_erasure = None;
    let request = change::CreateLocker { name, options };
    let settings = inherited(&source.locker.settings);
    let mut clone = lockers::create_from(state.cluster_mut(), request, settings, terms)?;
    edits::require_data_locker(&clone)?;

    let state = state.lockers_mut();
    // Booking the clone's reservation may have changed the source's record.
    source.locker = state.referred_locker(source.locker.id)?;
    let snapshot = match source.moment {
        Moment::Snapshot(sequence) => sequence,
        Moment::Now => lifecycle::take(state, &mut source.locker, None, false),
        Moment::Version(_) => {
            return Err(ErrorKind::Invalid.because("a clone is of a locker or of a snapshot"));
        }
    };
    source.moment = Moment::Snapshot(snapshot);
    source.locker.usage.history.clones += 1;
    state.seam().save_usage(&source.locker);

    check_room(&clone, &state.referred(&snapshots::key(source.locker.id, snapshot))?)?;
    require(borrowers::borrow(state, clone.id, source.locker.id)?, || {
        format!("the source has pieces of {LENDERS_MAX} other lockers, which is the limit")
    })?;
    take_over_functions(state, &source.locker, &mut clone)?;
    clone.usage.last_version = clone.usage.last_version.max(source.locker.usage.last_version);
    clone.usage.history.task = Some(LockerTask::Cloning);
    state.seam().save_usage(&clone);
    lifecycle::begin_fill(state, &clone, &source, snapshot, FillStage::Chains)?;
    Ok(clone.info())
}

/// A clone stores as its source does, and has the same owner and caps. It is open to nobody else.
fn inherited(source: &LockerSettings) -> LockerSettings {
    LockerSettings {
        erasure: source.erasure,
        cold_erasure: source.cold_erasure,
        stripe_bytes: source.stripe_bytes,
        tier: source.tier,
        quota_bytes: source.quota_bytes,
        max_objects: source.max_objects,
        max_overhead_bytes: source.max_overhead_bytes,
        owner: source.owner.clone(),
        encrypts: source.encrypts,
        audits_reads: source.audits_reads,
        ..lockers::default_settings(source.replicas)
    }
}

/// The job cannot refuse, so the caps are checked before it starts.
fn check_room(clone: &Locker, snapshot: &Snapshot) -> Result<()> {
    clone.check_quota(0, snapshot.bytes)?;
    match clone.settings.max_objects.filter(|max| snapshot.objects > *max) {
        Some(max) => Err(ErrorKind::QuotaExceeded.because(format!(
            "the source has {} objects, and the clone's maximum is {max}",
            snapshot.objects
        ))),
        None => Ok(()),
    }
}

/// What filters the source's reads, or encodes its writes, does so in the clone too.
fn take_over_functions(state: &mut LockerState, source: &Locker, clone: &mut Locker) -> Result<()> {
    if let Some(attached) = state.get(&ATTACHMENTS.key(source.id.0))? {
        state.put(ATTACHMENTS.key(clone.id.0), &attached);
    }
    clone.usage.has_attachments = source.usage.has_attachments;
    clone.usage.chains_vary = source.usage.chains_vary;
    Ok(())
}
