//! Access keys: creating, finding and revoking them.

use berth_protocol::metadata::change;
use berth_types::error::require;
use berth_types::key::{Grant, KeyInfo};
use berth_types::limits::{GRANTS_MAX, KEYS_MAX, check_count, check_label};
use berth_types::{ErrorKind, Result};

use super::access::{ANY_GRANT, Caller};
use super::{ClusterState, access, lockers, revocation};
use crate::keyspace::{KEY_IDS, KEYS, LOCKER_NAMES};
use crate::record::KeyRecord;

/// Gives the key's id, which the leader chose.
pub(crate) fn create(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::CreateKey { name, grants }: change::CreateKey,
    id: String,
) -> Result<String> {
    caller.require_admin("create keys")?;
    check_label("an access key", &name)?;
    check_count("grants", grants.len(), GRANTS_MAX)?;
    check_count("access keys", cluster.globals.keys as usize + 1, KEYS_MAX as usize)?;
    if cluster.records.get(&KEY_IDS.key(&name))?.is_some() {
        let message = format!("there is a key named {name}: revoke it, or choose another name");
        return Err(ErrorKind::AlreadyExists.because(message));
    }
    let mut key = KeyRecord { name, grants: Vec::new(), created_unix_ms: cluster.unix_ms };
    for grant in grants {
        require(!grant.permissions.is_empty(), || "a grant needs a permission".into())?;
        let locker = match grant.locker {
            Some(name) => Some(access::authorize_locker(cluster, caller, &name, ANY_GRANT)?.id),
            None => None,
        };
        key.grants.push((locker, grant.permissions));
    }
    cluster.records.put(KEY_IDS.key(&key.name), &id);
    cluster.records.put(KEYS.key(&id), &key);
    cluster.globals.keys += 1;
    Ok(id)
}

/// Capabilities do not name their holder, so this voids all those for the key's lockers. Other
/// keys' clients fetch new ones.
pub(crate) fn revoke(
    cluster: &mut ClusterState,
    caller: &Caller,
    request: change::RevokeKey,
) -> Result<()> {
    caller.require_admin("revoke keys")?;
    let (id, key) = find(cluster, &request.name_or_id)?;
    cluster.records.delete(KEYS.key(&id));
    cluster.records.delete(KEY_IDS.key(&key.name));
    cluster.globals.keys -= 1;
    for (locker, _) in key.grants {
        let Some(id) = locker else {
            revocation::void_all_capabilities(cluster);
            continue;
        };
        if let Some(mut locker) = lockers::by_id(cluster, id)? {
            revocation::void_capabilities_of(cluster, &mut locker);
            lockers::save(cluster, &locker);
        }
    }
    Ok(())
}

/// The key's id and record.
fn find(cluster: &ClusterState, name_or_id: &str) -> Result<(String, KeyRecord)> {
    check_count("bytes in a key's name", name_or_id.len(), 63)?;
    let named = cluster.records.get(&KEY_IDS.key(name_or_id))?;
    let id = named.unwrap_or_else(|| name_or_id.to_owned());
    let key = cluster.records.get(&KEYS.key(&id))?.ok_or_else(|| {
        ErrorKind::NotFound.because(format!("there is no key {name_or_id:?}: see `berth key list`"))
    })?;
    Ok((id, key))
}

/// For the admin, who is about to be told the key's secret.
pub fn named(cluster: &ClusterState, caller: &Caller, name_or_id: &str) -> Result<KeyInfo> {
    caller.require_admin("read a key's secret")?;
    let (id, _) = find(cluster, name_or_id)?;
    info(cluster, id)
}

/// As the API shows the key. Its grants in deleted lockers are left out.
pub(crate) fn info(cluster: &ClusterState, id: String) -> Result<KeyInfo> {
    let key = cluster.records.referred(&KEYS.key(&id))?;
    let mut info = KeyInfo::default();
    info.name = key.name;
    info.id = id;
    info.created_unix_ms = key.created_unix_ms;
    for (locker, permissions) in key.grants {
        info.grants.extend(match locker {
            None => Some(Grant::every_locker(permissions)),
            Some(id) => {
                let name = cluster.records.get(&LOCKER_NAMES.key(id))?;
                name.map(|name| Grant::locker(name, permissions))
            }
        });
    }
    Ok(info)
}
