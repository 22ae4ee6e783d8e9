//! The settings that a caller gives a locker.

use std::fmt::Debug;
use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::erasure::Erasure;
use crate::reservation::Reservation;

use super::Tier;
use crate::history::Versioning;
use crate::lock::DefaultRetention;
use crate::snapshot::SnapshotSchedule;

/// A new value for a setting that may have none. A bare `Option<Option<T>>` would not survive CBOR.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(super) struct Assign<T>(#[n(0)] pub Option<T>);

/// Settings for a locker. Those left out get the default when a locker is created, and keep their
/// value when it is updated. Stored pieces are copied, coded or moved to match new replicas, a new
/// scheme or a new tier, and keep their stripe size.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct LockerOptions {
    #[n(0)]
    pub(super) replicas: Option<u8>,
    #[n(1)]
    pub(super) stripe_bytes: Option<u64>,
    #[n(2)]
    pub(super) tier: Option<Assign<Tier>>,
    #[n(3)]
    pub(super) quota_bytes: Option<Assign<u64>>,
    #[n(4)]
    pub(super) reservation: Option<Assign<Reservation>>,
    #[n(5)]
    pub(super) limit_bytes_per_s: Option<Assign<u64>>,
    #[n(6)]
    pub(super) window: Option<Duration>,
    #[n(7)]
    pub(super) owner: Option<Assign<String>>,
    #[n(8)]
    pub(super) iops: Option<Assign<u64>>,
    #[n(9)]
    pub(super) max_objects: Option<Assign<u64>>,
    #[n(10)]
    pub(super) max_overhead_bytes: Option<Assign<u64>>,
    #[n(11)]
    pub(super) versioning: Option<Versioning>,
    #[n(12)]
    pub(super) object_lock: Option<bool>,
    #[n(13)]
    pub(super) default_retention: Option<Assign<DefaultRetention>>,
    #[n(14)]
    pub(super) snapshot_schedule: Option<Assign<SnapshotSchedule>>,
    #[n(15)]
    pub(super) public: Option<bool>,
    #[n(16)]
    pub(super) encrypt: Option<bool>,
    #[n(17)]
    pub(super) audit_reads: Option<bool>,
    #[n(18)]
    pub(super) erasure: Option<Assign<Erasure>>,
    #[n(19)]
    pub(super) cold_erasure: Option<Assign<Erasure>>,
}

impl LockerOptions {
    /// Options that set nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many nodes hold each piece, from 1 to 7. The cluster sets the default. A coded locker
    /// takes this only together with an [`erasure`](Self::erasure) of `None`.
    pub fn replicas(self, replicas: u8) -> Self {
        Self { replicas: Some(replicas), ..self }
    }

    /// The scheme that its pieces of 256 KiB or more are coded by, or `None` for replicas. A new
    /// locker that names neither this nor its replicas gets the cluster's default. If the disks
    /// cannot carry the scheme, the call fails with [`TooFewDisks`](crate::ErrorKind::TooFewDisks).
    pub fn erasure(self, scheme: Option<Erasure>) -> Self {
        Self { erasure: Some(Assign(scheme)), ..self }
    }

    /// The scheme of the objects that a lifecycle rule has moved to another storage class, or `None`
    /// (the default) to store them as the locker's others are.
    pub fn cold_erasure(self, scheme: Option<Erasure>) -> Self {
        Self { cold_erasure: Some(Assign(scheme)), ..self }
    }

    /// The size that objects are cut to: a multiple of 4 KiB from 64 KiB to 16 MiB. Default 4 MiB.
    pub fn stripe_bytes(self, bytes: u64) -> Self {
        Self { stripe_bytes: Some(bytes), ..self }
    }

    /// The only class of disk to use, or `None` (the default) for any.
    pub fn tier(self, tier: Option<Tier>) -> Self {
        Self { tier: Some(Assign(tier)), ..self }
    }

    /// The most bytes that its objects may hold, before replication, or `None` (the default).
    pub fn quota_bytes(self, bytes: Option<u64>) -> Self {
        Self { quota_bytes: Some(Assign(bytes)), ..self }
    }

    /// A floor under its speed, or `None` (the default) for best effort. If the disks have too few
    /// free slots, the call fails with [`NoFreeSlots`](crate::ErrorKind::NoFreeSlots).
    pub fn reservation(self, reservation: Option<Reservation>) -> Self {
        Self { reservation: Some(Assign(reservation)), ..self }
    }

    /// A floor in small requests a second, or `None` (the default). A small request is a put or a
    /// get of 4 KiB, or a call that only touches metadata. The floor is booked beside any
    /// [`reservation`](Self::reservation). If the disks or the metadata servers cannot give it, the
    /// call fails with [`NoFreeSlots`](crate::ErrorKind::NoFreeSlots).
    pub fn iops(self, iops: Option<u64>) -> Self {
        Self { iops: Some(Assign(iops)), ..self }
    }

    /// The most objects that it may hold, or `None` (the default). A change that would make one
    /// more fails with [`QuotaExceeded`](crate::ErrorKind::QuotaExceeded).
    pub fn max_objects(self, count: Option<u64>) -> Self {
        Self { max_objects: Some(Assign(count)), ..self }
    }

    /// Its overhead allowance, or `None` (the default) for four times its quota, 32 MiB and 30 s of
    /// any reservation. Overhead
    /// is all that it makes the cluster hold beside the bytes in its objects: records, padding on
    /// the disks, writes that are not yet committed, and replaced bytes that are not yet freed.
    /// Growth past the allowance fails with [`QuotaExceeded`](crate::ErrorKind::QuotaExceeded).
    pub fn max_overhead_bytes(self, bytes: Option<u64>) -> Self {
        Self { max_overhead_bytes: Some(Assign(bytes)), ..self }
    }

    /// A cap on the bytes that all its clients read and write in a second, or `None` (the default).
    pub fn limit_bytes_per_s(self, rate: Option<u64>) -> Self {
        Self { limit_bytes_per_s: Some(Assign(rate)), ..self }
    }

    /// How long its past accesses count in placement and in its objects' access pages: from 1 s to
    /// a week. Default 1 minute. A short window follows a change sooner, and a long one is
    /// steadier.
    pub fn window(self, window: Duration) -> Self {
        Self { window: Some(window), ..self }
    }

    /// Whose it is, as `TENANT/NAME`, or `None` (the default). The operator gives a resource's
    /// namespace and name, and touches no locker of another tenant.
    pub fn owner(self, owner: Option<String>) -> Self {
        Self { owner: Some(Assign(owner)), ..self }
    }

    /// Whether it keeps the versions that writes and deletes replace. By default it does not.
    pub fn versioning(self, versioning: Versioning) -> Self {
        Self { versioning: Some(versioning), ..self }
    }

    /// Lets its versions have retentions and legal holds. This turns versioning on, and neither can
    /// be turned off again.
    pub fn object_lock(self) -> Self {
        Self { object_lock: Some(true), ..self }
    }

    /// The retention that each new version gets, or `None` (the default). It needs
    /// [`object_lock`](Self::object_lock).
    pub fn default_retention(self, retention: Option<DefaultRetention>) -> Self {
        Self { default_retention: Some(Assign(retention)), ..self }
    }

    /// Takes snapshots of it at regular times, or `None` (the default). Ending a schedule keeps the
    /// snapshots that it has taken.
    pub fn snapshot_schedule(self, schedule: Option<SnapshotSchedule>) -> Self {
        Self { snapshot_schedule: Some(Assign(schedule)), ..self }
    }

    /// With `true`, anybody may read its current objects and list them, with no key. `false` ends
    /// that, and also blocks whatever its policy or an ACL makes public.
    pub fn public(self, public: bool) -> Self {
        Self { public: Some(public), ..self }
    }

    /// Whether all that is written to it from now on is encrypted on the disks. By default only
    /// what an S3 request asks for is. What is stored already stays as it is.
    pub fn encrypt(self, encrypt: bool) -> Self {
        Self { encrypt: Some(encrypt), ..self }
    }

    /// Whether the audit log has its reads and listings too. By default it has changes and refusals.
    pub fn audit_reads(self, audit_reads: bool) -> Self {
        Self { audit_reads: Some(audit_reads), ..self }
    }
}
