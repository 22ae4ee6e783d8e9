//! Lockers: private namespaces, each with its own replication, striping, tier and quota.

use std::fmt::Debug;
use std::time::Duration;

use berth_units::show_rate;
use minicbor::{Decode, Encode};

use crate::erasure::Erasure;
use crate::erasure::stripe_max_bytes;
use crate::reservation::{Reservation, check_iops, check_rate, combined_rate, show_floor};

use crate::history::{HistoryUsage, Versioning};
use crate::key::Permission;
use crate::lock::{DefaultRetention, ObjectLock};
use crate::snapshot::{LockerTask, SnapshotSchedule};

/// A class of disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Tier {
    /// Flash on PCIe.
    #[n(0)]
    Nvme = 0,
    /// Other flash.
    #[n(1)]
    Ssd = 1,
    /// Spinning disks.
    #[n(2)]
    Hdd = 2,
}

impl_words!(Tier, "a tier");

/// A new value for a setting that may have none. A bare `Option<Option<T>>` would not survive CBOR.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
struct Assign<T>(#[n(0)] Option<T>);

/// Settings for a locker. Those left out get the default when a locker is created, and keep their
/// value when it is updated. Stored pieces are copied, coded or moved to match new replicas, a new
/// scheme or a new tier, and keep their stripe size.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct LockerOptions {
    #[n(0)]
    replicas: Option<u8>,
    #[n(1)]
    stripe_bytes: Option<u64>,
    #[n(2)]
    tier: Option<Assign<Tier>>,
    #[n(3)]
    quota_bytes: Option<Assign<u64>>,
    #[n(4)]
    reservation: Option<Assign<Reservation>>,
    #[n(5)]
    limit_bytes_per_s: Option<Assign<u64>>,
    #[n(6)]
    window: Option<Duration>,
    #[n(7)]
    owner: Option<Assign<String>>,
    #[n(8)]
    iops: Option<Assign<u64>>,
    #[n(9)]
    max_objects: Option<Assign<u64>>,
    #[n(10)]
    max_overhead_bytes: Option<Assign<u64>>,
    #[n(11)]
    versioning: Option<Versioning>,
    #[n(12)]
    object_lock: Option<bool>,
    #[n(13)]
    default_retention: Option<Assign<DefaultRetention>>,
    #[n(14)]
    snapshot_schedule: Option<Assign<SnapshotSchedule>>,
    #[n(15)]
    public: Option<bool>,
    #[n(16)]
    encrypt: Option<bool>,
    #[n(17)]
    audit_reads: Option<bool>,
    #[n(18)]
    erasure: Option<Assign<Erasure>>,
    #[n(19)]
    cold_erasure: Option<Assign<Erasure>>,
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

/// Names a setting of format version 2 to which `options` gives a value, if there is one.
///
/// Clearing such a setting does not count. A server of version 1 ignores that, which is right, as
/// no locker of its cluster has the setting.
pub fn setting_of_version_2(options: &LockerOptions) -> Option<&'static str> {
    fn has_value<T>(setting: Option<Assign<T>>) -> bool {
        matches!(setting, Some(Assign(Some(_))))
    }
    let settings = [
        ("a floor in iops", has_value(options.iops)),
        ("a cap on a locker's objects", has_value(options.max_objects)),
        ("an overhead allowance", has_value(options.max_overhead_bytes)),
        ("versioning", options.versioning.is_some()),
        ("object lock", options.object_lock == Some(true) || has_value(options.default_retention)),
        ("a schedule of snapshots", has_value(options.snapshot_schedule)),
        ("public access", options.public == Some(true)),
        ("encryption", options.encrypt == Some(true)),
        ("an audit of reads", options.audit_reads == Some(true)),
        ("erasure coding", has_value(options.erasure) || has_value(options.cold_erasure)),
    ];
    settings.into_iter().find(|(_, is_given)| *is_given).map(|(name, _)| name)
}

/// Whether `options` choose between replicas and a scheme, so that the cluster's default does not.
pub fn names_redundancy(options: &LockerOptions) -> bool {
    options.replicas.is_some() || options.erasure.is_some()
}

/// The kinds of setting that some options name. Each kind takes rights of its own.
#[allow(missing_docs, reason = "the fields are named for the options")]
pub struct NamedSettings {
    pub versioning: bool,
    /// Object lock, or a default retention.
    pub object_lock: bool,
    pub public: Option<bool>,
    pub encrypt: Option<bool>,
    /// A quota, or a cap on objects.
    pub caps: bool,
    /// Any other. Those are the admin's alone.
    pub others: bool,
}

impl NamedSettings {
    /// Those that `options` names.
    pub fn of(options: &LockerOptions) -> Self {
        let mut rest = options.clone();
        Self {
            versioning: rest.versioning.take().is_some(),
            object_lock: rest.object_lock.take().is_some()
                | rest.default_retention.take().is_some(),
            public: rest.public.take(),
            encrypt: rest.encrypt.take(),
            caps: rest.quota_bytes.take().is_some() | rest.max_objects.take().is_some(),
            others: rest != LockerOptions::new(),
        }
    }
}

/// The permissions that a key needs, all of them, to set what `options` names. It is `None` if they
/// name what only the admin's key, or the one that created the locker, may set.
pub fn permissions_to_set(options: &LockerOptions) -> Option<&'static [Permission]> {
    use Permission::{ObjMgmt, Remove, Write};

    let named = NamedSettings::of(options);
    if named.caps || named.others || *options == LockerOptions::new() {
        return None;
    }
    let may_weaken = options.versioning == Some(Versioning::Suspended)
        || options.default_retention.is_some()
        || named.encrypt == Some(false);
    Some(match (named.public, may_weaken) {
        (Some(_), _) => Permission::ALL,
        (None, true) => &[ObjMgmt, Write, Remove],
        (None, false) => &[ObjMgmt, Write],
    })
}

/// What `options` sets, for the audit log.
pub fn describe_options(options: &LockerOptions) -> String {
    fn plain<T: Debug>(value: Option<T>) -> Option<String> {
        value.map(|value| format!("{value:?}"))
    }
    fn or_none<T: Debug>(value: &Option<Assign<T>>) -> Option<String> {
        value.as_ref().map(|value| plain(value.0.as_ref()).unwrap_or_else(|| "none".into()))
    }
    let scheme = |value: Option<Assign<Erasure>>| {
        value.map(|value| value.0.map_or_else(|| "none".into(), |scheme| scheme.to_string()))
    };
    let settings = [
        ("replicas", plain(options.replicas)),
        ("erasure", scheme(options.erasure)),
        ("cold-erasure", scheme(options.cold_erasure)),
        ("stripe-size", plain(options.stripe_bytes)),
        ("tier", or_none(&options.tier)),
        ("quota", or_none(&options.quota_bytes)),
        ("reservation", or_none(&options.reservation)),
        ("limit", or_none(&options.limit_bytes_per_s)),
        ("window", plain(options.window)),
        ("owner", or_none(&options.owner)),
        ("iops", or_none(&options.iops)),
        ("max-objects", or_none(&options.max_objects)),
        ("max-overhead", or_none(&options.max_overhead_bytes)),
        ("versioning", plain(options.versioning)),
        ("object-lock", plain(options.object_lock)),
        ("default-retention", or_none(&options.default_retention)),
        ("snapshot-schedule", or_none(&options.snapshot_schedule)),
        ("public", plain(options.public)),
        ("encrypt", plain(options.encrypt)),
        ("audit-reads", plain(options.audit_reads)),
    ];
    let named = settings.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?)));
    named.collect::<Vec<_>>().join(" ")
}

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
    /// True if it has been made [public](LockerOptions::public). A policy can open it too.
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

/// `info` with the settings that `options` names, if they are within the limits.
pub fn configure(mut info: LockerInfo, options: &LockerOptions) -> crate::Result<LockerInfo> {
    use crate::error::require;
    use crate::limits::{REPLICAS_MAX, STRIPE_MAX_BYTES, STRIPE_MIN_BYTES};

    if let Some(replicas) = options.replicas {
        require((1..=REPLICAS_MAX).contains(&replicas), || {
            format!("a locker has 1 to {REPLICAS_MAX} replicas, not {replicas}")
        })?;
        info.replicas = replicas;
    }
    if let Some(bytes) = options.stripe_bytes {
        let sizes = u64::from(STRIPE_MIN_BYTES)..=u64::from(STRIPE_MAX_BYTES);
        require(sizes.contains(&bytes) && bytes.is_multiple_of(4096), || {
            format!("a stripe is a multiple of 4Ki from 64Ki to 16Mi, which {bytes} bytes is not")
        })?;
        info.stripe_bytes = bytes as u32;
    }
    info.tier = options.tier.map_or(info.tier, |tier| tier.0);
    info.quota_bytes = options.quota_bytes.map_or(info.quota_bytes, |quota| quota.0);
    info.max_objects = options.max_objects.map_or(info.max_objects, |count| count.0);
    info.max_overhead_bytes =
        options.max_overhead_bytes.map_or(info.max_overhead_bytes, |bytes| bytes.0);
    if let Some(Assign(owner)) = &options.owner {
        let valid = |owner: &String| owner.len() <= 320 && owner.find('/').is_some_and(|at| at > 0);
        require(owner.as_ref().is_none_or(valid), || {
            "an owner is TENANT/NAME, in at most 320 bytes".into()
        })?;
        info.owner.clone_from(owner);
    }
    if let Some(window) = options.window {
        require((1..=7 * 86_400).contains(&window.as_secs()), || {
            format!("a window is from 1s to a week, not {window:?}")
        })?;
        info.window_ms = window.as_millis() as u64;
    }
    info.reservation = options.reservation.map_or(info.reservation, |reservation| reservation.0);
    info.reservation.map_or(Ok(()), Reservation::check)?;
    info.iops = options.iops.map_or(info.iops, |iops| iops.0);
    info.iops.map_or(Ok(()), check_iops)?;
    info.limit_bytes_per_s =
        options.limit_bytes_per_s.map_or(info.limit_bytes_per_s, |rate| rate.0);
    info.limit_bytes_per_s.map_or(Ok(()), |limit| check_limit(limit, &info))?;
    let switch = |new: Option<bool>, old: Option<bool>| new.or(old).filter(|is_on| *is_on);
    info.public = switch(options.public, info.public);
    info.encrypt = switch(options.encrypt, info.encrypt);
    info.audit_reads = switch(options.audit_reads, info.audit_reads);
    configure_erasure(&mut info, options)?;
    configure_history(&mut info, options)?;
    Ok(info)
}

fn configure_erasure(info: &mut LockerInfo, options: &LockerOptions) -> crate::Result<()> {
    use crate::error::require;
    use crate::limits::CODED_MIN_BYTES;

    info.erasure = options.erasure.map_or(info.erasure, |scheme| scheme.0);
    info.cold_erasure = options.cold_erasure.map_or(info.cold_erasure, |scheme| scheme.0);
    for scheme in [info.erasure, info.cold_erasure].into_iter().flatten() {
        // A scheme that has crossed the wire has not been checked yet.
        Erasure::new(scheme.data(), scheme.parity())?;
        require(info.stripe_bytes >= CODED_MIN_BYTES, || {
            format!(
                "only pieces of 256Ki or more are coded, so with a stripe of {} bytes none would \
                 be {scheme}: raise the stripe size, or set erasure to none",
                info.stripe_bytes
            )
        })?;
        let most = stripe_max_bytes(scheme);
        require(info.stripe_bytes <= most, || {
            format!(
                "a stripe has at most 16Mi of parity, so at {scheme} it is at most {most} bytes"
            )
        })?;
    }
    match info.erasure.zip(options.replicas) {
        Some((scheme, replicas)) => Err(crate::ErrorKind::Invalid.because(format!(
            "a locker has either replicas or a scheme: to give it {replicas} replicas in place of \
             {scheme}, set erasure to none"
        ))),
        None => Ok(()),
    }
}

fn configure_history(info: &mut LockerInfo, options: &LockerOptions) -> crate::Result<()> {
    use crate::error::require;

    if options.object_lock == Some(true) {
        info.object_lock.get_or_insert_default();
        info.versioning = Some(Versioning::On);
    }
    info.versioning = options.versioning.or(info.versioning);
    require(info.object_lock.is_none() || info.versioning == Some(Versioning::On), || {
        "a locker with object lock keeps every version: its versioning cannot be suspended".into()
    })?;
    if let Some(Assign(retention)) = options.default_retention {
        retention.map_or(Ok(()), DefaultRetention::check)?;
        match &mut info.object_lock {
            Some(lock) => lock.default_retention = retention,
            None => require(retention.is_none(), || {
                "a default retention needs object lock: turn that on too".into()
            })?,
        }
    }
    if let Some(Assign(schedule)) = options.snapshot_schedule {
        schedule.map_or(Ok(()), SnapshotSchedule::check)?;
        info.snapshot_schedule = schedule;
    }
    Ok(())
}

/// A limit must leave room for all the bytes of the locker's floor.
fn check_limit(limit: u64, info: &LockerInfo) -> crate::Result<()> {
    check_rate("a limit", limit)?;
    let bandwidth = info.reservation.map(Reservation::bytes_per_s);
    let needed = combined_rate(bandwidth.unwrap_or(0), info.iops.unwrap_or(0));
    crate::error::require(limit >= needed, || {
        let limit = show_rate(limit);
        let mut floor = show_floor(bandwidth, info.iops);
        if info.iops.is_some() {
            floor += &format!(", which moves {needed} bytes a second at 4Ki a request");
        }
        format!("a limit of {limit} is below the reservation of {floor}: change one of them")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{decode, encode};

    #[test]
    fn clearing_a_setting_differs_from_leaving_it_out() {
        let info = LockerInfo { quota_bytes: Some(1), tier: Some(Tier::Hdd), ..Default::default() };
        let sent: LockerOptions = decode(&encode(&LockerOptions::new().quota_bytes(None))).unwrap();
        let info = configure(info, &sent).unwrap();
        assert_eq!((info.quota_bytes, info.tier), (None, Some(Tier::Hdd)));
    }

    #[test]
    fn only_a_value_for_a_new_setting_needs_version_2() {
        let cleared = LockerOptions::new().quota_bytes(Some(1)).iops(None).max_objects(None);
        assert_eq!(setting_of_version_2(&cleared), None);
        assert!(setting_of_version_2(&cleared.clone().iops(Some(1))).is_some());
        assert!(setting_of_version_2(&cleared.max_objects(Some(0))).is_some());
    }

    #[test]
    fn a_limit_leaves_room_for_the_bandwidth_and_the_iops_together() {
        let floor =
            LockerOptions::new().reservation(Some(Reservation::Bandwidth(100_000))).iops(Some(100));
        let limited =
            |limit| configure(LockerInfo::default(), &floor.clone().limit_bytes_per_s(Some(limit)));
        limited(509_600).unwrap();
        let refusal = limited(509_599).unwrap_err().to_string();
        assert!(refusal.contains("100 iops, which moves 509600 bytes a second"), "{refusal}");
    }

    #[test]
    fn settings_past_the_limits_are_refused() {
        let new = LockerOptions::new;
        let stripes = [0, 4096, 65_537, 32 << 20, 1 << 32 | 1 << 20].map(|b| new().stripe_bytes(b));
        let replicas = [0, 8].map(|replicas| new().replicas(replicas));
        let iops = [0, crate::reservation::IOPS_MAX + 1].map(|iops| new().iops(Some(iops)));
        for options in stripes.into_iter().chain(replicas).chain(iops) {
            assert!(configure(LockerInfo::default(), &options).is_err(), "{options:?}");
        }
    }
}
