//! Access keys: creating, changing, finding and revoking them.
//!
//! A key's record is stored under the id that the cluster generated for it. An imported id only
//! leads there, so a key that is imported again shares nothing with its revoked namesake.

use berth_protocol::metadata::change::{self, ImportedKey, KeyEdit, KeyExpiry};
use berth_types::error::require;
use berth_types::key::{KeyInfo, check_identity};
use berth_types::limits::{
    GRANTS_MAX, IDENTITIES_MAX, KEY_ID_MAX_BYTES, KEYS_MAX, check_count, check_label,
};
use berth_types::{ErrorKind, Result};

use super::access::Caller;
use super::{ClusterState, grants, lockers, ownership, revocation};
use crate::keyspace::{IMPORTED_IDS, KEY_IDS, KEYS};
use crate::record::{Deadline, Imported, KeyRecord};

const LIFE_MAX_MS: u64 = 100 * 366 * 86_400_000;

/// Gives the key's `id`, which the leader generated.
pub(crate) fn create(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::CreateKeyV2 { name, edit, imported }: change::CreateKeyV2,
    id: String,
) -> Result<String> {
    caller.require_admin("create keys")?;
    check_label("an access key", &name)?;
    // Version 1 checks this here, and the order decides which refusal a session remembers.
    check_count("grants", edit.grants.as_ref().map_or(0, Vec::len), GRANTS_MAX)?;
    check_count("access keys", cluster.globals.keys as usize + 1, KEYS_MAX as usize)?;
    if cluster.records.get(&KEY_IDS.key(&name))?.is_some() {
        let message = format!("there is a key named {name}: revoke it, or choose another name");
        return Err(ErrorKind::AlreadyExists.because(message));
    }
    require_unused(cluster, &name)?;
    let mut key = KeyRecord { name, created_unix_ms: cluster.unix_ms, ..KeyRecord::default() };
    apply_edit(cluster, &mut key, edit)?;
    if let Some(ImportedKey { id: imported_id, sealed_secret }) = imported {
        require_unused(cluster, &imported_id)?;
        cluster.records.put(IMPORTED_IDS.key(&imported_id), &id);
        key.imported = Some(Imported { id: imported_id, sealed_secret });
    }
    cluster.records.put(KEY_IDS.key(&key.name), &id);
    cluster.records.put(KEYS.key(&id), &key);
    cluster.globals.keys += 1;
    Ok(id)
}

/// Commands take a key's name or its id, so no text may stand for two keys.
fn require_unused(cluster: &ClusterState, name_or_id: &str) -> Result<()> {
    match look_for(cluster, name_or_id)? {
        Some((_, other)) => Err(ErrorKind::AlreadyExists.because(format!(
            "{name_or_id} is the name or the id of the key {}: revoke that first",
            other.name
        ))),
        None => Ok(()),
    }
}

pub(crate) fn update(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::UpdateKey { name_or_id, edit }: change::UpdateKey,
) -> Result<()> {
    caller.require_admin("change keys")?;
    let (id, before) = find(cluster, &name_or_id)?;
    let mut key = before.clone();
    apply_edit(cluster, &mut key, edit)?;
    let has_same_grants = key.grants == before.grants && key.prefix_grants == before.prefix_grants;
    if !has_same_grants
        || key.identities != before.identities
        || key.has_expired(cluster.both_clocks())
    {
        void_capabilities(cluster, &before)?;
    }
    cluster.records.put(KEYS.key(&id), &key);
    Ok(())
}

fn apply_edit(cluster: &ClusterState, key: &mut KeyRecord, edit: KeyEdit) -> Result<()> {
    if let Some(new) = edit.grants {
        grants::set(cluster, key, new)?;
    }
    if let Some(identities) = edit.identities {
        check_count("identities", identities.len(), IDENTITIES_MAX)?;
        identities.iter().try_for_each(|identity| check_identity(identity))?;
        key.identities = Some(identities).filter(|identities| !identities.is_empty());
    }
    match edit.expiry {
        None => {}
        Some(KeyExpiry::Never) => key.expires = None,
        Some(KeyExpiry::AtUnixMs(unix_ms)) => {
            let life_ms = unix_ms.saturating_sub(cluster.unix_ms);
            require(life_ms <= LIFE_MAX_MS, || "a key expires within 100 years, or never".into())?;
            key.expires =
                Some(Deadline { unix_ms, cluster_time: cluster.globals.now.plus_ms(life_ms) });
        }
    }
    edit.allowance.map_or(Ok(()), |allowance| ownership::set_allowance(cluster, key, allowance))
}

pub(crate) fn revoke(
    cluster: &mut ClusterState,
    caller: &Caller,
    request: change::RevokeKey,
) -> Result<()> {
    caller.require_admin("revoke keys")?;
    let (id, key) = find(cluster, &request.name_or_id)?;
    cluster.records.delete(KEYS.key(&id));
    cluster.records.delete(KEY_IDS.key(&key.name));
    if let Some(imported) = &key.imported {
        cluster.records.delete(IMPORTED_IDS.key(&imported.id));
    }
    cluster.globals.keys -= 1;
    void_capabilities(cluster, &key)
}

/// Capabilities do not name their holder, so this voids all those for the key's lockers. Other
/// keys' clients fetch new ones.
fn void_capabilities(cluster: &mut ClusterState, key: &KeyRecord) -> Result<()> {
    for (locker, _) in key.all_grants() {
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

/// Notes that the keys with these generated ids are in use now.
pub(crate) fn note_used(cluster: &mut ClusterState, ids: Vec<String>) -> Result<()> {
    for id in ids {
        if let Some(key) = cluster.records.get(&KEYS.key(&id))? {
            let key = KeyRecord { last_used_unix_ms: Some(cluster.unix_ms), ..key };
            cluster.records.put(KEYS.key(&id), &key);
        }
    }
    Ok(())
}

/// The generated id and the record of the key that was imported with this id, if there is one.
pub fn imported(cluster: &ClusterState, imported_id: &str) -> Result<Option<(String, KeyRecord)>> {
    if imported_id.len() > KEY_ID_MAX_BYTES {
        return Ok(None);
    }
    let Some(id) = cluster.records.get(&IMPORTED_IDS.key(imported_id))? else { return Ok(None) };
    let key = cluster.records.referred(&KEYS.key(&id))?;
    Ok(Some((id, key)))
}

/// The name of the key with this id, generated or imported.
pub fn name_of(cluster: &ClusterState, id: &str) -> Result<Option<String>> {
    if id.len() > KEY_ID_MAX_BYTES {
        return Ok(None);
    }
    Ok(look_for(cluster, id)?.map(|(_, key)| key.name))
}

/// The generated id and the record of a key, if there is one with this name or id.
pub(super) fn look_for(
    cluster: &ClusterState,
    name_or_id: &str,
) -> Result<Option<(String, KeyRecord)>> {
    if let Some(found) = imported(cluster, name_or_id)? {
        return Ok(Some(found));
    }
    let named = cluster.records.get(&KEY_IDS.key(name_or_id))?;
    let id = named.unwrap_or_else(|| name_or_id.to_owned());
    Ok(cluster.records.get(&KEYS.key(&id))?.map(|key| (id, key)))
}

fn find(cluster: &ClusterState, name_or_id: &str) -> Result<(String, KeyRecord)> {
    check_count("bytes in a key's name", name_or_id.len(), KEY_ID_MAX_BYTES)?;
    look_for(cluster, name_or_id)?.ok_or_else(|| {
        ErrorKind::NotFound.because(format!("there is no key {name_or_id:?}: see `berth key list`"))
    })
}

/// A key, for the admin who is about to be told its secret.
pub struct Found {
    pub generated_id: String,
    pub info: KeyInfo,
    pub imported: Option<Imported>,
}

pub fn named(cluster: &ClusterState, caller: &Caller, name_or_id: &str) -> Result<Found> {
    caller.require_admin("read a key's secret")?;
    let (id, key) = find(cluster, name_or_id)?;
    let imported = key.imported.clone();
    Ok(Found { info: shown(cluster, id.clone(), key)?, generated_id: id, imported })
}

/// As the API shows the key with this generated id.
pub(crate) fn info(cluster: &ClusterState, id: String) -> Result<KeyInfo> {
    let key = cluster.records.referred(&KEYS.key(&id))?;
    shown(cluster, id, key)
}

fn shown(cluster: &ClusterState, id: String, key: KeyRecord) -> Result<KeyInfo> {
    let mut info = KeyInfo::default();
    info.grants = grants::shown(cluster, &key)?;
    info.own_lockers = ownership::names(cluster, &key)?;
    info.name = key.name;
    info.id = key.imported.map_or(id, |imported| imported.id);
    info.created_unix_ms = key.created_unix_ms;
    info.expires_unix_ms = key.expires.map(|deadline| deadline.unix_ms);
    info.last_used_unix_ms = key.last_used_unix_ms;
    info.identities = key.identities.unwrap_or_default();
    info.allowance = key.allowance.unwrap_or_default();
    Ok(info)
}
