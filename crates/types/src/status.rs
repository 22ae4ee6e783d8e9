//! The cluster as its leader sees it.

use minicbor::{Decode, Encode};

use crate::health::RepairStatus;
use crate::locker::Tier;
use crate::reservation::{DiskSpeed, SlotOwner};
use crate::space::Space;

/// The state of a cluster.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The cluster's id, in hexadecimal.
    #[n(0)]
    pub id: String,
    /// The metadata servers.
    #[n(1)]
    pub members: Vec<MemberStatus>,
    /// Every disk that has joined, and has not been forgotten.
    #[n(2)]
    pub disks: Vec<DiskStatus>,
    /// How many lockers there are.
    #[n(3)]
    pub lockers: u64,
    /// How many objects they hold.
    #[n(4)]
    pub objects: u64,
    /// The bytes in those objects, without holes and before replication.
    #[n(5)]
    pub used_bytes: u64,
    /// Whether the data is safe, and what repair has left to do.
    #[n(6)]
    pub repair: RepairStatus,
    /// Copies that were found missing or corrupt, and are not yet mended.
    #[n(7)]
    pub damaged_copies: u64,
    /// The generation of the key that signs capabilities.
    #[n(8)]
    pub capability_key_epoch: u64,
    /// The bytes a second that a new locker with the default settings could reserve now.
    #[n(9)]
    pub reservable_bytes_per_s: u64,
    /// The lockers whose reservations are not fully booked.
    #[n(10)]
    pub degraded_lockers: Vec<String>,
    /// The leader's state and another member's differ, and no majority says which is right.
    #[cbor(n(11), default)]
    pub members_disagree: bool,
    /// The leader supports a newer version than the one that is active.
    #[cbor(n(12), default)]
    pub upgrade_unfinished: bool,
    /// The small requests a second that a new locker with the default settings could reserve now.
    #[cbor(n(13), default)]
    pub reservable_iops: u64,
    /// What a locker with the default settings can still write, and then lockers with other
    /// replicas or tiers. It is empty if the leader is of version 1, or has yet to hear the disks.
    #[cbor(n(14), default)]
    pub space: Vec<Space>,
    /// Whether the admin has forbidden all public access.
    #[cbor(n(15), default)]
    pub forbids_public_access: bool,
}

/// One metadata server.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its id, in hexadecimal.
    #[n(0)]
    pub id: String,
    /// Its `host:port`.
    #[n(1)]
    pub address: String,
    /// Whether it leads.
    #[n(2)]
    pub leader: bool,
    /// Whether it votes. One that is still catching up does not.
    #[n(3)]
    pub voter: bool,
    /// Whether it answers the leader.
    #[n(4)]
    pub up: bool,
    /// Why it has stopped serving, if the members' checks have found that it cannot be trusted.
    #[n(5)]
    pub fenced: Option<String>,
    /// How much of its volume it needs, with room for its next snapshot and its log, if it says.
    #[n(6)]
    pub volume_percent: Option<u8>,
}

/// Once a member needs this much of its volume, the admin is warned.
pub const VOLUME_FILLING_PERCENT: u8 = 65;
/// Once a member needs this much of its volume, the tenants with the most records cannot add more.
pub const VOLUME_STRAINED_PERCENT: u8 = 75;
/// Once a member needs this much of its volume, no tenant can add records.
pub const VOLUME_FULL_PERCENT: u8 = 90;

/// One disk.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[non_exhaustive]
pub struct DiskStatus {
    /// Its id, in hexadecimal.
    #[n(0)]
    pub id: String,
    /// The name of its node.
    #[n(1)]
    pub node: String,
    /// Its node's zone, if it names one.
    #[n(2)]
    pub zone: Option<String>,
    /// Its node's `host:port`.
    #[n(3)]
    pub address: String,
    /// Its file or device on that node.
    #[n(4)]
    pub path: String,
    /// Its class.
    #[n(5)]
    pub tier: Option<Tier>,
    /// Whether its node reports it as working, and its speed is known.
    #[n(6)]
    pub up: bool,
    /// The bytes that it can hold.
    #[n(7)]
    pub capacity_bytes: u64,
    /// The bytes of its blocks that are in use, as last reported to this leader.
    #[n(8)]
    pub used_bytes: u64,
    /// The pieces that it holds, as last reported to this leader.
    #[n(9)]
    pub pieces: u64,
    /// Its speed, once that is known.
    #[n(10)]
    pub speed: Option<DiskSpeed>,
    /// Whether the admin set that speed. Otherwise it was measured.
    #[n(11)]
    pub speed_is_set: bool,
    /// Who owns its slots.
    #[n(12)]
    pub owners: Vec<SlotOwner>,
    /// The part of its time that requests took, over its lockers' windows.
    #[n(13)]
    pub utilisation: f64,
    /// Its mean response time by the queueing model, in seconds.
    #[n(14)]
    pub response_seconds: f64,
    /// Whether its pieces are being moved off it. It is drained when it holds none.
    #[n(15)]
    pub draining: bool,
    /// Whether it is up, and answers far more slowly than it should. Reads and new pieces avoid it.
    #[cbor(n(16), default)]
    pub slow: bool,
    /// The bytes a second of large writes that its slots are booked against, once that is known.
    #[n(17)]
    pub sustained_bytes_per_s: Option<u64>,
    /// Whether that is a guess from its measured speed. Otherwise it was set, or seen under load.
    #[cbor(n(18), default)]
    pub sustained_is_guess: bool,
}
