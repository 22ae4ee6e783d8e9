//! The keys that lockers' pieces are encrypted under. Each is stored wrapped under a master key.
//!
//! A locker keeps its first data key for good, so a piece need not say which key it has. Encrypted
//! pieces are therefore shared only between lockers with the same key, as a clone and its source.

use berth_protocol::metadata::change;
use berth_types::error::{overloaded, require};
use berth_types::id::{LockerId, MasterKeyId};
use berth_types::{Error, Result};

use super::access::{Caller, MAY_SEND_BYTES};
use super::{ClusterState, access, lockers, revocation};
use crate::keyspace::DATA_KEYS;
use crate::record::{Locker, WrappedKey};

pub fn get(cluster: &ClusterState, locker: LockerId) -> Result<Option<WrappedKey>> {
    cluster.records.get(&DATA_KEYS.key(locker))
}

/// Up to `limit` keys, from that of the locker `from` on.
pub fn page(
    cluster: &ClusterState,
    from: LockerId,
    limit: usize,
) -> Result<Vec<(LockerId, WrappedKey)>> {
    let found = cluster.records.scan(&DATA_KEYS.all(), &from.0.to_be_bytes(), limit)?;
    Ok(found.into_iter().map(|(id, key)| (LockerId(id.number()), key)).collect())
}

/// The leader chose from a state that has changed since. Its next choice will fit.
fn outdated() -> Error {
    let message = "the master key is being rotated: try again, or have the admin repeat \
               `berth encryption rotate` if that was cut short";
    overloaded(None, message.into())
}

/// Gives `locker` the `new` key, unless it has one. The caller saves `locker`.
pub(super) fn ensure(
    cluster: &mut ClusterState,
    locker: &mut Locker,
    new: Option<WrappedKey>,
) -> Result<()> {
    if locker.data_key.is_some() {
        return Ok(());
    }
    require(!locker.holds_functions(), || format!("locker {} cannot be encrypted", locker.name))?;
    let new = new.ok_or_else(outdated)?;
    // A rotation that is under way may have passed this locker's place, or its source's.
    if *cluster.globals.master_key.get_or_insert(new.master) != new.master {
        return Err(outdated());
    }
    locker.data_key = Some(new.id);
    cluster.records.put(DATA_KEYS.key(locker.id), &new);
    Ok(())
}

pub(crate) fn prepare(
    cluster: &mut ClusterState,
    caller: &Caller,
    request: change::PrepareEncryption,
    new: Option<WrappedKey>,
) -> Result<()> {
    let caller = caller.under_any_prefix();
    let mut locker = access::authorize_locker(cluster, &caller, &request.locker, MAY_SEND_BYTES)?;
    if locker.data_key.is_none() {
        start_encrypting(cluster, &mut locker, new)?;
        lockers::save(cluster, &locker);
    }
    Ok(())
}

/// As [`ensure`], for a locker that clients may hold leases of. They have to get new ones, which
/// encrypt.
pub(super) fn start_encrypting(
    cluster: &mut ClusterState,
    locker: &mut Locker,
    new: Option<WrappedKey>,
) -> Result<()> {
    if locker.data_key.is_none() {
        ensure(cluster, locker, new)?;
        revocation::void_capabilities_of(cluster, locker);
    }
    Ok(())
}

/// A key of a locker that has been deleted meanwhile is left out.
pub(crate) fn rewrap(
    cluster: &mut ClusterState,
    master: MasterKeyId,
    keys: Vec<(LockerId, WrappedKey)>,
) -> Result<()> {
    cluster.globals.master_key = Some(master);
    for (locker, new) in keys {
        if get(cluster, locker)?.is_some_and(|old| old.id == new.id) {
            cluster.records.put(DATA_KEYS.key(locker), &new);
        }
    }
    Ok(())
}
