//! A locker's record, and the records of its reservation and limits.

use super::History;
use berth_protocol::heartbeat::LockerLimits;
use berth_types::erasure::Erasure;
use berth_types::function::FUNCTIONS_LOCKER;
use berth_types::history::Versioning;
use berth_types::id::{DataKeyId, DiskId, LockerId};
use berth_types::lock::ObjectLock;
use berth_types::locker::{LockerInfo, Tier};
use berth_types::reservation::{Reservation, combined_rate};
use berth_types::snapshot::SnapshotSchedule;
use berth_types::tenant::{Floor, Payer, TenantId};
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::{Overhead, RulesInForce};

/// The default overhead allowance is this many times the quota. That is enough for a locker full of
/// 1 KiB objects, each of which has 3 KiB of padding and a record.
const OVERHEAD_PER_QUOTA: u64 = 4;
/// The default has this much more, so that a small locker has room for many clients at once.
const OVERHEAD_BASE_BYTES: u64 = 32 << 20;

/// A reserved locker may overwrite at its floor for this long before any of that is freed. It is
/// twice the default life of a read capability.
const OVERHEAD_FLOOR_SECONDS: u64 = 30;

/// A locker of format version 1 may grow to between these multiples of the overhead that it had.
const INHERITED_GROWTH_MIN: u64 = 2;
const INHERITED_GROWTH_MAX: u64 = 100;

#[derive(Clone)]
pub struct Locker {
    pub id: LockerId,
    pub name: String,
    pub created_unix_ms: u64,
    pub settings: LockerSettings,
    /// The part of its reservation that is booked on the disks.
    pub reserved_bytes_per_s: u64,
    /// The part of its floor in small requests that is booked on the disks.
    pub reserved_iops: u64,
    /// Why its reservation is not fully booked, if it is not.
    pub degraded: Option<String>,
    /// Capabilities with a lower tag are void.
    pub revocation_tag: u64,
    /// Once it has one, every new lease encrypts, whatever its objects ask for.
    pub data_key: Option<DataKeyId>,
    /// The only part that changes to the locker's contents may alter.
    pub usage: LockerUsage,
}

/// What the admin chose for a locker.
#[derive(Clone, Default)]
pub struct LockerSettings {
    /// In a coded locker they are for small pieces, and follow from the scheme and the nodes.
    pub replicas: u8,
    pub erasure: Option<Erasure>,
    /// The scheme of the pieces that a transition has marked, if they have one of their own.
    pub cold_erasure: Option<Erasure>,
    pub stripe_bytes: u32,
    pub tier: Option<Tier>,
    pub quota_bytes: Option<u64>,
    pub max_objects: Option<u64>,
    pub reservation: Option<Reservation>,
    /// A floor in small requests a second, beside the one in bytes.
    pub iops: Option<u64>,
    pub limit_bytes_per_s: Option<u64>,
    pub window_ms: u64,
    /// As `TENANT/NAME`.
    pub owner: Option<String>,
    /// The overhead allowance, unless that follows from the quota.
    pub max_overhead_bytes: Option<u64>,
    pub versioning: Option<Versioning>,
    pub object_lock: Option<ObjectLock>,
    pub snapshot_schedule: Option<SnapshotSchedule>,
    pub is_public: bool,
    /// Whether every new object has to be encrypted.
    pub encrypts: bool,
    pub audits_reads: bool,
}

/// What a locker holds.
#[derive(Clone, Default)]
pub struct LockerUsage {
    pub objects: u64,
    /// The bytes in its objects, in the parts of its unfinished uploads, and in its history.
    pub used_bytes: u64,
    pub lists: u64,
    pub maps: u64,
    /// The last version that one of its objects got.
    pub last_version: u64,
    /// A function has been attached to it or to one of its lists. Until then, its reads and writes
    /// skip the lookup.
    pub has_attachments: bool,
    /// A function has been attached on write to one of its lists or objects, so its objects may
    /// need different chains.
    pub chains_vary: bool,
    /// How many chains it has been written through.
    pub chains: u32,
    /// The sum of its records' charges. Format version 1 keeps none.
    pub overhead: Option<Overhead>,
    /// Only a locker that had a quota under format version 1 has this.
    pub inherited: Option<InheritedOverhead>,
    pub history: History,
    /// Set if it has lifecycle rules.
    pub lifecycle: Option<RulesInForce>,
}

/// The overhead that a locker gathered while there was no allowance. If that is much, it raises the
/// default, so that the locker's programs go on working. It is not a setting, so the operator
/// leaves it alone.
#[derive(Clone, Copy, Encode, Decode)]
#[rustfmt::skip]
pub struct InheritedOverhead {
    /// The most lasting overhead that it had while its records were being counted.
    #[n(0)] pub bytes: u64,
    /// How many times over it could still grow within its quota, when the count began.
    #[n(1)] growth: u64,
}

impl InheritedOverhead {
    fn allowance_bytes(self, default_bytes: u64) -> u64 {
        if self.bytes > default_bytes / INHERITED_GROWTH_MIN {
            self.bytes.saturating_mul(self.growth)
        } else {
            default_bytes
        }
    }
}

impl Locker {
    /// Sets its count of overhead to zero, for a job to bring up to date.
    pub(crate) fn restart_overhead_count(&mut self) {
        if self.usage.overhead.is_none()
            && let Some(quota) = self.settings.quota_bytes
        {
            let growth = quota.div_ceil(self.usage.used_bytes.max(1));
            let growth = growth.clamp(INHERITED_GROWTH_MIN, INHERITED_GROWTH_MAX);
            self.usage.inherited = Some(InheritedOverhead { bytes: 0, growth });
        }
        self.usage.overhead = Some(Overhead::default());
    }
    /// The most overhead that it may have, if it has an allowance and that is in force.
    pub fn overhead_allowance_bytes(&self) -> Option<u64> {
        self.usage.overhead?;
        let of_floor = self.settings.asked_combined_rate().saturating_mul(OVERHEAD_FLOOR_SECONDS);
        let beside_quota = of_floor.saturating_add(OVERHEAD_BASE_BYTES);
        let of_quota =
            |quota: u64| quota.saturating_mul(OVERHEAD_PER_QUOTA).saturating_add(beside_quota);
        let raised = |bytes| self.usage.inherited.map_or(bytes, |it| it.allowance_bytes(bytes));
        self.settings.max_overhead_bytes.or(self.settings.quota_bytes.map(of_quota).map(raised))
    }

    /// Whether its lasting overhead is more than its allowance.
    pub(crate) fn is_past_overhead_allowance(&self) -> bool {
        let lasting_bytes = self.usage.overhead.unwrap_or_default().lasting_bytes();
        self.overhead_allowance_bytes().is_some_and(|allowance| lasting_bytes > allowance)
    }

    /// Whether a change may leave the old record behind, as a version or for a snapshot.
    pub(crate) fn keeps_history(&self) -> bool {
        self.settings.versioning.is_some() || self.usage.history.last_snapshot.is_some()
    }

    /// As the API shows it, without the figures that only the leader's memory has.
    pub fn info(&self) -> LockerInfo {
        let mut info = LockerInfo::default();
        info.name.clone_from(&self.name);
        info.created_unix_ms = self.created_unix_ms;
        info.replicas = self.settings.replicas;
        info.erasure = self.settings.erasure;
        info.cold_erasure = self.settings.cold_erasure;
        info.stripe_bytes = self.settings.stripe_bytes;
        info.tier = self.settings.tier;
        info.quota_bytes = self.settings.quota_bytes;
        info.reservation = self.settings.reservation;
        info.limit_bytes_per_s = self.settings.limit_bytes_per_s;
        info.window_ms = self.settings.window_ms;
        info.owner.clone_from(&self.settings.owner);
        info.reserved_bytes_per_s = self.reserved_bytes_per_s;
        info.max_objects = self.settings.max_objects;
        info.iops = self.settings.iops;
        info.reserved_iops = self.settings.iops.map(|_| self.reserved_iops);
        info.degraded.clone_from(&self.degraded);
        info.objects = self.usage.objects;
        info.used_bytes = self.usage.used_bytes;
        info.lists = self.usage.lists;
        info.maps = self.usage.maps;
        info.overhead_bytes = self.usage.overhead.map(Overhead::total_bytes);
        info.overhead_allowance_bytes = self.overhead_allowance_bytes();
        info.max_overhead_bytes = self.settings.max_overhead_bytes;
        info.versioning = self.settings.versioning;
        info.object_lock = self.settings.object_lock;
        info.snapshot_schedule = self.settings.snapshot_schedule;
        info.public = self.settings.is_public.then_some(true);
        info.encrypt = self.settings.encrypts.then_some(true);
        info.audit_reads = self.settings.audits_reads.then_some(true);
        info.history = self.usage.history.info();
        info.task = self.usage.history.task;
        info.lifecycle_rules = self.usage.lifecycle.map(|rules| rules.count);
        info
    }

    /// What a caller that has no grant in it needs for its requests, and no more.
    pub fn info_for_outsiders(&self) -> LockerInfo {
        let mut info = LockerInfo::default();
        info.name.clone_from(&self.name);
        info.created_unix_ms = self.created_unix_ms;
        info.stripe_bytes = self.settings.stripe_bytes;
        info.versioning = self.settings.versioning;
        info.object_lock = self.settings.object_lock;
        info.encrypt = self.settings.encrypts.then_some(true);
        info
    }

    /// The first part of its owner.
    pub fn tenant(&self) -> Option<&str> {
        self.settings.owner.as_ref()?.split('/').next()
    }

    /// Among whose lockers it is counted when a server is shared out.
    pub fn tenant_id(&self) -> TenantId {
        self.tenant().map_or(TenantId::of_locker(self.id), TenantId::of_owner)
    }

    /// Who pays for the requests in it.
    pub fn payer(&self) -> Payer {
        let floor = Floor { bytes_per_s: self.reserved_bytes_per_s, iops: self.reserved_iops };
        Payer { tenant: self.tenant_id(), locker: Some(self.id), floor }
    }

    /// Whether its objects are the cluster's functions.
    pub fn holds_functions(&self) -> bool {
        self.name == FUNCTIONS_LOCKER
    }

    pub(crate) fn next_version(&mut self) -> u64 {
        self.usage.last_version += 1;
        self.usage.last_version
    }

    /// Checks that an object may go from holding `before` bytes to `after`. It may always shrink.
    pub(crate) fn check_quota(&self, before: u64, after: u64) -> Result<()> {
        let used_bytes = self.usage.used_bytes;
        match self.settings.quota_bytes {
            Some(quota) if after > before && used_bytes + (after - before) > quota => {
                Err(ErrorKind::QuotaExceeded.because(format!(
                    "locker {} holds {used_bytes} bytes, and {} more would pass its quota of \
                     {quota}: delete objects, or raise the quota",
                    self.name,
                    after - before
                )))
            }
            _ => Ok(()),
        }
    }

    /// Checks what a change has made of it, given the usage that it had `before`.
    pub(crate) fn check_growth(&self, before: &LockerUsage) -> Result<()> {
        let earlier = Self { usage: before.clone(), ..self.clone() };
        if self.usage.objects > before.objects {
            earlier.check_max_objects()?;
        }
        earlier.check_quota(before.used_bytes, self.usage.used_bytes)
    }

    /// Checks that it may hold one more object.
    pub(crate) fn check_max_objects(&self) -> Result<()> {
        match self.settings.max_objects {
            Some(max) if self.usage.objects >= max => {
                Err(ErrorKind::QuotaExceeded.because(format!(
                    "locker {} holds {} objects, and one more would pass its maximum of {max}: \
                     delete objects, or raise its max-objects",
                    self.name, self.usage.objects
                )))
            }
            _ => Ok(()),
        }
    }

    /// Counts a new object, if it may hold one more.
    pub(crate) fn count_new_object(&mut self) -> Result<()> {
        self.check_max_objects()?;
        self.usage.objects += 1;
        Ok(())
    }

    /// Counts an object that goes from holding `before` bytes to `after`, if the quota allows it.
    pub(crate) fn charge(&mut self, before: u64, after: u64) -> Result<()> {
        self.check_quota(before, after)?;
        self.usage.used_bytes = self.usage.used_bytes + after - before;
        Ok(())
    }
}

impl LockerSettings {
    /// The bytes a second that its reservation asks for.
    pub fn asked_bytes_per_s(&self) -> u64 {
        self.reservation.map_or(0, Reservation::bytes_per_s)
    }

    /// The small requests a second that it asks for.
    pub fn asked_iops(&self) -> u64 {
        self.iops.unwrap_or(0)
    }

    /// The bytes a second that its bandwidth and its small requests move together.
    pub fn asked_combined_rate(&self) -> u64 {
        combined_rate(self.asked_bytes_per_s(), self.asked_iops())
    }

    /// The requests a second that its floors ask of the leader. A bandwidth takes one a stripe.
    pub fn asked_leader_iops(&self) -> u64 {
        self.asked_bytes_per_s().div_ceil(self.stripe_bytes.max(1).into()) + self.asked_iops()
    }

    /// Whether it asks for a floor of either kind.
    pub fn is_reserved(&self) -> bool {
        self.reservation.is_some() || self.iops.is_some()
    }

    /// Whether the two want the same copies or shards, on the same class of disk.
    pub fn places_like(&self, other: &Self) -> bool {
        self.replicas == other.replicas
            && self.erasure == other.erasure
            && self.cold_erasure == other.cold_erasure
            && self.tier == other.tier
    }

    /// Whether it may use a disk of this class.
    pub fn allows(&self, tier: Tier) -> bool {
        self.tier.is_none_or(|wanted| wanted == tier)
    }
}

impl From<LockerInfo> for LockerSettings {
    fn from(info: LockerInfo) -> Self {
        Self {
            replicas: info.replicas,
            erasure: info.erasure,
            cold_erasure: info.cold_erasure,
            stripe_bytes: info.stripe_bytes,
            tier: info.tier,
            quota_bytes: info.quota_bytes,
            max_objects: info.max_objects,
            reservation: info.reservation,
            iops: info.iops,
            limit_bytes_per_s: info.limit_bytes_per_s,
            window_ms: info.window_ms,
            owner: info.owner,
            max_overhead_bytes: info.max_overhead_bytes,
            versioning: info.versioning,
            object_lock: info.object_lock,
            snapshot_schedule: info.snapshot_schedule,
            is_public: info.public == Some(true),
            encrypts: info.encrypt == Some(true),
            audits_reads: info.audit_reads == Some(true),
        }
    }
}

/// Where a locker's reservation is booked.
#[derive(Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Booking {
    /// When it was made or last raised, as a serial number. Older ones are booked first.
    #[n(0)] pub seniority: u64,
    #[n(1)] pub copies: u8,
    /// The bytes a second booked on each disk, with those of one node and zone side by side. A
    /// small request counts as 4 KiB.
    #[n(2)] pub rates: Vec<(DiskId, u64)>,
    /// From format version 2: the bandwidth of a coded locker. The rest is then for its iops alone.
    #[n(3)] pub shards: Option<ShardBooking>,
}

/// Where the shards of a reserved bandwidth are booked.
#[derive(PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct ShardBooking {
    /// How many shards of a piece have a disk.
    #[n(0)] pub shards: u8,
    #[n(1)] pub rates: Vec<(DiskId, u64)>,
}

impl Booking {
    /// The disks where it has slots. One may come twice.
    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        let of_shards = self.shards.iter().flat_map(|shards| &shards.rates);
        self.rates.iter().chain(of_shards).map(|(disk, _)| *disk)
    }
}

/// A copy of the settings that disks act on, so that a heartbeat need not read every locker.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct StoredLimits {
    #[n(0)] pub limit_bytes_per_s: Option<u64>,
    #[n(1)] pub window_ms: u64,
}

impl From<StoredLimits> for LockerLimits {
    fn from(stored: StoredLimits) -> Self {
        Self { limit: stored.limit_bytes_per_s, window_ms: stored.window_ms }
    }
}
