//! Tenants, among whom the servers share whatever they have too little of.

use std::hash::{DefaultHasher, Hasher};

use minicbor::{Decode, Encode};

use crate::id::LockerId;

/// A locker's owner, or else the locker itself. It is never stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct TenantId(#[n(0)] u64);

/// Marks an id that is the hash of a name. No locker's id has this bit.
const NAMED: u64 = 1 << 63;

impl TenantId {
    /// All callers that have not proved who they are.
    pub const STRANGERS: Self = Self(u64::MAX);
    /// The servers and the admin, whose own work waits behind no tenant's.
    pub const CLUSTER: Self = Self(u64::MAX - 1);
    /// All anonymous callers.
    pub const ANONYMOUS: Self = Self(u64::MAX - 2);

    /// The tenant of the lockers whose owners start with this name.
    pub fn of_owner(name: &str) -> Self {
        Self::of_name(b'o', name)
    }

    /// The tenant of a locker that has no owner.
    pub fn of_locker(locker: LockerId) -> Self {
        Self(locker.0 & !NAMED)
    }

    /// The tenant of a key whose grants name no locker.
    pub fn of_key(id: &str) -> Self {
        Self::of_name(b'k', id)
    }

    fn of_name(kind: u8, name: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        hasher.write_u8(kind);
        hasher.write(name.as_bytes());
        Self(NAMED | hasher.finish() >> 2)
    }
}

/// Requests that may wait behind each other on one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lane {
    /// Whose requests they are.
    pub tenant: TenantId,
    /// Tells the tenant's lanes apart.
    pub number: u64,
}

impl Lane {
    /// The lane of a caller that needs only one.
    pub const MAIN: Self = Self::numbered(0);
    /// The lane of long messages, beside [`MAIN`](Self::MAIN).
    pub const BULK: Self = Self::numbered(1);

    /// A lane for the caller's own requests.
    pub const fn numbered(number: u64) -> Self {
        Self { tenant: TenantId::CLUSTER, number }
    }
}

/// What a locker has reserved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Floor {
    /// Bytes a second.
    #[n(0)]
    pub bytes_per_s: u64,
    /// Small requests a second.
    #[n(1)]
    pub iops: u64,
}

impl Floor {
    /// The floor of a locker with no reservation.
    pub const NONE: Self = Self { bytes_per_s: 0, iops: 0 };
}

/// Whose share of a server a request uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Payer {
    /// Servers are shared by this first.
    #[n(0)]
    pub tenant: TenantId,
    /// A tenant's share is divided by this. Some requests, such as a session's, are in no locker.
    #[n(1)]
    pub locker: Option<LockerId>,
    /// Up to this rate, the locker's requests go first.
    #[n(2)]
    pub floor: Floor,
}

impl Payer {
    /// Pays for callers that have not proved who they are.
    pub const STRANGERS: Self = Self::tenant(TenantId::STRANGERS);
    /// Pays for the servers' and the admin's own work.
    pub const CLUSTER: Self = Self::tenant(TenantId::CLUSTER);

    /// Pays for all anonymous requests, whichever locker they are in.
    pub const ANONYMOUS: Self = Self::tenant(TenantId::ANONYMOUS);

    /// Pays for a tenant's requests that are in none of its lockers.
    pub const fn tenant(tenant: TenantId) -> Self {
        Self { tenant, locker: None, floor: Floor::NONE }
    }
}
