//! Tables: objects that have a schema, and whose pieces are row groups.
//!
//! Shapes, bounds and plans are bytes here. Only clients and osd-nodes look into them.

use minicbor::{Decode, Encode};

use crate::error::require;
use crate::limits::check_count;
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

/// The order of a table's values on the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum TableLayout {
    /// Record by record. A scan reads every field.
    #[n(0)]
    Nsm = 0,
    /// Field by field. Fetching a record takes one read for each field.
    #[n(1)]
    Dsm = 1,
    /// Field by field, within runs of records that one read can fetch.
    #[n(2)]
    Csm = 2,
}

impl_words!(TableLayout, "a layout");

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
    /// The layout of new row groups.
    #[n(0)]
    pub layout: TableLayout,
    /// The fields, in order.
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

/// What a piece of a table holds, as its writer describes it. A table's first pieces hold no
/// records: they are the start of its plain bytes, stored as they are.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
pub struct RowGroupSummary {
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

impl RowGroupSummary {
    /// The bytes that its shape and bounds take in a message or a record.
    pub fn described_bytes(&self) -> usize {
        self.shape.len() + self.bounds.len()
    }

    /// Checks it for a piece of this length. A quota counts plain bytes, so those may not be fewer
    /// than the stored ones.
    pub fn check(&self, stored_len: u32) -> Result<()> {
        check_count("bytes about a row group", self.described_bytes(), GROUP_MAX_DESCRIBED_BYTES)?;
        let sound = match self.plain {
            Some((len, _)) => (1..=GROUP_MAX_ROWS).contains(&self.rows) && len >= stored_len,
            None => self.rows == 0 && self.described_bytes() == 0,
        };
        require(sound, || "a row group's lengths disagree".into())
    }
}
