//! The registry of lockers, and their settings.

use berth_protocol::heartbeat::LockerLimits;
use berth_protocol::metadata::change;
use berth_types::erasure::Erasure;
use berth_types::error::require;
use berth_types::function::FUNCTIONS_LOCKER;
use berth_types::id::LockerId;
use berth_types::limits::{LOCKERS_MAX, STRIPE_DEFAULT_BYTES, check_count, check_label};
use berth_types::locker::names_redundancy;
use berth_types::locker::{
    LockerInfo, LockerOptions, NamedSettings, configure, permissions_to_set,
};
use berth_types::{ErrorKind, Result};

use super::access::{ANY_GRANT, Caller};
use super::jobs;
use super::schemes;
use super::{ClusterState, access, data_keys, locker_access, ownership, reservations, revocation};
use crate::keyspace::{LOCKER_ACCESS, LOCKER_LIMITS, LOCKER_NAMES, LOCKERS};
use crate::record::{
    History, Job, Locker, LockerSettings, LockerUsage, Overhead, StoredLimits, WrappedKey,
};

/// What the leader adds to a request that creates or changes a locker.
#[derive(Default)]
pub(crate) struct Terms {
    /// The requests a second that all reservations may ask of the leader. Version 1 has no bound.
    pub leader_iops: Option<u64>,
    /// For a locker that is to encrypt, and has no key yet.
    pub data_key: Option<WrappedKey>,
    /// For a new locker that names neither replicas nor a scheme.
    pub default_erasure: Option<Erasure>,
}

/// The locker with this id, or whose parts namespace has it.
pub fn by_id(cluster: &ClusterState, id: LockerId) -> Result<Option<Locker>> {
    let name = cluster.records.get(&LOCKER_NAMES.key(id))?;
    name.map(|name| cluster.records.referred(&LOCKERS.key(&name))).transpose()
}

pub fn all(cluster: &ClusterState) -> Result<Vec<Locker>> {
    let lockers = cluster.records.scan(&LOCKERS.all(), &[], LOCKERS_MAX as usize)?;
    Ok(lockers.into_iter().map(|(_, locker)| locker).collect())
}

pub fn named(cluster: &ClusterState, name: &str) -> Result<Option<Locker>> {
    cluster.records.get(&LOCKERS.key(name))
}

/// Up to `limit` lockers in the order of their names, from the first whose name follows `after`.
pub fn page(cluster: &ClusterState, after: &str, limit: usize) -> Result<Vec<Locker>> {
    let from = [after.as_bytes(), &[0]].concat();
    let lockers = cluster.records.scan(&LOCKERS.all(), &from, limit)?;
    Ok(lockers.into_iter().map(|(_, locker)| locker).collect())
}

/// The locker whose objects are the cluster's functions, once it has been created.
pub(crate) fn of_functions(cluster: &ClusterState) -> Result<Option<Locker>> {
    cluster.records.get(&LOCKERS.key(FUNCTIONS_LOCKER))
}

pub fn limits(cluster: &ClusterState, locker: LockerId) -> Result<LockerLimits> {
    Ok(cluster.records.get(&LOCKER_LIMITS.key(locker))?.map(Into::into).unwrap_or_default())
}

/// The limits of every locker whose limits are not the default.
pub fn all_limits(cluster: &ClusterState) -> Result<Vec<(LockerId, LockerLimits)>> {
    let all = cluster.records.scan(&LOCKER_LIMITS.all(), &[], usize::MAX)?;
    Ok(all.into_iter().map(|(id, limits)| (LockerId(id.number()), limits.into())).collect())
}

pub(crate) fn save(cluster: &mut ClusterState, locker: &Locker) {
    cluster.records.put(LOCKERS.key(&locker.name), locker);
}

/// The settings of a locker that is created with no options.
pub fn default_settings(replicas: u8) -> LockerSettings {
    LockerSettings {
        replicas,
        stripe_bytes: STRIPE_DEFAULT_BYTES,
        window_ms: LockerLimits::default().window_ms,
        ..LockerSettings::default()
    }
}

pub(crate) fn create(
    cluster: &mut ClusterState,
    caller: &Caller,
    request: change::CreateLocker,
    default_replicas: u8,
    terms: Terms,
) -> Result<LockerInfo> {
    let defaults = default_settings(default_replicas);
    if let Some(key) = caller.as_creator() {
        return Ok(ownership::create(cluster, key, request, defaults, terms)?.info());
    }
    caller.require_admin("create lockers")?;
    Ok(create_from(cluster, request, defaults, terms)?.info())
}

/// Creates a locker that has `settings` wherever the request names none.
pub(crate) fn create_from(
    cluster: &mut ClusterState,
    change::CreateLocker { name, mut options }: change::CreateLocker,
    settings: LockerSettings,
    terms: Terms,
) -> Result<Locker> {
    check_label("a locker", &name)?;
    if cluster.records.get(&LOCKERS.key(&name))?.is_some() {
        let message = format!("locker {name} exists: change it with `berth locker update`");
        return Err(ErrorKind::AlreadyExists.because(message));
    }
    check_count("lockers", cluster.globals.lockers as usize + 1, LOCKERS_MAX as usize)?;
    // The parts namespace has the id just before its locker's.
    let parts_namespace = LockerId(cluster.globals.next_serial());
    let mut locker = Locker {
        id: LockerId(cluster.globals.next_serial()),
        name,
        created_unix_ms: cluster.unix_ms,
        settings,
        reserved_bytes_per_s: 0,
        reserved_iops: 0,
        degraded: None,
        revocation_tag: 0,
        data_key: None,
        usage: LockerUsage {
            last_version: cluster.globals.version_floor,
            overhead: cluster.globals.counts_overhead().then(Overhead::default),
            ..LockerUsage::default()
        },
    };
    for id in [parts_namespace, locker.id] {
        cluster.records.put(LOCKER_NAMES.key(id), &locker.name);
    }
    cluster.globals.lockers += 1;
    if terms.data_key.is_some() {
        data_keys::ensure(cluster, &mut locker, terms.data_key.clone())?;
    }
    if terms.default_erasure.is_some() && !names_redundancy(&options) && !locker.holds_functions() {
        options = options.erasure(terms.default_erasure);
    }
    change_settings(cluster, locker, &options, terms)
}

pub(crate) fn update(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::UpdateLocker { name, options }: change::UpdateLocker,
    terms: Terms,
) -> Result<LockerInfo> {
    let mut locker = authorize_update(cluster, caller, &name, &options)?;
    if configure(locker.info(), &options)?.owner != locker.settings.owner {
        ownership::release(cluster, &mut locker)?;
    }
    let old_quota_bytes = locker.settings.quota_bytes;
    let locker = change_settings(cluster, locker, &options, terms)?;
    if let Some(key) = caller.as_creator() {
        ownership::check_new_quota(cluster, key, &locker, old_quota_bytes)?;
    }
    Ok(locker.info())
}

/// The locker, if `caller` is the key that created it.
pub fn own_locker(cluster: &ClusterState, caller: &Caller, name: &str) -> Result<Option<Locker>> {
    let Some(key) = caller.as_creator() else { return Ok(None) };
    let locker = access::authorize_locker(cluster, caller, name, ANY_GRANT)?;
    Ok(Some(locker).filter(|locker| key.owns(locker.id)))
}

/// The locker, if the caller may set what `options` names. From format version 2, a key of the
/// locker's own can decide how its versions are kept, and its creator can set its quota too.
fn authorize_update(
    cluster: &ClusterState,
    caller: &Caller,
    name: &str,
    options: &LockerOptions,
) -> Result<Locker> {
    let all_of = permissions_to_set(options).filter(|_| cluster.globals.can_share());
    let locker = match (own_locker(cluster, caller, name)?, all_of) {
        (Some(locker), _) => ownership::require_settable(options).map(|()| locker)?,
        (None, Some(all_of)) => {
            let locker = access::authorize_locker(cluster, caller, name, ANY_GRANT)?;
            all_of.iter().try_for_each(|needed| caller.require(&locker, &[*needed]))?;
            locker
        }
        (None, None) => {
            caller.require_admin("change lockers")?;
            return access::authorize_locker(cluster, caller, name, ANY_GRANT);
        }
    };
    // A lock binds the admin too, who could then not get the locker's space back.
    let has_lock = configure(locker.info(), options)?.object_lock.is_some();
    if has_lock && locker.settings.object_lock.is_none() {
        caller.require_admin("turn object lock on")?;
    }
    Ok(locker)
}

/// Saves `locker` with the settings that `options` names, if its reservation can be booked on the
/// disks and at the leader.
fn change_settings(
    cluster: &mut ClusterState,
    mut locker: Locker,
    options: &LockerOptions,
    terms: Terms,
) -> Result<Locker> {
    let mut new = LockerSettings::from(configure(locker.info(), options)?);
    schemes::fit(cluster, &locker, &mut new)?;
    change_history_settings(cluster, &mut locker, &new)?;
    if new.encrypts {
        data_keys::start_encrypting(cluster, &mut locker, terms.data_key)?;
    }
    // A member of version 1 skips an option that only turns this off.
    if let Some(is_public) =
        NamedSettings::of(options).public.filter(|_| cluster.globals.has_policies())
    {
        locker_access::set_public(cluster, &mut locker, is_public)?;
    }
    let has_transitions = locker.usage.lifecycle.is_some_and(|rules| rules.transitions.is_some());
    require(!(has_transitions && new.is_reserved()), || {
        format!(
            "locker {} has a lifecycle rule with a transition, which would move its data off the \
             disks where a reservation is booked: remove that rule first",
            locker.name
        )
    })?;
    let LockerSettings { limit_bytes_per_s, window_ms, .. } = new;
    if (LockerLimits { limit: limit_bytes_per_s, window_ms }) == LockerLimits::default() {
        cluster.records.delete(LOCKER_LIMITS.key(locker.id));
    } else {
        cluster
            .records
            .put(LOCKER_LIMITS.key(locker.id), &StoredLimits { limit_bytes_per_s, window_ms });
    }
    if !new.places_like(&locker.settings) {
        cluster.globals.change_placement();
    }
    let old = std::mem::replace(&mut locker.settings, new);
    let locker = reservations::save_and_book(cluster, locker, &old)?;
    if let Some(capacity) = terms.leader_iops {
        reservations::check_leader(cluster, &locker, &old, capacity)?;
    }
    Ok(locker)
}

/// Checks that the locker can keep what `new` asks it to, and starts or stops its schedule.
fn change_history_settings(
    cluster: &mut ClusterState,
    locker: &mut Locker,
    new: &LockerSettings,
) -> Result<()> {
    let keeps_history = new.versioning.is_some() || new.snapshot_schedule.is_some();
    require(!(keeps_history && locker.holds_functions()), || {
        format!("locker {FUNCTIONS_LOCKER} keeps the functions' old versions in a way of its own")
    })?;
    if new.versioning.is_some() && locker.settings.versioning.is_none() {
        cluster.require_counted()?;
    }
    if new.snapshot_schedule != locker.settings.snapshot_schedule {
        stop_schedule(cluster, locker);
        locker.usage.history.schedule_job = new.snapshot_schedule.map(|schedule| {
            let due = cluster.globals.now.plus_ms(schedule.every.as_millis() as u64);
            jobs::schedule(cluster, due, &Job::TakeSnapshot(locker.id))
        });
    }
    Ok(())
}

fn stop_schedule(cluster: &mut ClusterState, locker: &mut Locker) {
    if let Some(job) = locker.usage.history.schedule_job.take() {
        jobs::remove(cluster, job);
    }
}

/// The locker to delete, if it may be deleted.
pub(crate) fn authorize_deletion(
    cluster: &ClusterState,
    caller: &Caller,
    change::DeleteLocker { name, force }: change::DeleteLocker,
) -> Result<Locker> {
    if own_locker(cluster, caller, &name)?.is_none() {
        caller.require_admin("delete lockers")?;
    }
    let locker = access::authorize_locker(cluster, caller, &name, ANY_GRANT)?;
    let LockerUsage { objects, lists, maps, .. } = locker.usage;
    if locker.holds_functions() && objects > 0 {
        return Err(ErrorKind::NotEmpty.because(format!(
            "stored data may need the code in locker {name}: use `berth function remove`"
        )));
    }
    if !force && objects + lists + maps > 0 {
        return Err(ErrorKind::NotEmpty.because(format!(
            "locker {name} is not empty (objects: {objects}, lists: {lists}, maps: {maps}): \
             empty it, or use --force"
        )));
    }
    check_history_may_go(cluster, &locker, force)?;
    Ok(locker)
}

fn check_history_may_go(cluster: &ClusterState, locker: &Locker, force: bool) -> Result<()> {
    let name = &locker.name;
    let History { old_versions, snapshots, clones, legal_holds, retained_until, .. } =
        locker.usage.history;
    if legal_holds > 0 || retained_until.is_after(cluster.both_clocks()) {
        return Err(ErrorKind::Locked.because(format!(
            "locker {name} has versions under a retention or a legal hold, and not even --force \
             deletes it: wait until they can be deleted, or delete those that can"
        )));
    }
    if !force && old_versions + snapshots > 0 {
        return Err(ErrorKind::NotEmpty.because(format!(
            "locker {name} is not empty (old versions: {old_versions}, snapshots: {snapshots}): \
             delete them, or use --force"
        )));
    }
    if clones > 0 {
        let message = format!("locker {name} is being cloned: wait for that to end");
        return Err(ErrorKind::Busy.because(message));
    }
    Ok(())
}

/// Ends a locker's name and its capabilities. `gc::purge` removes all else that it had.
pub(crate) fn unregister(cluster: &mut ClusterState, locker: &mut Locker) {
    stop_schedule(cluster, locker);
    revocation::void_capabilities_of(cluster, locker);
    cluster.records.delete(LOCKERS.key(&locker.name));
    cluster.records.delete(LOCKER_ACCESS.key(&locker.name));
    cluster.records.delete(LOCKER_NAMES.key(locker.id));
    cluster.records.delete(LOCKER_NAMES.key(locker.id.parts_namespace()));
    cluster.globals.lockers -= 1;
    cluster.globals.version_floor = cluster.globals.version_floor.max(locker.usage.last_version);
}
