//! Decides who may have a temporary key, and from which parent. The key itself is a signed token,
//! which the leader makes, and takes no record.

use berth_policy::ADMIN;
use berth_protocol::metadata::query::Assume;
use berth_types::error::require;
use berth_types::limits::{
    IDENTITY_MAX_BYTES, KEY_ID_MAX_BYTES, TEMPORARY_LIFE_MAX_MS, check_count,
};
use berth_types::{Error, ErrorKind, Result};

use super::access::Caller;
use super::{ClusterState, access};
use crate::keyspace::KEY_IDS;
use crate::record::{Deadline, Principal};

const SESSION_NAME_MAX_BYTES: usize = 64;
const LIFE_MIN_MS: u64 = 1000;

/// What a temporary key is made from.
pub struct Terms {
    /// The parent's generated id, or `None` for the admin's key.
    pub parent: Option<String>,
    pub parent_name: String,
    pub expires: Deadline,
}

pub fn authorize(cluster: &ClusterState, principal: &Principal, request: &Assume) -> Result<Terms> {
    let caller = access::identify(cluster, principal)?;
    // One that could make another would never have to end.
    if matches!(principal, Principal::Anonymous | Principal::Temporary { .. }) {
        return Err(ErrorKind::Denied.because("a temporary key is made only from a lasting one"));
    }
    check(request)?;
    let parent = match &request.parent {
        None if request.identity.is_none() => principal.clone(),
        Some(name) if request.identity.is_none() && name == caller.name() => principal.clone(),
        name => other_parent(cluster, &caller, name.as_deref().unwrap_or_default(), request)?,
    };
    let parent_caller = access::identify(cluster, &parent).map_err(|_| not_trusted(request))?;
    if let Some(identity) = &request.identity
        && !parent_caller.key().is_some_and(|key| key.trusts(identity))
    {
        return Err(not_trusted(request));
    }
    let now = cluster.both_clocks();
    let own_end_ms =
        parent_caller.key().and_then(|key| key.expires).map_or(u64::MAX, |end| end.unix_ms);
    Ok(Terms {
        parent: parent.key_id().map(Into::into),
        parent_name: parent_caller.name().into(),
        expires: Deadline {
            unix_ms: own_end_ms.min(now.unix_ms + request.life_ms),
            cluster_time: now.cluster_time.plus_ms(request.life_ms),
        },
    })
}

fn check(Assume { session, life_ms, parent, identity, .. }: &Assume) -> Result<()> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_+=,.@-".contains(&byte);
    require(
        (1..=SESSION_NAME_MAX_BYTES).contains(&session.len()) && session.bytes().all(is_plain),
        || {
            format!(
                "a session's name has 1 to {SESSION_NAME_MAX_BYTES} letters, digits and any of _+=,.@-"
            )
        },
    )?;
    require((LIFE_MIN_MS..=TEMPORARY_LIFE_MAX_MS).contains(life_ms), || {
        "a temporary key lasts from a second to 12 hours".into()
    })?;
    check_count("bytes in a key's name", parent.as_ref().map_or(0, String::len), KEY_ID_MAX_BYTES)?;
    check_count(
        "bytes in an identity",
        identity.as_ref().map_or(0, String::len),
        IDENTITY_MAX_BYTES,
    )
}

fn other_parent(
    cluster: &ClusterState,
    caller: &Caller,
    name: &str,
    request: &Assume,
) -> Result<Principal> {
    if caller.name() != ADMIN {
        let own = caller.name();
        return Err(ErrorKind::Denied.because(format!(
            "a key can assume only its own role, which is arn:aws:iam::000000000000:role/{own}"
        )));
    }
    cluster.records.get(&KEY_IDS.key(name))?.map(Principal::Key).ok_or_else(|| not_trusted(request))
}

/// One error for a key that does not exist, one that has expired and one that trusts others.
fn not_trusted(request: &Assume) -> Error {
    let name = request.parent.as_deref().unwrap_or_default();
    let which = request.identity.as_ref().map(|identity| format!(" that trusts {identity:?}"));
    ErrorKind::Denied
        .because(format!("there is no valid key {name:?}{}", which.unwrap_or_default()))
}
