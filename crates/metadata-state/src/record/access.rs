//! Access keys, and who a command is from.

use berth_types::id::{ClusterTime, LockerId};
use berth_types::key::{LockerAllowance, Permissions};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::Deadline;

/// The holder of a key, who has proved it to the leader.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub enum Principal {
    #[n(0)] Admin,
    /// By the id that the cluster generated for the access key.
    #[n(1)] Key(#[n(0)] String),
    /// From version 2. It only reads, so it is never in the log.
    #[n(2)] Anonymous,
    /// From version 2. It is a principal of its own, so that it cannot touch its parent's sessions.
    #[n(3)] Temporary {
        /// The generated id of the key that it was made from, or `None` for the admin's.
        #[n(0)] parent: Option<String>,
        #[n(1)] id: String,
        #[n(2)] expires: Deadline,
    },
}

impl Principal {
    /// The generated id of the stored key that it is, or was made from.
    pub fn key_id(&self) -> Option<&str> {
        match self {
            Self::Key(id) => Some(id),
            Self::Temporary { parent, .. } => parent.as_deref(),
            Self::Admin | Self::Anonymous => None,
        }
    }
}

/// An access key. Its secret is derived from its id and stored nowhere, unless it was imported.
#[derive(Clone, Default, Encode, Decode)]
#[rustfmt::skip]
pub struct KeyRecord {
    #[n(0)] pub name: String,
    /// A grant names its locker by id, so that it does not cover a later locker of the same name.
    /// `None` is every locker.
    #[n(1)] pub grants: Vec<(Option<LockerId>, Permissions)>,
    #[n(2)] pub created_unix_ms: u64,
    /// This field and the rest are from version 2.
    #[n(3)] pub prefix_grants: Option<Vec<PrefixGrant>>,
    #[n(4)] pub expires: Option<Deadline>,
    #[n(5)] pub last_used_unix_ms: Option<u64>,
    #[n(6)] pub imported: Option<Imported>,
    #[n(7)] pub allowance: Option<LockerAllowance>,
    /// The lockers that it has created. Some may have been deleted since.
    #[n(8)] pub own_lockers: Option<Vec<LockerId>>,
    /// The web identities that may get a temporary key from it.
    #[n(9)] pub identities: Option<Vec<String>>,
}

/// Permissions on the objects of a locker whose names start with `prefix`.
#[derive(Clone, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct PrefixGrant {
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub prefix: String,
    #[n(2)] pub permissions: Permissions,
}

/// The id that a key's holders know it by, and its secret, sealed under the cluster's.
#[derive(Clone, Encode, Decode)]
#[rustfmt::skip]
pub struct Imported {
    #[n(0)] pub id: String,
    #[n(1)] pub sealed_secret: ByteVec,
}

impl KeyRecord {
    pub fn prefix_grants(&self) -> &[PrefixGrant] {
        self.prefix_grants.as_deref().unwrap_or_default()
    }

    pub fn own_lockers(&self) -> &[LockerId] {
        self.own_lockers.as_deref().unwrap_or_default()
    }

    pub fn owns(&self, locker: LockerId) -> bool {
        self.own_lockers().contains(&locker)
    }

    /// What it may do in whole lockers: by its grants, and as their creator.
    pub fn locker_grants(&self) -> impl Iterator<Item = (Option<LockerId>, Permissions)> {
        let as_creator = self.own_lockers().iter().map(|id| (Some(*id), Permissions::all()));
        self.grants.iter().copied().chain(as_creator)
    }

    /// Those, and what it may do under some prefix.
    pub fn all_grants(&self) -> impl Iterator<Item = (Option<LockerId>, Permissions)> {
        let in_part =
            self.prefix_grants().iter().map(|grant| (Some(grant.locker), grant.permissions));
        self.locker_grants().chain(in_part)
    }

    pub fn has_expired(&self, now: Deadline) -> bool {
        self.expires.is_some_and(|end| end.has_come_by_either_clock(now))
    }

    /// Whether it trusts the web identity `ISSUER:SUBJECT`.
    pub fn trusts(&self, identity: &str) -> bool {
        self.identities.iter().flatten().any(|trusted| match trusted.strip_suffix('*') {
            Some(start) => identity.starts_with(start),
            None => identity == trusted,
        })
    }
}

/// A locker's revocation tag that was raised lately. Disks refuse capabilities with a lower one.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct RaisedTag {
    #[n(0)] pub tag: u64,
    /// By then every capability with a lower tag has expired, so disks need not hear of it.
    #[n(1)] pub until: ClusterTime,
}
