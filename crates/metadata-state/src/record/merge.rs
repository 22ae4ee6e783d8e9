//! What the state and the log hold for merging an object's small extents.

use std::ops::Range;

use berth_protocol::write::Written;
use berth_types::id::{ClusterTime, DiskId, LockerId, PieceId};
use minicbor::{Decode, Encode};

use super::JobId;

/// The object to merge.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct MergeTarget {
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub name: String,
}

/// Where an object has been spliced since it was last merged.
#[derive(Default, Encode, Decode)]
#[rustfmt::skip]
pub struct MergeNote {
    /// The range that covers the splices which no leader has begun on.
    #[n(0)] pub pending: Option<Range<u64>>,
    /// The range that a leader has begun on. It is kept to the end, in case that leader fails.
    #[n(1)] pub begun: Option<Range<u64>>,
    /// How many splices are in `pending`.
    #[n(2)] pub splices: u32,
    #[n(3)] pub last_splice: ClusterTime,
}

/// A piece id for a merge, with the job that frees it unless it is committed first.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct ReservedPiece {
    #[n(0)] pub piece: PieceId,
    #[n(1)] pub job: JobId,
}

impl ReservedPiece {
    /// A write of the piece must not outlast this.
    pub fn expires(&self) -> ClusterTime {
        self.job.due
    }
}

/// A merged piece, and the extents that it is to replace.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct MergeResult {
    #[n(0)] pub reserved: ReservedPiece,
    #[n(1)] pub written: Written,
    #[n(2)] pub disks: Vec<DiskId>,
    #[n(3)] pub offset: u64,
    /// The piece, the offset in it and the length of each extent that was read.
    #[n(4)] pub sources: Vec<(PieceId, u32, u32)>,
    /// The epoch in which `disks` were chosen.
    #[n(5)] pub placement_epoch: u64,
}
