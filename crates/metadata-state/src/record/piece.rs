//! Pieces, and the extent maps that make objects of them.

use std::ops::Range;

use berth_auth::receipt::Fingerprint;
use berth_protocol::write::Written;
use berth_types::id::{ChainId, ClusterTime, DiskId, ExtentMapId, LockerId, PieceId};
use berth_types::limits::STRIPE_MAX_BYTES;
use berth_types::locker::Tier;
use berth_types::table::RowGroupSummary;
use minicbor::{Decode, Encode};

use super::{LooseShards, Shards};
use super::{MapStorage, MapTotals, Overhead};

/// A committed piece.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Piece {
    #[n(0)] pub id: PieceId,
    /// The length and the CRC32C of what a read gives.
    #[n(1)] pub len: u32,
    #[n(2)] pub crc: u32,
    /// The disks that gave a receipt for all of it. There are none if it is coded.
    #[n(3)] pub disks: Vec<DiskId>,
    /// The disks that were sent it and gave no receipt. They may hold it all the same.
    #[n(4)] pub absent: Vec<DiskId>,
    /// The disks that repair has told to drop it, and when the last such order falls due.
    #[n(5)] pub dropped: Option<(Vec<DiskId>, ClusterTime)>,
    /// Until then a capability can write it again, or a copy may be on its way to a disk.
    #[n(6)] pub writable_until: ClusterTime,
    /// What the disks hold, apart from encryption, if that is not what a read gives: it went through
    /// a codec, or it is a row group.
    #[n(7)] pub encoded: Option<Encoded>,
    #[n(8)] pub row_group: Option<Box<RowGroupSummary>>,
    /// Set if the piece is shared, in which case its [`SharedPiece`](super::SharedPiece) has the
    /// disks. The extents with the same number here hold one reference together.
    #[n(9)] pub reference: Option<u64>,
    /// Set by a transition: where it belongs, unless its locker's own tier is slower.
    #[n(10)] pub tier: Option<Tier>,
    /// Set if the disks hold it encrypted under its locker's data key: the CRC32C of those bytes.
    #[n(11)] pub encrypted_crc: Option<u32>,
    /// From format version 2, as is the next: set if it is coded.
    #[n(12)] pub shards: Option<Box<Shards>>,
    #[n(13)] pub loose_shards: Option<Box<LooseShards>>,
}

/// The bytes of a piece as they are on the disks, and the chain that made them.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Encoded {
    #[n(0)] pub chain: ChainId,
    #[n(1)] pub len: u32,
    #[n(2)] pub crc: u32,
}

impl Piece {
    /// A piece that went through `chain`, and that all of `disks` hold.
    pub fn new(
        written: &Written,
        chain: ChainId,
        disks: Vec<DiskId>,
        writable_until: ClusterTime,
    ) -> Self {
        let Fingerprint { id, len, crc } = written.piece;
        let encoded = written.decoded().map(|_| Encoded { chain, len, crc });
        let (len, crc) = written.decoded().unwrap_or((len, crc));
        let row_group =
            written.group.clone().map(|given| Box::new(RowGroupSummary { updated: 0, ..*given }));
        Self {
            id,
            len,
            crc,
            disks,
            absent: Vec::new(),
            dropped: None,
            writable_until,
            encoded,
            row_group,
            reference: None,
            tier: None,
            encrypted_crc: written.encrypted_crc,
            shards: None,
            loose_shards: None,
        }
    }

    pub fn is_shared(&self) -> bool {
        self.reference.is_some()
    }

    /// What an extent holds of it once it is shared.
    pub(crate) fn as_reference(&self, reference: u64) -> Self {
        Self {
            disks: Vec::new(),
            absent: Vec::new(),
            dropped: None,
            writable_until: ClusterTime(0),
            row_group: self.row_group.clone(),
            reference: Some(reference),
            tier: None,
            shards: None,
            loose_shards: None,
            ..*self
        }
    }

    /// The records that it holds, if it is a table's.
    pub fn rows(&self) -> u64 {
        self.row_group.as_ref().map_or(0, |row_group| row_group.rows.into())
    }

    /// The last version of its table that updated its records.
    pub fn updated(&self) -> u64 {
        self.row_group.as_ref().map_or(0, |row_group| row_group.updated)
    }

    /// What a replica holds, and what the data shards make up.
    pub fn stored(&self) -> Fingerprint {
        let (len, crc) =
            self.encoded.map_or((self.len, self.crc), |encoded| (encoded.len, encoded.crc));
        Fingerprint { id: self.id, len, crc: self.encrypted_crc.unwrap_or(crc) }
    }

    pub fn is_encrypted(&self) -> bool {
        self.encrypted_crc.is_some()
    }

    /// The chain whose codecs a read must undo.
    pub fn chain(&self) -> ChainId {
        self.encoded.map_or(ChainId::NONE, |encoded| encoded.chain)
    }
}

/// In a table's extent map, each record takes up this many offsets: room for the largest piece.
pub(crate) const ROW_SPACE: u64 = STRIPE_MAX_BYTES as u64;

/// A run of an object's bytes that is a run of one piece's.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Extent {
    /// Where it starts in the object. A row group has no fixed place among the bytes, so it has
    /// `ROW_SPACE` times the number of records up to its end.
    #[n(0)] pub offset: u64,
    #[n(1)] pub len: u32,
    #[n(2)] pub piece_offset: u32,
    #[n(3)] pub piece: Piece,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }

    /// Where in the object its piece's first byte is, or was before it was overwritten. The piece
    /// must be private, as a shared one may have been copied without its start.
    pub fn piece_start(&self) -> u64 {
        self.offset - u64::from(self.piece_offset)
    }

    /// The part within `range`, if any.
    pub fn within(&self, range: Range<u64>) -> Option<Self> {
        let offset = self.offset.max(range.start);
        let end = self.end().min(range.end);
        (offset < end).then(|| Self {
            offset,
            len: (end - offset) as u32,
            piece_offset: self.piece_offset + (offset - self.offset) as u32,
            piece: self.piece.clone(),
        })
    }

    /// The numbers of the records in a table's extent.
    pub fn rows(&self) -> Range<u64> {
        let end = self.offset / ROW_SPACE;
        end - self.piece.rows()..end
    }
}

/// Which pieces make up an object, a part or a draft. A hole has no extent.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct ExtentMap {
    #[n(0)] pub id: ExtentMapId,
    /// The sum of its extents' lengths.
    #[n(1)] pub used_bytes: u64,
    /// Its extents in order, while they are few. After that each has a record of its own.
    #[n(2)] pub inline: Option<Vec<Extent>>,
    /// Only a table's map has one.
    #[n(3)] pub row_index: Option<Vec<RowIndexBlock>>,
    /// From format version 2, a map has these once its extents have records of their own.
    #[n(4)] pub totals: Option<MapTotals>,
    /// Set unless its extent records are its own alone, and have its own id in their keys.
    #[n(5)] pub storage: Option<MapStorage>,
}

impl ExtentMap {
    pub(crate) fn empty(id: ExtentMapId) -> Self {
        let inline = Some(Vec::new());
        Self { id, used_bytes: 0, inline, row_index: None, totals: None, storage: None }
    }

    /// The id in the keys of its extents and part spans.
    pub fn storage_id(&self) -> ExtentMapId {
        self.storage.map_or(self.id, |storage| storage.id)
    }

    /// Whether its extent records have a [`SharedMap`](super::SharedMap).
    pub fn is_shared(&self) -> bool {
        self.storage.is_some_and(|storage| storage.is_shared)
    }

    /// A view of the extent records with this id, for work that knows no owner of them.
    pub(crate) fn of_records(id: ExtentMapId) -> Self {
        Self { inline: None, ..Self::empty(id) }
    }

    /// All that it holds beside its owner's record: its extents' records, and its pieces.
    pub(crate) fn held(&self) -> Overhead {
        let (record_bytes, disk_bytes) = match (&self.inline, &self.totals) {
            (Some(inline), _) => (0, MapTotals::of(inline).piece_bytes),
            (None, Some(totals)) => (totals.record_bytes, totals.piece_bytes),
            (None, None) => (0, 0),
        };
        Overhead { record_bytes, disk_bytes, freeing_bytes: 0 }
    }
    /// How many records it has, if it is a table's.
    pub fn rows(&self) -> Option<u64> {
        Some(self.row_index.as_ref()?.last().map_or(0, |block| block.end_row))
    }
}

/// The totals of a run of row groups, by which a byte offset is found without reading them all.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct RowIndexBlock {
    /// The records in it and before it.
    #[n(0)] pub end_row: u64,
    #[n(1)] pub bytes: u64,
}

/// The extent map of an object that was replaced or deleted, kept for the reads under way. Its
/// extents have records of their own.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct RetiredMap {
    #[n(0)] pub locker: LockerId,
    /// The object's `rewritten`.
    #[n(1)] pub rewritten: u64,
    /// Its pieces are freed then.
    #[n(2)] pub keep_until: ClusterTime,
    #[n(3)] pub row_index: Option<Vec<RowIndexBlock>>,
    #[n(4)] pub storage: Option<MapStorage>,
    /// From version 2: the object's name. Only a read of that name may go on in the map.
    #[n(5)] pub name: Option<String>,
}

impl RetiredMap {
    pub(crate) fn into_map(self, id: ExtentMapId) -> ExtentMap {
        ExtentMap { row_index: self.row_index, storage: self.storage, ..ExtentMap::of_records(id) }
    }
}
