//! Lockers: private namespaces, each with its own replicas or scheme, striping, tier and quota.

mod configure;
mod info;
mod named;
mod options;

use minicbor::{Decode, Encode};

pub use self::configure::configure;
pub use self::info::LockerInfo;
pub use self::named::{
    NamedSettings, describe_options, names_redundancy, permissions_to_set, setting_of_version_2,
};
pub use self::options::LockerOptions;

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
