//! What a caller is told of a locker.

use std::fmt::Debug;

use minicbor::{Decode, Encode};

use crate::erasure::Erasure;
use crate::reservation::{Reservation, show_floor};

use super::Tier;
use crate::history::{HistoryUsage, Versioning};
use crate::lock::ObjectLock;
use crate::snapshot::{LockerTask, SnapshotSchedule};

/// A locker's settings and usage.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct LockerInfo {
    /// Its name.
    #[n(0)]
    pub name: String,
    /// How many nodes hold each piece that is not coded.
    #[n(1)]
    pub replicas: u8,
    /// The size that objects are cut to.
    #[n(2)]
    pub stripe_bytes: u32,
    /// The class of disk that it uses, if it names one.
    #[n(3)]
    pub tier: Option<Tier>,
    /// The cap on `used_bytes`, if it has one.
    #[n(4)]
    pub quota_bytes: Option<u64>,
    /// How many objects it holds.
    #[n(5)]
    pub objects: u64,
    /// The bytes in those objects and in its `history`, without holes and before replication.
    #[n(6)]
    pub used_bytes: u64,
    /// How many lists it holds.
    #[n(7)]
    pub lists: u64,
    /// How many maps it holds.
    #[n(8)]
    pub maps: u64,
    /// When it was created, in milliseconds since 1970.
    #[n(9)]
    pub created_unix_ms: u64,
    /// The floor that it asked for, if any.
    #[n(10)]
    pub reservation: Option<Reservation>,
    /// The bytes a second that its slots are booked for. Less than it asked for only when degraded.
    #[n(11)]
    pub reserved_bytes_per_s: u64,
    /// Why its reservation is not fully booked, if it is not.
    #[n(12)]
    pub degraded: Option<String>,
    /// The cap on its bytes a second, if it has one.
    #[n(13)]
    pub limit_bytes_per_s: Option<u64>,
    /// The length of its load windows, in milliseconds.
    #[n(14)]
    pub window_ms: u64,
    /// The bytes a second that its clients read and wrote in the last few seconds.
    #[n(15)]
    pub delivered_bytes_per_s: u64,
    /// The seconds in which it had demand and missed its reservation, as this leader has counted.
    #[n(16)]
    pub missed_seconds: u64,
    /// Whose it is, as `TENANT/NAME`.
    #[n(17)]
    pub owner: Option<String>,
    /// The small requests a second that it asked for, if any.
    #[n(18)]
    pub iops: Option<u64>,
    /// How many of those are booked, if it asked for any. Fewer only when degraded.
    #[n(19)]
    pub reserved_iops: Option<u64>,
    /// The cap on `objects`, if it has one.
    #[n(20)]
    pub max_objects: Option<u64>,
    /// All that it makes the cluster hold beside `used_bytes`, before replication. A cluster of
    /// version 1 keeps no count.
    #[n(21)]
    pub overhead_bytes: Option<u64>,
    /// The cap on `overhead_bytes` that is in force, if any.
    #[n(22)]
    pub overhead_allowance_bytes: Option<u64>,
    /// The allowance that was set for it. Without one, the allowance follows from its quota.
    #[n(23)]
    pub max_overhead_bytes: Option<u64>,
    /// Whether its bursts met their deadline, if it has one. Only a query gives this.
    #[n(24)]
    pub bursts: Option<crate::burst::Bursts>,
    /// Whether it keeps old versions, unless that has never been turned on.
    #[n(25)]
    pub versioning: Option<Versioning>,
    /// Set if its versions can be locked.
    #[n(26)]
    pub object_lock: Option<ObjectLock>,
    /// When it takes snapshots by itself, if it does.
    #[n(27)]
    pub snapshot_schedule: Option<SnapshotSchedule>,
    /// What its old versions and snapshots hold, if it has any.
    #[n(28)]
    pub history: Option<HistoryUsage>,
    /// What it is busy with, if its contents cannot be used yet.
    #[n(29)]
    pub task: Option<LockerTask>,
    /// How many lifecycle rules it has, if any.
    #[n(30)]
    pub lifecycle_rules: Option<u32>,
    /// True if it has been made [public](super::LockerOptions::public). A policy can open it too.
    #[n(31)]
    pub public: Option<bool>,
    /// True if all that is written to it is encrypted.
    #[n(32)]
    pub encrypt: Option<bool>,
    /// True if the audit log has its reads.
    #[n(33)]
    pub audit_reads: Option<bool>,
    /// The scheme of its large pieces, if they are coded.
    #[n(34)]
    pub erasure: Option<Erasure>,
    /// The scheme of the objects that a transition has moved, if they have one of their own.
    #[n(35)]
    pub cold_erasure: Option<Erasure>,
    /// What `used_bytes` take on the disks, with replicas, parity and padding, if they share
    /// nothing. After deletes it is an estimate, for up to an hour. Only a query gives this, once
    /// the leader has looked through the records.
    #[n(36)]
    pub raw_bytes: Option<u64>,
    /// The bytes that are yet to follow a change of scheme. Only a query gives this, and not while
    /// the leader is counting them after a change.
    #[n(37)]
    pub converting_bytes: Option<u64>,
}

impl LockerInfo {
    /// What is booked for it, for people to read, if it asked for a bandwidth or for iops.
    #[doc(hidden)]
    pub fn show_reserved(&self) -> Option<String> {
        let bytes_per_s = self.reservation.map(|_| self.reserved_bytes_per_s);
        bytes_per_s.or(self.reserved_iops).map(|_| show_floor(bytes_per_s, self.reserved_iops))
    }
    /// The first part of its owner.
    #[doc(hidden)]
    pub fn tenant(&self) -> Option<&str> {
        self.owner.as_ref()?.split('/').next()
    }
}
