//! A disk's record, and the orders that tell it to free pieces.

use std::ops::Range;

use berth_protocol::heartbeat::{DiskEntry, Measure};
use berth_slots::Speed;
use berth_types::id::{ClusterTime, DiskId};
use berth_types::locker::Tier;
use berth_types::reservation::DiskSpeed;
use minicbor::{Decode, Encode};

#[derive(Clone, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Disk {
    #[n(0)] pub entry: StoredDiskEntry,
    /// Its slots can be booked. Only a command of the leader changes this, never the disk's data.
    #[n(1)] pub in_service: bool,
    /// The speed of its whole device and host, as this disk or another on the device measured it.
    #[n(2)] pub measure: Option<StoredMeasure>,
    /// The admin has asked for a new measurement.
    #[n(3)] pub remeasure: bool,
    /// How much of its measured speed it reaches under load.
    #[n(4)] pub speed_percent: u8,
    /// The speed that requests are costed at: what the admin set, or else the disk's share of
    /// `measure`, scaled by `speed_percent`.
    #[n(5)] pub speed: Option<StoredSpeed>,
    #[n(6)] pub state: DiskState,
    /// When it last went out of service.
    #[n(7)] pub down_since: ClusterTime,
    /// What its whole device goes on writing, from version 2.
    #[n(8)] pub sustained: Option<Sustained>,
    /// Its share of that in bytes a second, unless the admin has set its speed.
    #[n(9)] pub sustained_share: Option<u64>,
}

/// The rate of large writes that a device keeps up, once any cache or burst allowance is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct Sustained {
    #[n(0)] pub bytes_per_s: u64,
    /// It was seen under load. Otherwise it is a guess from the device's measurement.
    #[n(1)] pub is_learned: bool,
}

impl Disk {
    /// The speed that reservations count on.
    pub fn bookable_speed(&self) -> Option<StoredSpeed> {
        let speed = self.speed?;
        let sustained = self.sustained_share.unwrap_or(u64::MAX);
        Some(StoredSpeed { write_bytes_per_s: speed.write_bytes_per_s.min(sustained), ..speed })
    }

    pub fn needs_measuring(&self) -> bool {
        self.entry.set_speed.is_none() && (self.measure.is_none() || self.remeasure)
    }

    /// Whether another disk has taken its place on its node.
    pub fn is_replaced(&self) -> bool {
        self.entry.host.is_empty()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[rustfmt::skip]
pub enum DiskState {
    #[n(0)] Serving,
    /// It joined a cluster that had data, and repair is moving its share to it.
    #[n(1)] Filling,
    /// Repair is moving its pieces away.
    #[n(2)] Draining,
    /// It gets no more orders, and is shown nowhere.
    #[n(3)] Forgotten,
    /// It was forgotten, and came back. What it holds is unknown, so it is only ever read from.
    #[n(4)] Returned,
}

impl DiskState {
    pub fn takes_pieces(self) -> bool {
        matches!(self, Self::Serving | Self::Filling)
    }
}

/// What a disk's node says of it. [`DiskEntry`] describes the fields.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct StoredDiskEntry {
    #[n(0)] pub id: DiskId,
    #[n(1)] pub node: String,
    #[n(2)] pub zone: Option<String>,
    #[n(3)] pub address: String,
    #[n(4)] pub path: String,
    #[n(5)] pub tier: Tier,
    #[n(6)] pub capacity_bytes: u64,
    #[n(7)] pub host: String,
    #[n(8)] pub device: String,
    #[n(9)] pub set_speed: Option<StoredSpeed>,
}

impl From<DiskEntry> for StoredDiskEntry {
    fn from(entry: DiskEntry) -> Self {
        Self {
            id: entry.id,
            node: entry.node,
            zone: entry.zone,
            address: entry.address,
            path: entry.path,
            tier: entry.tier,
            capacity_bytes: entry.capacity_bytes,
            host: entry.host,
            device: entry.device,
            set_speed: entry.set_speed.map(Into::into),
        }
    }
}

impl From<StoredDiskEntry> for DiskEntry {
    fn from(stored: StoredDiskEntry) -> Self {
        Self {
            id: stored.id,
            node: stored.node,
            zone: stored.zone,
            address: stored.address,
            path: stored.path,
            tier: stored.tier,
            capacity_bytes: stored.capacity_bytes,
            host: stored.host,
            device: stored.device,
            set_speed: stored.set_speed.map(Into::into),
        }
    }
}

/// What a disk reached when it had its device and its host to itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct StoredMeasure {
    #[n(0)] pub device: StoredSpeed,
    #[n(1)] pub host: StoredSpeed,
}

impl From<Measure> for StoredMeasure {
    fn from(measure: Measure) -> Self {
        Self { device: measure.device.into(), host: measure.host.into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct StoredSpeed {
    #[n(0)] pub read_bytes_per_s: u64,
    #[n(1)] pub write_bytes_per_s: u64,
    #[n(2)] pub reads_per_s: u64,
    #[n(3)] pub writes_per_s: u64,
}

impl From<DiskSpeed> for StoredSpeed {
    fn from(speed: DiskSpeed) -> Self {
        Self {
            read_bytes_per_s: speed.read_bytes_per_s,
            write_bytes_per_s: speed.write_bytes_per_s,
            reads_per_s: speed.reads_per_s,
            writes_per_s: speed.writes_per_s,
        }
    }
}

impl From<StoredSpeed> for DiskSpeed {
    fn from(stored: StoredSpeed) -> Self {
        let mut speed = Self::default();
        speed.read_bytes_per_s = stored.read_bytes_per_s;
        speed.write_bytes_per_s = stored.write_bytes_per_s;
        speed.reads_per_s = stored.reads_per_s;
        speed.writes_per_s = stored.writes_per_s;
        speed
    }
}

impl From<StoredSpeed> for Speed {
    fn from(stored: StoredSpeed) -> Self {
        DiskSpeed::from(stored).into()
    }
}

impl From<Speed> for StoredSpeed {
    fn from(speed: Speed) -> Self {
        DiskSpeed::from(speed).into()
    }
}

/// An order that a disk free pieces. It is kept until the disk reports it done.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct StoredFreeOrder {
    /// When the first of the jobs behind it fell due.
    #[n(0)] pub due: ClusterTime,
    #[n(1)] pub pieces: Vec<Range<u64>>,
}
