//! Tables: objects that have a schema, and whose pieces are row groups.
//!
//! Shapes, bounds and plans are bytes here. Only clients and osd-nodes look into them.

use std::ops::Range;

use minicbor::{Decode, Encode};

use crate::error::require;
use crate::id::{LayoutId, PieceId};
use crate::limits::check_count;
use crate::object::{ObjectInfo, ReadPoint, Readable};
use crate::{Error, ErrorKind, Result};

/// The most row groups that one append or update writes.
pub const SPLICE_MAX_GROUPS: usize = 1024;
/// The most bytes in the shapes and bounds of those.
pub const SPLICE_MAX_DESCRIBED_BYTES: usize = 3 << 19;
const FIELDS_MAX: usize = 1024;
const WORD_MAX_BYTES: usize = 255;
const SCHEMA_MAX_BYTES: usize = 64 << 10;
const GROUP_MAX_ROWS: u32 = 1 << 18;
const GROUP_MAX_DESCRIBED_BYTES: usize = 48 << 10;

coded_enum! {
    /// The order of a table's values on the disks.
    TableLayout, "a layout" {
        /// Record by record. A scan reads every field.
        Nsm = 0 "nsm",
        /// Field by field. Fetching a record takes one read for each field.
        Dsm = 1 "dsm",
        /// Field by field, within runs of records that one read can fetch.
        Csm = 2 "csm",
    }
}

/// Why a table cannot be written where a codec or a filter would change its bytes.
pub fn has_functions() -> Error {
    ErrorKind::Invalid.because(
        "functions are attached to writes here, and a disk could not scan what they store: \
         keep tables in a locker without them",
    )
}

/// What makes an object a table.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Schema {
    /// For new row groups.
    #[n(0)]
    pub layout: TableLayout,
    /// In order.
    #[n(1)]
    pub fields: Vec<Field>,
}

/// One field of a [`Schema`].
#[derive(Clone, Debug, Encode, Decode)]
pub struct Field {
    /// Its name.
    #[n(0)]
    pub name: String,
    /// The word for its type.
    #[n(1)]
    pub type_name: String,
    /// The bytes of a value, unless they vary.
    #[n(2)]
    pub len: Option<u32>,
}

impl Schema {
    /// Checks its size.
    pub fn check(&self) -> Result<()> {
        check_count("fields", self.fields.len(), FIELDS_MAX)?;
        let words = || self.fields.iter().flat_map(|field| [&field.name, &field.type_name]);
        let bytes = words().map(String::len).sum();
        check_count("bytes in the fields' names and types", bytes, SCHEMA_MAX_BYTES)?;
        require(words().all(|word| (1..=WORD_MAX_BYTES).contains(&word.len())), || {
            format!("a field's name and its type have 1 to {WORD_MAX_BYTES} bytes")
        })
    }
}

/// What a table's piece holds, on its writer's word. The first pieces hold no records: they are the
/// start of the table's plain bytes, stored as they are.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
pub struct Group {
    /// How many records.
    #[n(0)]
    pub rows: u32,
    /// Where each value lies.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub shape: Vec<u8>,
    /// The least and the greatest value of each field.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub bounds: Vec<u8>,
    /// The length and the CRC32C of what a plain read gives, if there are records.
    #[n(3)]
    pub plain: Option<(u32, u32)>,
    /// The last version of the table that updated these records. The metadata server sets it.
    #[n(4)]
    pub updated: u64,
}

impl Group {
    /// Its part of a message or a record.
    pub fn described_bytes(&self) -> usize {
        self.shape.len() + self.bounds.len()
    }

    /// Checks it for a piece of this length. A quota counts plain bytes, so they are never fewer.
    pub fn check(&self, stored_len: u32) -> Result<()> {
        check_count("bytes about a row group", self.described_bytes(), GROUP_MAX_DESCRIBED_BYTES)?;
        let sound = match self.plain {
            Some((len, _)) => (1..=GROUP_MAX_ROWS).contains(&self.rows) && len >= stored_len,
            None => self.rows == 0 && self.described_bytes() == 0,
        };
        require(sound, || "a row group's lengths disagree".into())
    }
}

/// Which row groups to find.
#[derive(Clone, Debug, Encode, Decode)]
pub enum Wanted {
    /// The first of those that hold these records.
    #[n(0)]
    Rows(#[n(0)] Range<u64>),
    /// The last few.
    #[n(1)]
    Tail,
}

/// Some consecutive row groups of a table.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Groups {
    /// The table. Left out when a session resumes.
    #[n(0)]
    pub table: Option<(ObjectInfo, Schema)>,
    /// Where to resume.
    #[n(1)]
    pub point: ReadPoint,
    /// In order.
    #[n(2)]
    pub groups: Vec<GroupAt>,
    /// How long the capabilities last.
    #[n(3)]
    pub valid_ms: u64,
}

/// A row group, and the right to scan it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct GroupAt {
    /// Its records' numbers in the table.
    #[n(0)]
    pub rows: Range<u64>,
    /// As its writer gave them.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub bounds: Vec<u8>,
    /// The whole piece.
    #[n(2)]
    pub piece: Readable,
}

/// Where new row groups go in a table.
#[derive(Clone, Debug, Encode, Decode)]
pub struct RowSplice {
    /// Tells the table from a later one of its name.
    #[n(0)]
    pub table: LayoutId,
    /// The first record and the pieces that they replace. With none, they go at the end.
    #[n(1)]
    pub replaces: Option<(u64, Vec<PieceId>)>,
    /// Values change. Otherwise the replaced records are only gathered into larger groups.
    #[n(2)]
    pub updates: bool,
}

/// What comes with the payload of a scan's answer.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Scanned {
    /// The payload's CRC32C.
    #[n(0)]
    pub crc: u32,
    /// What the device read.
    #[n(1)]
    pub disk_bytes: u64,
    /// In how many requests.
    #[n(2)]
    pub disk_reads: u64,
}
