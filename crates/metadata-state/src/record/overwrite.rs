//! What is kept of an object's overwritten bytes, for the reads that are under way.

use std::ops::Range;

use berth_types::id::{ClusterTime, ExtentMapId, LockerId};
use minicbor::{Decode, Encode};

use super::Extent;

/// What a range of an object held before one write at an offset, or one truncation.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Overwrite {
    #[n(0)] pub locker: LockerId,
    /// The object's `rewritten` before the change. It links this record to the one before.
    #[n(1)] pub previous: u64,
    /// Unless a read holds it by then, its pieces may be freed from this time on.
    #[n(2)] pub keep_until: ClusterTime,
    #[n(3)] pub range: Range<u64>,
    /// They are cut to the range. The rest of it was a hole.
    #[n(4)] pub extents: Vec<Extent>,
}

/// While this exists, no piece is freed that has left a map since the version in its key.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct OverwriteHold {
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub since: ClusterTime,
    #[n(2)] pub keep_until: ClusterTime,
}

/// An extent map, as it was while its object had this version.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct MapVersion {
    #[n(0)] pub map: ExtentMapId,
    #[n(1)] pub version: u64,
}
