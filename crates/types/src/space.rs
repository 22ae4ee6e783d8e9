//! How much lockers can still write.

use minicbor::{Decode, Encode};

use crate::erasure::Erasure;
use crate::locker::Tier;

/// Space is low once less than this part of its capacity is usable.
pub const SPACE_LOW_PERCENT: u64 = 20;

/// The room that the lockers with one number of replicas or one scheme, and one tier, share.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[non_exhaustive]
pub struct Space {
    /// Their replicas.
    #[n(0)]
    pub replicas: u8,
    /// Their tier, if they are held to one.
    #[n(1)]
    pub tier: Option<Tier>,
    /// How many lockers have these settings.
    #[n(2)]
    pub lockers: u64,
    /// The nodes with a disk of that tier that is up, and not draining.
    #[n(3)]
    pub nodes: u64,
    /// The bytes that can still be written there, before replication.
    #[n(4)]
    pub usable_bytes: u64,
    /// What would be usable if those disks were empty.
    #[n(5)]
    pub capacity_bytes: u64,
    /// Their scheme, if they are coded. The figures are then for large objects.
    #[n(6)]
    pub erasure: Option<Erasure>,
    /// True while too few disks are up for that scheme. The figures are then for replicas, which
    /// those lockers write meanwhile.
    #[n(7)]
    pub writes_replicas: Option<bool>,
}

impl Space {
    /// The nodes without which no write succeeds: a majority of the replicas.
    pub fn nodes_needed(&self) -> u64 {
        u64::from(self.replicas) / 2 + 1
    }
}
