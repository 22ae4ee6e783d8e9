//! How a client finds an object's bytes, and what it gets the right to read.

use std::ops::Range;

use berth_auth::capability::Capability;
use berth_types::function::Call;
use berth_types::object::{ObjectInfo, ReadPoint};
use berth_types::s3::Labels;
use berth_types::table::Schema;
use minicbor::{Decode, Encode};

/// A read of up to this many bytes fetches them all at once, so nothing is kept for it.
pub const ONE_FETCH_MAX_BYTES: u64 = 64 << 10;

/// What a read is to give.
#[derive(Clone, Debug, Encode, Decode)]
pub enum Reading {
    /// The object's bytes through its attached filters, and then these.
    #[n(0)]
    Filtered(#[n(0)] Vec<Call>),
    /// The object's bytes.
    #[n(1)]
    Decoded,
    /// Its pieces as they are stored.
    #[n(2)]
    Raw,
    /// What an earlier filter capability for the same read gave, whatever has been attached since.
    #[n(3)]
    Again(#[n(0)] Capability),
}

impl Reading {
    /// Whether the reader has named functions of its own choice, now or at the start of the read.
    pub fn names_functions(&self) -> bool {
        match self {
            Self::Filtered(calls) => !calls.is_empty(),
            Self::Decoded | Self::Raw => false,
            Self::Again(earlier) => {
                earlier.filter_capability().is_ok_and(|it| it.names_functions == Some(true))
            }
        }
    }
}

/// A run of an object's bytes, and the right to read it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Readable {
    /// Where it starts in the object.
    #[n(0)]
    pub offset: u64,
    /// Its length.
    #[n(1)]
    pub len: u32,
    /// Where it starts in its piece.
    #[n(2)]
    pub piece_offset: u32,
    /// The CRC32C of the whole piece, as its writer computed it.
    #[n(3)]
    pub piece_crc: u32,
    /// Names the piece and its replicas.
    #[n(4)]
    pub capability: Capability,
    /// Whether the read is of the whole piece as it is stored, in place of the run.
    #[n(5)]
    pub raw: bool,
}

impl Readable {
    /// Where it ends in the object.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }

    /// The part within `range`, if any.
    pub fn within(&self, range: &std::ops::Range<u64>) -> Option<Self> {
        let offset = self.offset.max(range.start);
        let end = self.end().min(range.end);
        (offset < end).then(|| Self {
            offset,
            len: (end - offset) as u32,
            piece_offset: self.piece_offset.saturating_add((offset - self.offset) as u32),
            ..self.clone()
        })
    }
}

/// The extents of the first part of a range. The gaps between them are holes.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Located {
    /// The object. Left out when a read resumes, as the object may be gone by then.
    #[n(0)]
    pub info: Option<ObjectInfo>,
    /// Where to resume.
    #[n(1)]
    pub point: ReadPoint,
    /// The extents, in order and cut to the range.
    #[n(2)]
    pub extents: Vec<Readable>,
    /// The offset up to which `extents` is complete.
    #[n(3)]
    pub end: u64,
    /// How long the capabilities last.
    #[n(4)]
    pub valid_ms: u64,
    /// The right to run the read's filters, if it has any.
    #[n(5)]
    pub filter_capability: Option<Capability>,
    /// The object's S3 headers and tags, if it has any. Left out when a read resumes.
    #[n(6)]
    pub labels: Option<Labels>,
}

/// Which row groups to find.
#[derive(Clone, Debug, Encode, Decode)]
pub enum Wanted {
    /// The first few of the row groups that hold these records.
    #[n(0)]
    Rows(#[n(0)] Range<u64>),
    /// The table's last few row groups.
    #[n(1)]
    Tail,
}

/// Some consecutive row groups of a table.
#[derive(Clone, Debug, Encode, Decode)]
pub struct LocatedRowGroups {
    /// The table. Left out when a session resumes.
    #[n(0)]
    pub table: Option<(ObjectInfo, Schema)>,
    /// Where to resume.
    #[n(1)]
    pub point: ReadPoint,
    /// The row groups, in order.
    #[n(2)]
    pub groups: Vec<RowGroupAt>,
    /// How long the capabilities last.
    #[n(3)]
    pub valid_ms: u64,
}

/// A row group, and the right to scan it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct RowGroupAt {
    /// Its records' numbers in the table.
    #[n(0)]
    pub rows: Range<u64>,
    /// The least and the greatest value of each field, as its writer gave them.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub bounds: Vec<u8>,
    /// The whole piece.
    #[n(2)]
    pub piece: Readable,
}
