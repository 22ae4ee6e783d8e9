//! The lockers that a key creates for itself, within its allowance.
//!
//! The allowance's quota is shared out: each locker has a quota of its own, and those add up to no
//! more. So a write is checked against its own locker alone.

use berth_protocol::metadata::change;
use berth_types::error::{overloaded, require};
use berth_types::function::FUNCTIONS_LOCKER;
use berth_types::key::LockerAllowance;
use berth_types::limits::{OWN_LOCKERS_MAX, check_count};
use berth_types::locker::{LockerOptions, NamedSettings};
use berth_types::{ErrorKind, Result};
use berth_units::show_size;

use super::{ClusterState, keys, lockers, revocation};
use crate::keyspace::{KEY_IDS, KEYS, LOCKER_NAMES, RAISED_TAGS};
use crate::record::{KeyRecord, Locker, LockerSettings};

/// The tenant of a key's own lockers is this and the key's name. No namespace has a colon.
const TENANT_PREFIX: &str = "key:";
/// Every node is told of a deleted locker until its capabilities have ended. So a key may have only
/// this many such lockers at a time.
const LATELY_DELETED_MAX: usize = 64;

fn existing(cluster: &ClusterState, key: &KeyRecord) -> Result<Vec<Locker>> {
    key.own_lockers().iter().filter_map(|id| lockers::by_id(cluster, *id).transpose()).collect()
}

pub(super) fn names(cluster: &ClusterState, key: &KeyRecord) -> Result<Vec<String>> {
    let name_of = |id: &_| cluster.records.get(&LOCKER_NAMES.key(*id)).transpose();
    key.own_lockers().iter().filter_map(name_of).collect()
}

/// The sum of the lockers' quotas. One that has none counts as the most there is.
fn shared_out_bytes(lockers: &[Locker]) -> u64 {
    let quotas = lockers.iter().map(|locker| locker.settings.quota_bytes.unwrap_or(u64::MAX));
    quotas.fold(0, u64::saturating_add)
}

pub(super) fn set_allowance(
    cluster: &ClusterState,
    key: &mut KeyRecord,
    allowance: LockerAllowance,
) -> Result<()> {
    check_count("lockers that one key creates", allowance.lockers as usize, OWN_LOCKERS_MAX)?;
    if let Some(quota) = allowance.quota_bytes {
        require(shared_out_bytes(&existing(cluster, key)?) <= quota, || {
            format!(
                "the quotas of the lockers that key {} has created come to more than {}: \
                 lower them first, with `berth locker update --quota`",
                key.name,
                show_size(quota)
            )
        })?;
    }
    key.allowance = Some(allowance);
    Ok(())
}

/// Creates a locker for `key`. Unless the request names a quota, it gets an equal share of the
/// allowance's, or what is left of that.
pub(super) fn create(
    cluster: &mut ClusterState,
    key: &KeyRecord,
    request: change::CreateLocker,
    defaults: LockerSettings,
    terms: lockers::Terms,
) -> Result<Locker> {
    require_settable(&request.options)?;
    require(request.name != FUNCTIONS_LOCKER, || {
        format!("the name {FUNCTIONS_LOCKER} is reserved")
    })?;
    let allowance = key.allowance.unwrap_or_default();
    let others = existing(cluster, key)?;
    if others.len() >= allowance.lockers as usize {
        return Err(ErrorKind::QuotaExceeded.because(format!(
            "key {} may own no more than {} lockers: delete one, or ask the admin",
            key.name, allowance.lockers
        )));
    }
    let share = |total: u64| {
        let left = total.saturating_sub(shared_out_bytes(&others));
        // A share of nothing would make a locker that takes no bytes. One byte is refused instead.
        (total / u64::from(allowance.lockers)).min(left).max(1)
    };
    let owner = Some(format!("{TENANT_PREFIX}{}/{}", key.name, request.name));
    let settings =
        LockerSettings { owner, quota_bytes: allowance.quota_bytes.map(share), ..defaults };
    let locker = lockers::create_from(cluster, request, settings, terms)?;
    if locker.settings.object_lock.is_some() {
        return Err(ErrorKind::Denied.because("only the admin's key may turn object lock on"));
    }

    let mut own = Vec::new();
    for &id in key.own_lockers() {
        let exists = others.iter().any(|other| other.id == id);
        if exists || cluster.records.get(&RAISED_TAGS.key(id))?.is_some() {
            own.push(id);
        }
    }
    if own.len() - others.len() >= LATELY_DELETED_MAX {
        let message = "this key has deleted many lockers in the last minute: try again";
        return Err(overloaded(None, message.into()));
    }
    own.push(locker.id);
    let key = KeyRecord { own_lockers: Some(own), ..key.clone() };
    require_within_quota(cluster, &key)?;
    save(cluster, &key)?;
    Ok(locker)
}

pub(super) fn require_settable(options: &LockerOptions) -> Result<()> {
    // The others would take more of the cluster than the key's quota says.
    if !NamedSettings::of(options).others {
        return Ok(());
    }
    Err(ErrorKind::Denied.because(
        "a key sets only the quota, the most objects, the versioning, the public access and the \
         encryption of its own lockers: the rest needs the admin's key",
    ))
}

/// Checks the quota that `key` has given its own `locker`, in place of `old_bytes`.
pub(super) fn check_new_quota(
    cluster: &ClusterState,
    key: &KeyRecord,
    locker: &Locker,
    old_bytes: Option<u64>,
) -> Result<()> {
    let old_bytes = old_bytes.unwrap_or(u64::MAX);
    let new_bytes = locker.settings.quota_bytes.unwrap_or(u64::MAX);
    if new_bytes > old_bytes {
        return require_within_quota(cluster, key);
    }
    // Otherwise the key could fill a locker, take its quota back, and fill the next.
    if new_bytes == old_bytes {
        return Ok(());
    }
    if locker.usage.used_bytes > new_bytes || locker.is_past_overhead_allowance() {
        return Err(ErrorKind::QuotaExceeded.because(format!(
            "locker {} holds more than a quota of {} allows: delete objects first",
            locker.name,
            show_size(new_bytes)
        )));
    }
    require_room_for_overhead(locker, 0)
}

/// Makes a lower quota wait until what `locker` is still freeing, and the `uncommitted_bytes` that
/// have been written to it, fit in its new overhead allowance. A client can hold on to both.
pub fn require_room_for_overhead(locker: &Locker, uncommitted_bytes: u64) -> Result<()> {
    let held_bytes = locker.usage.overhead.unwrap_or_default().total_bytes() + uncommitted_bytes;
    if locker.overhead_allowance_bytes().is_some_and(|allowance| held_bytes > allowance) {
        let message = format!(
            "locker {} has more deleted or unfinished bytes than that quota allows: try again",
            locker.name
        );
        return Err(overloaded(None, message));
    }
    Ok(())
}

fn require_within_quota(cluster: &ClusterState, key: &KeyRecord) -> Result<()> {
    let Some(quota) = key.allowance.and_then(|allowance| allowance.quota_bytes) else {
        return Ok(());
    };
    if shared_out_bytes(&existing(cluster, key)?) > quota {
        return Err(ErrorKind::QuotaExceeded.because(format!(
            "the quotas of the lockers of key {} may come to {} in all, and each needs \
             one: ask for less, or lower another's",
            key.name,
            show_size(quota)
        )));
    }
    Ok(())
}

/// Takes `locker` from the key that created it, if any, as the admin is giving it another owner.
/// The caller saves `locker`.
pub(super) fn release(cluster: &mut ClusterState, locker: &mut Locker) -> Result<()> {
    let name = locker.tenant().and_then(|tenant| tenant.strip_prefix(TENANT_PREFIX));
    let key = name.map(|name| keys::look_for(cluster, name)).transpose()?.flatten();
    if let Some((_, mut key)) = key.filter(|(_, key)| key.owns(locker.id)) {
        key.own_lockers.iter_mut().for_each(|own| own.retain(|id| *id != locker.id));
        save(cluster, &key)?;
        revocation::void_capabilities_of(cluster, locker);
    }
    Ok(())
}

fn save(cluster: &mut ClusterState, key: &KeyRecord) -> Result<()> {
    let id = cluster.records.referred(&KEY_IDS.key(&key.name))?;
    cluster.records.put(KEYS.key(&id), key);
    Ok(())
}
