//! The settings that open a locker to others: its policy, its ACL and its public access block.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};

use berth_policy::Policy;
use berth_protocol::metadata::change::{self, AccessEdit};
use berth_protocol::metadata::query::{self, AccessPart};
use berth_types::access::{AccessInfo, PublicAccessBlock};
use berth_types::codec::decode;
use berth_types::error::require;
use berth_types::key::Permission;
use berth_types::{ErrorKind, Result};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::access::{ANY_GRANT, Caller};
use super::{ClusterState, access, lockers, revocation};
use crate::keyspace::{KEY_IDS, KEYS, LOCKER_ACCESS, POLICY_DOCUMENTS};
use crate::record::{KeyRecord, Locker, LockerAccess};

/// Each request in a locker needs its policy, which takes longer to decode than to apply. The
/// records are found by their own bytes, so none is ever out of date.
static DECODED: LazyLock<Cache<Vec<u8>, Arc<LockerAccess>, ByLength>> =
    LazyLock::new(|| Cache::with_weighter(1024, DECODED_MAX_BYTES, ByLength));
const DECODED_MAX_BYTES: u64 = 2 << 20;

#[derive(Clone)]
struct ByLength;

impl Weighter<Vec<u8>, Arc<LockerAccess>> for ByLength {
    fn weight(&self, encoded: &Vec<u8>, _: &Arc<LockerAccess>) -> u64 {
        (encoded.len() + size_of::<LockerAccess>()) as u64
    }
}

/// The record of the locker with this name, if it has one.
pub fn find(cluster: &ClusterState, name: &str) -> Result<Option<Arc<LockerAccess>>> {
    if cluster.globals.has_locker_access.is_none() {
        return Ok(None);
    }
    let Some(encoded) = cluster.records.get_encoded(&LOCKER_ACCESS.key(name))? else {
        return Ok(None);
    };
    if let Some(known) = DECODED.get(&encoded) {
        return Ok(Some(known));
    }
    let access = Arc::new(decode::<LockerAccess>(&encoded)?);
    DECODED.insert(encoded, access.clone());
    Ok(Some(access))
}

fn empty(locker: &Locker) -> LockerAccess {
    LockerAccess { locker: locker.id, ..LockerAccess::default() }
}

fn load(cluster: &ClusterState, locker: &Locker) -> Result<LockerAccess> {
    Ok(find(cluster, &locker.name)?.map_or_else(|| empty(locker), Arc::unwrap_or_clone))
}

fn save(cluster: &mut ClusterState, locker: &Locker, access: &LockerAccess) {
    if *access == empty(locker) {
        cluster.records.delete(LOCKER_ACCESS.key(&locker.name));
    } else {
        cluster.records.put(LOCKER_ACCESS.key(&locker.name), access);
        cluster.globals.has_locker_access = Some(true);
    }
}

/// Refuses to make anything public in a cluster that forbids it, or where `is_blocked`.
fn require_may_be_public(cluster: &ClusterState, locker: &Locker, is_blocked: bool) -> Result<()> {
    let name = &locker.name;
    require(!locker.holds_functions(), || format!("locker {name} cannot be public"))?;
    if cluster.globals.forbids_public_access() {
        return Err(
            ErrorKind::Denied.because("the cluster's admin has forbidden all public access")
        );
    }
    if is_blocked {
        let message =
            format!("locker {name} blocks public access: delete its public access block first");
        return Err(ErrorKind::Denied.because(message));
    }
    Ok(())
}

/// A policy can give others all that its author has, so that takes every permission.
pub fn authorize_edit(cluster: &ClusterState, caller: &Caller, name: &str) -> Result<Locker> {
    let locker = access::authorize_locker(cluster, caller, name, ANY_GRANT)?;
    if !caller.holds_all(locker.id) {
        let message = format!("this needs every permission in locker {name}");
        return Err(ErrorKind::Denied.because(message));
    }
    Ok(locker)
}

/// `policy` is what the leader has read in the request's document, if that has one.
pub(crate) fn edit(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::SetAccess { locker, edit }: change::SetAccess,
    policy: Policy,
) -> Result<()> {
    let mut locker = authorize_edit(cluster, caller, &locker)?;
    let before = load(cluster, &locker)?;
    let block = before.block.unwrap_or_default();
    let mut access = before.clone();
    match edit {
        AccessEdit::Policy(Some(document)) => {
            check_policy(cluster, &locker, &policy, block)?;
            cluster.records.put(POLICY_DOCUMENTS.key(locker.id), &document);
            access.named_keys = find_named_keys(cluster, &policy)?;
            access.policy = policy;
        }
        AccessEdit::Policy(None) => {
            cluster.records.delete(POLICY_DOCUMENTS.key(locker.id));
            access.named_keys.clear();
            access.policy = Policy::default();
        }
        AccessEdit::Acl(acl) => {
            if acl.is_some() {
                require_may_be_public(cluster, &locker, block.block_public_acls)?;
            }
            access.acl = acl;
        }
        AccessEdit::Block(block) => access.block = block,
    }
    if access != before {
        save(cluster, &locker, &access);
        revocation::void_capabilities_of(cluster, &mut locker);
        lockers::save(cluster, &locker);
    }
    Ok(())
}

fn check_policy(
    cluster: &ClusterState,
    locker: &Locker,
    policy: &Policy,
    block: PublicAccessBlock,
) -> Result<()> {
    require(!locker.holds_functions(), || format!("locker {} takes no policy", locker.name))?;
    let mut allowing = policy.with_effect(berth_policy::Effect::Allow);
    if allowing.any(|statement| statement.is_for_everyone()) {
        require_may_be_public(cluster, locker, block.block_public_policy && policy.is_public())?;
    }
    Ok(())
}

fn key_named(cluster: &ClusterState, name: &str) -> Result<Option<KeyRecord>> {
    let id = cluster.records.get(&KEY_IDS.key(name))?;
    id.map(|id| cluster.records.referred(&KEYS.key(&id))).transpose()
}

/// Refuses a name that no key has, as a Deny with a misspelt name would bind nobody.
fn find_named_keys(cluster: &ClusterState, policy: &Policy) -> Result<BTreeMap<String, u64>> {
    let find = |name: &str| {
        let key = key_named(cluster, name)?.ok_or_else(|| {
            let message =
                format!("the policy names the principal {name}, and no key has that name");
            ErrorKind::Invalid.because(message)
        })?;
        Ok((name.to_owned(), key.created_unix_ms))
    };
    BTreeSet::from_iter(policy.key_names()).into_iter().map(find).collect()
}

/// Follows a request that names the locker's setting `public`. The caller saves `locker`.
pub(super) fn set_public(
    cluster: &mut ClusterState,
    locker: &mut Locker,
    is_public: bool,
) -> Result<()> {
    if is_public {
        require_may_be_public(cluster, locker, false)?;
    }
    let before = load(cluster, locker)?;
    let block = (!is_public).then_some(PublicAccessBlock::ALL);
    let access = LockerAccess { is_public, block, ..before.clone() };
    if access != before {
        save(cluster, locker, &access);
        if !is_public {
            revocation::void_capabilities_of(cluster, locker);
        }
    }
    Ok(())
}

/// Lets an object of `locker` have an ACL, unless that is blocked.
pub(super) fn admit_object_acl(cluster: &mut ClusterState, locker: &Locker) -> Result<()> {
    let access = load(cluster, locker)?;
    require_may_be_public(cluster, locker, access.block.unwrap_or_default().block_public_acls)?;
    if !access.has_object_acls {
        save(cluster, locker, &LockerAccess { has_object_acls: true, ..access });
    }
    Ok(())
}

pub(crate) fn forbid_public(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::ForbidPublicAccess { forbid }: change::ForbidPublicAccess,
) -> Result<()> {
    caller.require_admin("forbid or allow public access")?;
    if forbid && !cluster.globals.forbids_public_access() {
        revocation::void_all_capabilities(cluster);
    }
    cluster.globals.forbids_public_access = forbid.then_some(true);
    Ok(())
}

pub fn info(cluster: &ClusterState, caller: &Caller, query: query::Access) -> Result<AccessInfo> {
    // The document names other keys, and networks.
    let wants_document = query.part == AccessPart::Policy;
    let any_of = if wants_document { &[Permission::GetAttr] } else { ANY_GRANT };
    let locker = access::authorize_locker(cluster, caller, &query.locker, any_of)?;
    let access = load(cluster, &locker)?;
    let block = access.block.unwrap_or_default();
    let by_policy =
        (access.is_public || access.policy.is_public()) && !block.restrict_public_buckets;
    let by_acl = access.acl.is_some() && !block.ignore_public_acls;
    let document = wants_document.then(|| cluster.records.get(&POLICY_DOCUMENTS.key(locker.id)));
    let mut replaced_keys = Vec::new();
    for name in access.named_keys.keys().filter(|_| wants_document) {
        if key_named(cluster, name)?.is_some_and(|key| access.names_an_earlier(&key)) {
            replaced_keys.push(name.clone());
        }
    }
    Ok(AccessInfo {
        replaced_keys,
        policy: document.transpose()?.flatten(),
        acl: access.acl,
        block: access.block,
        is_public: (by_policy || by_acl) && !cluster.globals.forbids_public_access(),
        has_policy: !access.policy.is_empty(),
    })
}
