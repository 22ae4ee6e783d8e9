//! Lockers: private namespaces, each with its own replication, striping, tier and quota.

use std::time::Duration;

use berth_units::show_rate;
use minicbor::{Decode, Encode};

use crate::reservation::{Reservation, check_rate};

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
/// value when it is updated. Stored pieces are copied or moved to match new replicas or a new tier,
/// and keep their stripe size.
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
}

impl LockerOptions {
    /// Options that set nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many nodes hold each piece, from 1 to 7. The cluster sets the default.
    pub fn replicas(self, replicas: u8) -> Self {
        Self { replicas: Some(replicas), ..self }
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
}

/// A locker's settings and usage.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct LockerInfo {
    /// Its name.
    #[n(0)]
    pub name: String,
    /// How many nodes hold each piece.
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
    /// The bytes in those objects, without holes and before replication.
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
}

impl LockerInfo {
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
    info.limit_bytes_per_s =
        options.limit_bytes_per_s.map_or(info.limit_bytes_per_s, |rate| rate.0);
    if let Some(limit) = info.limit_bytes_per_s {
        check_rate("a limit", limit)?;
        let floor = info.reservation.map_or(0, Reservation::bytes_per_s);
        require(limit >= floor, || {
            let limit = show_rate(limit);
            let floor = show_rate(floor);
            format!("a limit of {limit} is below the reservation of {floor}: change one of them")
        })?;
    }
    Ok(info)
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
    fn settings_past_the_limits_are_refused() {
        let new = LockerOptions::new;
        let stripes = [0, 4096, 65_537, 32 << 20, 1 << 32 | 1 << 20].map(|b| new().stripe_bytes(b));
        for options in stripes.into_iter().chain([new().replicas(0), new().replicas(8)]) {
            assert!(configure(LockerInfo::default(), &options).is_err(), "{options:?}");
        }
    }
}
