//! What an osd-node and the leader tell each other twice a second.

use std::ops::Range;
use std::time::Duration;

use berth_types::checkup::Vitals;
use berth_types::function::Step;
use berth_types::id::{ClusterId, ClusterTime, DiskId, LockerId, PieceId};
use berth_types::locker::Tier;
use berth_types::reservation::DiskSpeed;
use berth_types::version::Software;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use crate::overhead::{LeaseWrites, WriteRoom};

/// How often a node reports.
pub const INTERVAL: Duration = Duration::from_millis(500);
/// A write capability and a session last this many times as long as a read capability.
pub const WRITE_LIFE_FACTOR: u64 = 4;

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
    /// Names its machine's running kernel. Disks with one host share its processors.
    #[n(7)]
    pub host: String,
    /// Names its device on that host. Disks with one device share its speed.
    #[n(8)]
    pub device: String,
    /// Its own speed, if the admin has set it.
    #[n(9)]
    pub set_speed: Option<DiskSpeed>,
}

/// What a disk found when it had its device and its host to itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Measure {
    /// The speed of the device, through the engine.
    #[n(0)]
    pub device: DiskSpeed,
    /// The speed of the node's threads, sending to themselves.
    #[n(1)]
    pub host: DiskSpeed,
}

/// A locker's use of a disk since the last report.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Usage {
    /// The bytes that its clients read or wrote here. Forwarded copies are left out.
    #[n(0)]
    pub bytes: u64,
    /// The disk time that it got, in seconds.
    #[n(1)]
    pub served: f64,
    /// The seconds in which it had a request on this disk, or waiting for it.
    #[n(2)]
    pub present: f64,
    /// How many requests it ran.
    #[n(3)]
    pub requests: u64,
    /// The seconds that those waited for credit and for their turn.
    #[n(4)]
    pub waited: f64,
}

/// A device's response times since the last report.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Observed {
    /// How many reports the node has made of it before, since the node started.
    #[n(0)]
    pub number: u64,
    /// The time that its requests took, as a multiple of what they should take at its speed. A
    /// device that was idle has none.
    #[n(1)]
    pub slowdown: Option<f64>,
}

/// A disk's large writes since the last report.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct LargeWrites {
    /// The bytes of those that succeeded.
    #[n(0)]
    pub bytes: u64,
    /// Their cost, in seconds of the disk's time.
    #[n(1)]
    pub cost: f64,
    /// The seconds in which the device had enough of them to keep it full.
    #[n(2)]
    pub full_seconds: f64,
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
    /// The load over its lockers' windows: requests a second, the sum of their sizes, and the sum
    /// of the sizes' squares. A size is in seconds of the disk's time.
    #[n(4)]
    pub sums: [f64; 3],
    /// The seconds since the last report.
    #[n(5)]
    pub seconds: f64,
    /// The lockers that used it since the last report.
    #[n(6)]
    pub usage: Vec<(LockerId, Usage)>,
    /// No order that fell due before this will free anything here again.
    #[n(7)]
    pub settled: ClusterTime,
    /// How its device has kept up. A node of version 1 does not say.
    #[n(8)]
    pub observed: Option<Observed>,
    /// What shows the rate that its device sustains. A node of version 1 does not say.
    #[n(9)]
    pub large_writes: Option<LargeWrites>,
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
    /// What it has just measured, as it was told to.
    #[n(4)]
    pub measure: Option<Measure>,
    /// The part of its measured speed that it has under load, in percent.
    #[n(5)]
    pub speed_percent: u8,
    /// What monitor functions have made of its statistics since the last answer.
    #[n(6)]
    pub monitored: Vec<Monitored>,
}

/// A monitor function's name, and its output or why there is none.
pub type Monitored = (String, berth_types::Result<ByteVec>);

/// A node's report.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Heartbeat {
    /// The cluster that its disks belong to.
    #[n(0)]
    pub cluster: ClusterId,
    /// Its disks.
    #[n(1)]
    pub disks: Vec<DiskReport>,
    /// What it runs. A node of version 1 does not say.
    #[n(2)]
    pub software: Option<Software>,
    /// What clients have lately written under the leases of lockers with an overhead allowance.
    #[n(3)]
    pub lease_writes: Option<Vec<LeaseWrites>>,
    /// Its clock and certificates. A node of version 1 does not say.
    #[n(4)]
    pub vitals: Option<Vitals>,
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
pub struct CapabilityRules {
    /// The cluster's time.
    #[n(0)]
    pub now: ClusterTime,
    /// Capabilities signed with an older key are void.
    #[n(1)]
    pub min_key_epoch: u64,
    /// The revocation tags that were raised so lately that a capability with a lower one may not
    /// have expired yet.
    #[n(2)]
    pub tags: Vec<(LockerId, u64)>,
    /// How long a read capability lasts.
    #[n(3)]
    pub read_ms: u64,
}

/// The settings of a locker that disks act on. Only lockers that differ from the default are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct LockerLimits {
    /// The cap on its bytes a second.
    #[n(0)]
    pub limit: Option<u64>,
    /// The length of its load windows.
    #[n(1)]
    pub window_ms: u64,
}

impl Default for LockerLimits {
    fn default() -> Self {
        Self { limit: None, window_ms: 60_000 }
    }
}

/// How a disk is to share out its time.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DiskSchedule {
    /// The disk.
    #[n(0)]
    pub disk: DiskId,
    /// Its part of its device's speed, once that is known.
    #[n(1)]
    pub speed: Option<DiskSpeed>,
    /// The owners of its slots, with microseconds of each second.
    #[n(2)]
    pub shares: Vec<(LockerId, u32)>,
    /// Whether it is to measure itself. The leader asks one disk of a host at a time.
    #[n(3)]
    pub measure: bool,
    /// Every order that fell due before this has been reported done.
    #[n(4)]
    pub settled: ClusterTime,
    /// Whether it is to make requests of its own to be timed by, as it is slow or may be.
    #[cbor(n(5), default)]
    pub probe: bool,
}

/// The leader's answer.
#[derive(Clone, Debug, Encode, Decode)]
pub struct HeartbeatResponse {
    /// The cluster that it leads.
    #[n(0)]
    pub cluster: ClusterId,
    /// How to check capabilities.
    #[n(1)]
    pub capability_rules: CapabilityRules,
    /// What to drop. An order is repeated until it is reported done.
    #[n(2)]
    pub orders: Vec<FreeOrder>,
    /// A schedule for each disk.
    #[n(3)]
    pub schedules: Vec<DiskSchedule>,
    /// The lockers' rate limits and load windows.
    #[n(4)]
    pub locker_limits: Vec<(LockerId, LockerLimits)>,
    /// The monitor functions, and how often each runs.
    #[n(5)]
    pub monitors: Vec<(Step, Duration)>,
    /// The response to [`Heartbeat::lease_writes`].
    #[n(6)]
    pub write_room: Option<WriteRoom>,
    /// The cluster's slow disks, which a write with a majority goes on without.
    #[cbor(n(7), default)]
    pub slow_disks: Vec<DiskId>,
}
