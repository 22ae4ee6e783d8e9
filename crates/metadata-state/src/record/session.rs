//! A client's session, and what it owns: remembered answers, leases and drafts.

use berth_types::Result;
use berth_types::erasure::Erasure;
use berth_types::id::{ChainId, ClusterTime, DiskId, LockerId};
use minicbor::bytes::{ByteArray, ByteVec};
use minicbor::{Decode, Encode};

use super::Holding;
use super::{ExtentMap, Principal};

/// The placements in a lease.
pub const PLACEMENTS: usize = 8;
/// Each placement has this many consecutive ids of its lease.
pub const PLACEMENT_PIECES: u64 = 512;
/// In a lease that has placements of shards, each of those takes the later half of such a run.
pub const HALF_PLACEMENT_PIECES: u64 = PLACEMENT_PIECES / 2;
/// A lease starts at a multiple of this, so a piece's id tells its lease.
pub const LEASE_PIECES: u64 = PLACEMENTS as u64 * PLACEMENT_PIECES;
const _: () = assert!(LEASE_PIECES == berth_protocol::overhead::LEASE_PIECES);

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Session {
    #[n(0)] pub principal: Principal,
    #[n(1)] pub expires: ClusterTime,
    /// How many leases and drafts it has open.
    #[n(2)] pub open_count: u32,
    /// From format version 2: how many of its remembered answers count against its key's limit.
    #[n(3)] pub counted_answers: Option<u32>,
}

/// An encoded response, or a refusal.
pub type Answer = Result<ByteVec>;

/// The last change in one of a session's reply slots. A retry gets the same answer.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct RememberedAnswer {
    #[n(0)] pub sequence: u64,
    #[n(1)] pub answer: Answer,
}

/// A block of piece ids that one client may write.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Lease {
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub plan: Plan,
    /// One bit for each piece.
    #[n(2)] pub committed: ByteArray<{ LEASE_PIECES as usize / 8 }>,
    /// No capability writes its pieces after this. They can still be committed.
    #[n(3)] pub writable_until: ClusterTime,
    /// The chain that its pieces go through.
    #[n(4)] pub chain: ChainId,
    #[n(5)] pub has_codec: bool,
    /// From format version 2: the bytes of its committed pieces, as a disk holds them.
    #[n(6)] pub committed_bytes: Option<u64>,
    /// From format version 2: true if some placement is in fewer zones than it could be.
    #[n(7)] pub is_poorly_spread: Option<bool>,
    /// From format version 2: true if its pieces are encrypted under the locker's data key.
    #[n(8)] pub is_encrypted: Option<bool>,
}

impl Lease {
    /// `index` counts from the lease's first piece.
    pub(crate) fn is_committed(&self, index: u64) -> bool {
        self.committed[index as usize / 8] & 1 << (index % 8) != 0
    }

    pub(crate) fn set_committed(&mut self, index: u64) {
        self.committed[index as usize / 8] |= 1 << (index % 8);
    }
}

/// Where a lease's pieces go.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Plan {
    #[n(0)] pub replicas: u8,
    #[n(1)] pub stripe_bytes: u32,
    #[n(2)] pub placements: Vec<Vec<DiskId>>,
    /// The epoch in which the disks were chosen.
    #[n(3)] pub placement_epoch: u64,
    /// From format version 2: set if the locker is coded.
    #[n(4)] pub coding: Option<Coding>,
}

/// Where a lease's coded pieces go.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Coding {
    #[n(0)] pub scheme: Erasure,
    /// There are none while too few disks are up.
    #[n(1)] pub placements: Vec<ShardPlacement>,
}

/// The disks for the shards of some pieces.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct ShardPlacement {
    /// By position. With too few disks, the last positions have none.
    #[n(0)] pub disks: Vec<DiskId>,
    /// With so many of them, a piece survives the loss of any one node.
    #[n(1)] pub quorum: u8,
    #[n(2)] pub is_poorly_spread: bool,
}

impl ShardPlacement {
    pub(crate) fn holdings(&self, scheme: Erasure) -> impl Iterator<Item = Holding> {
        let disks = self.disks.iter().enumerate();
        disks.map(move |(position, disk)| Holding::shard(*disk, scheme, position))
    }
}

impl Plan {
    pub fn quorum(&self) -> u8 {
        self.replicas / 2 + 1
    }

    /// Whether some pieces get fewer disks than their locker asks for.
    pub fn is_short(&self) -> bool {
        let lacks_shards = |Coding { scheme, placements }: &Coding| {
            placements.is_empty()
                || placements.iter().any(|it| it.disks.len() < scheme.shards().into())
        };
        self.placements.iter().any(|disks| disks.len() < self.replicas.into())
            || self.coding.as_ref().is_some_and(lacks_shards)
    }

    /// The placement of the piece with this index in the lease, if that id is for shards.
    pub fn shards_at(&self, index: u64) -> Option<(Erasure, &ShardPlacement)> {
        let coding = self.coding.as_ref()?;
        let placement = coding.placements.get((index / PLACEMENT_PIECES) as usize)?;
        (index % PLACEMENT_PIECES >= HALF_PLACEMENT_PIECES).then_some((coding.scheme, placement))
    }

    /// All that may be written under the id with this index in the lease.
    pub(crate) fn holdings_at(&self, index: u64) -> Vec<Holding> {
        if let Some((scheme, placement)) = self.shards_at(index) {
            return placement.holdings(scheme).collect();
        }
        let disks = self.placements.get((index / PLACEMENT_PIECES) as usize);
        disks.into_iter().flatten().copied().map(Holding::whole).collect()
    }
}

/// The pieces that a large put has handed over so far. Nobody sees them until its commit.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Draft {
    #[n(0)] pub locker: LockerId,
    /// It has no holes, so its size is its `used_bytes`.
    #[n(1)] pub extent_map: ExtentMap,
    #[n(2)] pub chain: ChainId,
    /// `Globals::repair_causes` when the draft began. Repair does not see drafts, so it has to
    /// look again if this has risen by the commit.
    #[n(3)] pub repair_causes: u64,
    /// From format version 2: true if some piece of it may need repair.
    #[n(4)] pub needs_repair: Option<bool>,
    /// From format version 2: true if it has pieces, and all of them are encrypted.
    #[n(5)] pub is_encrypted: Option<bool>,
}
