//! What an osd-node and the leader tell each other twice a second.

use std::ops::Range;
use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::id::{ClusterId, ClusterTime, DiskId, LockerId, PieceId};
use crate::locker::Tier;

/// How often a node reports.
pub const INTERVAL: Duration = Duration::from_millis(500);

/// What stays the same about a disk from one report to the next. The registry holds it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct DiskEntry {
    /// The disk.
    #[n(0)]
    pub id: DiskId,
    /// The name of its node. No two replicas of a piece share one.
    #[n(1)]
    pub node: String,
    /// Its node's zone.
    #[n(2)]
    pub zone: Option<String>,
    /// Its node's `host:port`.
    #[n(3)]
    pub address: String,
    /// Its file or device.
    #[n(4)]
    pub path: String,
    /// Its class.
    #[n(5)]
    pub tier: Tier,
    /// The bytes that it can hold.
    #[n(6)]
    pub capacity_bytes: u64,
}

/// How a disk is doing. Only the leader's memory holds it.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct DiskLoad {
    /// Bytes in use.
    #[n(0)]
    pub used_bytes: u64,
    /// Bytes that writes may still take.
    #[n(1)]
    pub free_bytes: u64,
    /// Pieces held.
    #[n(2)]
    pub pieces: u64,
    /// An I/O error has taken it out.
    #[n(3)]
    pub failed: bool,
}

/// One disk's part of a heartbeat.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DiskReport {
    /// What it is.
    #[n(0)]
    pub entry: DiskEntry,
    /// How it is doing.
    #[n(1)]
    pub load: DiskLoad,
    /// The [`FreeOrder`]s that it has carried out durably since the last answer.
    #[n(2)]
    pub freed: Vec<u64>,
    /// Pieces that reads found missing or corrupt since the last answer.
    #[n(3)]
    pub damaged: Vec<PieceId>,
}

/// A node's report.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Heartbeat {
    /// The cluster that its disks belong to. `None`, with no disks, asks which cluster this is.
    #[n(0)]
    pub cluster: Option<ClusterId>,
    /// Its disks.
    #[n(1)]
    pub disks: Vec<DiskReport>,
}

/// A decision, committed through Raft, that a disk drop pieces. Nothing else makes it drop one.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct FreeOrder {
    /// The disk.
    #[n(0)]
    pub disk: DiskId,
    /// Names the order in [`DiskReport::freed`].
    #[n(1)]
    pub serial: u64,
    /// Piece ids. The disk may never have held some.
    #[n(2)]
    pub pieces: Vec<Range<u64>>,
}

/// What a node needs to check capabilities on its own.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Policy {
    /// The cluster's time.
    #[n(0)]
    pub now: ClusterTime,
    /// Capabilities signed with an older key are void.
    #[n(1)]
    pub min_key_epoch: u64,
    /// The policy tags raised so lately that capabilities with a lower one may be unexpired.
    #[n(2)]
    pub tags: Vec<(LockerId, u64)>,
}

/// The leader's answer.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Directions {
    /// The cluster that it leads.
    #[n(0)]
    pub cluster: ClusterId,
    /// How to check capabilities.
    #[n(1)]
    pub policy: Policy,
    /// What to drop. An order is repeated until it is reported done.
    #[n(2)]
    pub orders: Vec<FreeOrder>,
}
