//! Lockers: private namespaces, each with its own replication, striping, tier and quota.

use minicbor::{Decode, Encode};

coded_enum! {
    /// A class of disk.
    Tier, "a tier" {
        /// Flash on PCIe.
        Nvme = 0 "nvme",
        /// Other flash.
        Ssd = 1 "ssd",
        /// Spinning disks.
        Hdd = 2 "hdd",
    }
}

/// A new value for a setting that may have none. A bare `Option<Option<T>>` would not survive CBOR.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
struct Assign<T>(#[n(0)] Option<T>);

/// Settings for a locker. Those left out get the default when a locker is created, and keep their
/// value when it is updated. Replicas, stripe size and tier apply to what is written from then on.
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
