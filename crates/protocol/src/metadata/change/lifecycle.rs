//! The change to a locker's lifecycle rules. It is of format version 2.

use berth_types::lifecycle::LifecycleRule;
use minicbor::{Decode, Encode};

/// Replaces all the lifecycle rules of a locker. With no rules, it has none afterwards.
#[derive(Clone, Debug, Encode, Decode)]
pub struct SetLifecycle {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub rules: Vec<LifecycleRule>,
}
