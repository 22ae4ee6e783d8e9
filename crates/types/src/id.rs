//! The numbers that name things.

use std::fmt;

use minicbor::{Decode, Encode};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident;)+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
        #[cbor(transparent)]
        pub struct $name(#[n(0)] pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }
    )+};
}

ids! {
    /// A disk. Random, and written in its superblock.
    DiskId;
    /// A locker. Never reused, though its name may be.
    LockerId;
    /// A piece. Never reused.
    PieceId;
    /// A write lease: the first of its piece ids.
    LeaseId;
    /// A client's session, which owns its leases, drafts and remembered answers.
    SessionId;
    /// A list or map. Never reused, though its name may be.
    CollectionId;
    /// An extent map: a draft's until the draft is committed, and then an object's.
    ExtentMapId;
    /// The functions that a write goes through: a hash of them, under which a locker stores them
    /// once.
    ChainId;
    /// The key that a locker's pieces are encrypted under. Random, and shared with its clones.
    DataKeyId;
    /// A master key, under which data keys are stored: a fingerprint of it.
    MasterKeyId;
}

impl MasterKeyId {
    /// The master key that follows from the cluster's secret.
    pub const CLUSTER_SECRET: Self = Self(0);
}

impl ChainId {
    /// No function at all.
    pub const NONE: Self = Self(0);
}

impl LockerId {
    /// Stands for the cluster's own work where disk time is shared out. No locker has it.
    pub const BACKGROUND: Self = Self(0);
    /// Stands there for all reads that are allowed only because something is public.
    pub const PUBLIC: Self = Self(1 << 62);
}

/// A cluster. Random, chosen when it is founded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct ClusterId(#[n(0)] u64, #[n(1)] u64);

impl From<u128> for ClusterId {
    fn from(id: u128) -> Self {
        Self((id >> 64) as u64, id as u64)
    }
}

impl From<ClusterId> for u128 {
    fn from(id: ClusterId) -> Self {
        u128::from(id.0) << 64 | u128::from(id.1)
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from(*self))
    }
}

/// Milliseconds on the clock that the leader advances through Raft. No wall clock moves it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub struct ClusterTime(#[n(0)] pub u64);

impl ClusterTime {
    /// The time `ms` milliseconds later.
    pub fn plus_ms(self, ms: u64) -> Self {
        Self(self.0.saturating_add(ms))
    }
}

impl LockerId {
    /// The id under which the parts of its unfinished uploads are kept, as objects that no listing
    /// shows. No locker has this id.
    pub fn parts_namespace(self) -> Self {
        Self(self.0 - 1)
    }

    /// The id under which its public reads are held to its rate limit. They are counted apart from
    /// its keys' requests, so that they cannot use up what those have reserved.
    pub fn of_public_reads(self) -> Self {
        Self(self.0 | Self::PUBLIC.0)
    }

    /// The locker whose rate limit this id draws on.
    pub fn without_public_mark(self) -> Self {
        Self(self.0 & !Self::PUBLIC.0)
    }
}
