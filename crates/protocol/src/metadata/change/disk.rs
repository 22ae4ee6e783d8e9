//! The admin's work on disks.

use minicbor::{Decode, Encode};

/// Has the disk with this id measure its speed again.
#[derive(Clone, Debug, Encode, Decode)]
pub struct MeasureDisk {
    #[n(0)]
    pub disk: String,
}

/// Starts to empty the disk with this id, or stops if `drain` is false.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DrainDisk {
    #[n(0)]
    pub disk: String,
    #[n(1)]
    pub drain: bool,
}

/// Takes the disk with this id out of the cluster for good.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ForgetDisk {
    #[n(0)]
    pub disk: String,
}

/// Starts a scrub, in place of any that is under way. The response is its number.
#[derive(Clone, Debug, Encode, Decode)]
pub struct StartScrub {
    #[n(0)]
    pub free_orphans: bool,
}
