//! What opens a locker to others, and what narrows a temporary key.

use std::collections::BTreeMap;

use berth_policy::Policy;
use berth_protocol::metadata::Origin;
use berth_types::access::{Acl, PublicAccessBlock};
use berth_types::id::LockerId;
use minicbor::{Decode, Encode};

use super::KeyRecord;
use super::Principal;

/// All that a decision needs to know of a locker. Most lockers have no such record.
#[derive(Clone, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct LockerAccess {
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub policy: Policy,
    /// A copy of its setting.
    #[n(2)] pub is_public: bool,
    /// Opens its listing.
    #[n(3)] pub acl: Option<Acl>,
    #[n(4)] pub block: Option<PublicAccessBlock>,
    /// Some object has been given an ACL. Until then, a decision skips the lookup.
    #[n(5)] pub has_object_acls: bool,
    /// When each key that the policy names was created, in milliseconds since 1970.
    #[n(6)] pub named_keys: BTreeMap<String, u64>,
}

impl LockerAccess {
    /// Whether the policy names a key that had the name of `key` before it.
    pub fn names_an_earlier(&self, key: &KeyRecord) -> bool {
        self.named_keys.get(&key.name).is_some_and(|created| *created != key.created_unix_ms)
    }
}

/// What a temporary key's token says beside its principal.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Narrowing {
    /// The name that its holder chose, for the audit log.
    #[n(0)] pub session: String,
    /// The web identity that it was issued to. It ends once its parent no longer trusts that.
    #[n(1)] pub identity: Option<String>,
    /// It may do only what this allows too.
    #[n(2)] pub policy: Option<Policy>,
}

/// Who makes a request, and from where.
#[derive(Clone, Copy)]
pub struct Requester<'a> {
    pub principal: &'a Principal,
    /// A condition on an origin that is not known counts as one that may hold.
    pub origin: Option<&'a Origin>,
    /// Only a temporary key has one.
    pub narrowing: Option<&'a Narrowing>,
}
