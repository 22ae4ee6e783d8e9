//! What the state and the log hold for repair and scrub.

use std::collections::BTreeSet;
use std::ops::Range;

use berth_types::health::ScrubReport;
use berth_types::id::{ClusterTime, DiskId, ExtentMapId, LockerId, PieceId};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::Piece;
use super::{Holding, Shards};

/// A piece, and the object that refers to it.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct OwnedPiece {
    /// The object's locker, or for a part of an upload that locker's parts namespace.
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub name: String,
    /// Where in the object the piece's first byte is, or was before it was overwritten.
    #[n(2)] pub offset: u64,
    /// Its `row_group` is left out, as that may be long and repair never changes it.
    #[n(3)] pub piece: Piece,
    /// From format version 2: the extent records that have it, or that will if an inline map grows.
    /// Repair finds it there once they are shared.
    #[n(4)] pub storage: Option<ExtentMapId>,
    /// Set if the piece or its extent records are shared. Then `locker` is their home, and `name`
    /// is empty.
    #[n(5)] pub is_shared: Option<bool>,
    /// From format version 2: set for a table's row group, which is never coded.
    #[n(6)] pub is_row_group: Option<bool>,
}

/// Where a write has put pieces that may need repair.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct RepairNote {
    /// The object's locker, or for a part of an upload that locker's parts namespace.
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub name: String,
    /// The offsets of the pieces' extents.
    #[n(2)] pub range: Range<u64>,
    /// What the note is about in place of an object.
    #[n(3)] pub shared: Option<Shared>,
}

/// Something that several objects may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[rustfmt::skip]
pub enum Shared {
    #[n(0)] Map(#[n(0)] ExtentMapId),
    #[n(1)] Piece(#[n(0)] PieceId),
}

impl OwnedPiece {
    /// The record through which objects hold it, if it is shared.
    pub fn shared(&self) -> Option<Shared> {
        self.is_shared?;
        Some(self.storage.map_or(Shared::Piece(self.piece.id), Shared::Map))
    }
}

impl RepairNote {
    pub(crate) fn new(locker: LockerId, name: &str, range: Range<u64>) -> Self {
        Self { locker, name: name.into(), range, shared: None }
    }

    pub(crate) fn of_shared(home: LockerId, shared: Shared) -> Self {
        Self { shared: Some(shared), ..Self::whole(home, "") }
    }

    /// For all of an object's pieces.
    pub(crate) fn whole(locker: LockerId, name: &str) -> Self {
        Self::new(locker, name, 0..u64::MAX)
    }
}

/// What became of one piece's repair.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct RepairOutcome {
    #[n(0)] pub owned: OwnedPiece,
    /// The disks that now hold a good copy.
    #[n(1)] pub copied: Vec<DiskId>,
    /// The disks that are to free theirs.
    #[n(2)] pub dropped: Vec<DiskId>,
}

/// What became of the repair of a piece that has shards, or was to get some.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct RecodeOutcome {
    #[n(0)] pub owned: OwnedPiece,
    /// What reads are to count on from now: these replicas, or these shards.
    #[n(1)] pub disks: Vec<DiskId>,
    #[n(2)] pub shards: Option<Box<Shards>>,
    /// Those of them that have just been written.
    #[n(3)] pub written: Vec<Holding>,
    /// What is to be freed.
    #[n(4)] pub dropped: Vec<Holding>,
}

/// How far a walk over every object's pieces has come.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[rustfmt::skip]
pub struct Walk {
    /// The key of the object at which it goes on.
    #[n(0)] pub(crate) key: Option<ByteVec>,
    /// Where it goes on within that object.
    #[n(1)] pub(crate) offset: u64,
    #[n(2)] pub ended: bool,
    /// Set once it is past the objects. `key` is then one of this stage's.
    #[n(3)] pub(crate) shared: Option<SharedStage>,
    /// The pieces of that object which it has met in part. Further extents may refer to them.
    #[cbor(skip)] pub(crate) split_pieces: BTreeSet<PieceId>,
}

/// What a walk reads after the objects, in order.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[cbor(index_only)]
#[rustfmt::skip]
pub(crate) enum SharedStage {
    #[n(0)] Maps,
    #[n(1)] Pieces,
}

/// The latest scrub. A new leader goes on from it.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[rustfmt::skip]
pub struct Scrub {
    #[n(0)] pub report: StoredScrubReport,
    #[n(1)] pub walk: Walk,
    /// The leader started it, so nobody waits for it.
    #[n(2)] pub periodic: bool,
    #[n(3)] pub saved: ClusterTime,
}

/// What a scrub has found. [`ScrubReport`] describes the fields.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[rustfmt::skip]
pub struct StoredScrubReport {
    #[n(0)] pub number: u64,
    #[n(1)] pub running: bool,
    #[n(2)] pub copies: u64,
    #[n(3)] pub bytes: u64,
    #[n(4)] pub unchecked_copies: u64,
    #[n(5)] pub damaged_copies: u64,
    #[n(6)] pub unmended_copies: u64,
    #[n(7)] pub unreadable_objects: u64,
    #[n(8)] pub unreadable_names: Vec<String>,
    #[n(9)] pub orphans: u64,
    #[n(10)] pub orphan_bytes: u64,
    #[n(11)] pub frees_orphans: bool,
    #[n(12)] pub ended_unix_ms: u64,
}

impl From<StoredScrubReport> for ScrubReport {
    fn from(stored: StoredScrubReport) -> Self {
        let mut report = Self::default();
        report.number = stored.number;
        report.running = stored.running;
        report.copies = stored.copies;
        report.bytes = stored.bytes;
        report.unchecked_copies = stored.unchecked_copies;
        report.damaged_copies = stored.damaged_copies;
        report.unmended_copies = stored.unmended_copies;
        report.unreadable_objects = stored.unreadable_objects;
        report.unreadable_names = stored.unreadable_names;
        report.orphans = stored.orphans;
        report.orphan_bytes = stored.orphan_bytes;
        report.frees_orphans = stored.frees_orphans;
        report.ended_unix_ms = stored.ended_unix_ms;
        report
    }
}
