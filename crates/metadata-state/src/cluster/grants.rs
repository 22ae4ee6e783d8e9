//! A key's grants, between the API's form and the record's.

use berth_types::Result;
use berth_types::error::require;
use berth_types::key::Grant;
use berth_types::limits::{GRANTS_MAX, KEY_PREFIXES_MAX_BYTES, NAME_MAX_BYTES, check_count};

use super::access::{ANY_GRANT, Caller};
use super::{ClusterState, access};
use crate::keyspace::LOCKER_NAMES;
use crate::record::{KeyRecord, PrefixGrant};

/// Gives `key` these grants, in place of those that it has.
pub(super) fn set(cluster: &ClusterState, key: &mut KeyRecord, grants: Vec<Grant>) -> Result<()> {
    check_count("grants", grants.len(), GRANTS_MAX)?;
    let existing = |name: &str| access::authorize_locker(cluster, &Caller::Admin, name, ANY_GRANT);
    let mut of_lockers = Vec::new();
    let mut of_prefixes = Vec::new();
    for grant in grants {
        let permissions = grant.permissions;
        require(!permissions.is_empty(), || "a grant needs a permission".into())?;
        // Version 1 takes all of the text for a locker's name, and so refuses one with a prefix.
        let (name, prefix) = match cluster.globals.has_key_settings() {
            true => (grant.locker_name(), grant.prefix()),
            false => (grant.locker.as_deref(), ""),
        };
        match name.map(existing).transpose()? {
            Some(locker) if !prefix.is_empty() => {
                check_count("bytes in a prefix", prefix.len(), NAME_MAX_BYTES)?;
                require(!locker.holds_functions(), || {
                    format!("locker {} is granted whole, or not at all", locker.name)
                })?;
                of_prefixes.push(PrefixGrant {
                    locker: locker.id,
                    prefix: prefix.into(),
                    permissions,
                });
            }
            locker => of_lockers.push((locker.map(|locker| locker.id), permissions)),
        }
    }
    let prefixes_bytes = of_prefixes.iter().map(|grant| grant.prefix.len()).sum();
    check_count("bytes in one key's prefixes", prefixes_bytes, KEY_PREFIXES_MAX_BYTES)?;
    key.grants = of_lockers;
    key.prefix_grants = Some(of_prefixes).filter(|grants| !grants.is_empty());
    Ok(())
}

/// As the API shows the key's grants. Those in deleted lockers are left out.
pub(super) fn shown(cluster: &ClusterState, key: &KeyRecord) -> Result<Vec<Grant>> {
    let name_of = |id| cluster.records.get(&LOCKER_NAMES.key(id));
    let mut shown = Vec::new();
    for &(locker, permissions) in &key.grants {
        shown.extend(match locker {
            None => Some(Grant::every_locker(permissions)),
            Some(id) => name_of(id)?.map(|name| Grant::locker(name, permissions)),
        });
    }
    for PrefixGrant { locker, prefix, permissions } in key.prefix_grants() {
        shown.extend(name_of(*locker)?.map(|name| Grant::under(&name, prefix, *permissions)));
    }
    Ok(shown)
}
