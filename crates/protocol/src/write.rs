//! What a client needs to write pieces, and what it then hands in to commit them.

// A type's own line describes its plain fields.
#![allow(missing_docs)]

use berth_auth::capability::Capability;
use berth_auth::receipt::ShardSums;
use berth_auth::receipt::{Fingerprint, Plain, Receipt};
use berth_types::function::Scope;
use berth_types::id::{DiskId, ExtentMapId, PieceId};
use berth_types::object::Condition;
use berth_types::table::RowGroupSummary;
use minicbor::{Decode, Encode};

/// The right to write a lease's pieces: one capability for each placement.
#[derive(Clone, Debug, Encode, Decode)]
pub struct LeaseTerms {
    #[n(0)]
    pub capabilities: Vec<Capability>,
    #[n(1)]
    pub valid_ms: u64,
    /// Whether some placement has fewer disks than the locker has replicas or shards.
    #[n(2)]
    pub short: bool,
    /// Where the filters of its chain allow a write to be cut into pieces.
    #[n(3)]
    pub cut: Scope,
    /// Whether some objects of the locker may have other chains than the rest.
    #[n(4)]
    pub chains_vary: bool,
    /// The disks that are in its placements though they are slow, for want of others.
    #[cbor(n(5), default)]
    pub slow_disks: Vec<DiskId>,
    /// Further placements with ids of their own, whose pieces are coded. They take no piece under
    /// 256 KiB, and no row group. A client that does not know them has its pieces coded later.
    #[cbor(n(6), default)]
    pub coded: Vec<Capability>,
}

/// The object that a change is to, and what must be true of it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Subject {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub condition: Condition,
}

/// A piece that disks hold, ready to be committed.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Written {
    /// The piece.
    #[n(0)]
    pub piece: Fingerprint,
    /// A receipt from each disk that holds it.
    #[n(1)]
    pub receipts: Vec<Receipt>,
    /// What it decodes to, if it went through a codec.
    #[n(2)]
    pub plain: Option<Plain>,
    /// What it holds, if it is a table's.
    #[n(3)]
    pub group: Option<Box<RowGroupSummary>>,
    /// The CRC32C of what the disks hold, if that is encrypted. The leader takes it from the
    /// receipts, whatever a client has put here.
    #[n(4)]
    pub encrypted_crc: Option<u32>,
    /// Set if each receipt is for a shard.
    #[n(5)]
    pub shards: Option<Box<ShardSums>>,
}

impl Written {
    /// A piece that the disks with these receipts hold just as it was sent.
    pub fn new(piece: Fingerprint, receipts: Vec<Receipt>) -> Self {
        Self { piece, receipts, plain: None, group: None, encrypted_crc: None, shards: None }
    }
    /// The bytes that it adds to an object. None are left if a filter dropped them all.
    pub fn object_bytes(&self) -> u32 {
        self.decoded().map_or(self.piece.len, |(len, _)| len)
    }

    /// The length and the CRC32C of what a read gives, unless that is what the disks hold.
    pub fn decoded(&self) -> Option<(u32, u32)> {
        let of_codec = self.plain.as_ref().map(|plain| (plain.len, plain.crc));
        of_codec.or_else(|| self.group.as_ref()?.plain)
    }
}

/// Where new row groups go in a table.
#[derive(Clone, Debug, Encode, Decode)]
pub struct RowSplice {
    /// The table's extent map, which tells it from a later table of the same name.
    #[n(0)]
    pub table: ExtentMapId,
    /// The first record and the pieces that the new row groups replace. Without these, the row
    /// groups are appended.
    #[n(1)]
    pub replaces: Option<(u64, Vec<PieceId>)>,
    /// Whether values change. Otherwise the replaced records are only gathered into larger row
    /// groups.
    #[n(2)]
    pub updates: bool,
}
