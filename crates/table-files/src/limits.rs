//! The limits on what a file may hold, and on a batch.

use crate::Error;
use crate::error::excerpt;

pub const FIELDS_MAX: usize = 1024;
pub const NAME_MAX_BYTES: usize = 255;
pub const RECORD_MAX_BYTES: usize = 8 << 20;
/// Unless the user says otherwise, a compressed file may unpack to this many bytes, or to
/// [`UNPACKED_RATIO_MAX`] times its size if that is more.
pub const UNPACKED_FREE_BYTES: u64 = 256 << 20;
pub const UNPACKED_RATIO_MAX: u64 = 100;
pub const BATCH_ROWS: usize = 8192;
/// A batch ends with the record that takes it past this.
pub const BATCH_BYTES: usize = 8 << 20;

pub fn too_many_fields(line: u64) -> Error {
    Error::Limit(format!("line {line}: a table has at most {FIELDS_MAX} fields"))
}

pub fn record_too_long(line: u64, hint: &str) -> Error {
    Error::Limit(format!("line {line}: a record has at most {} MiB{hint}", RECORD_MAX_BYTES >> 20))
}

pub fn row_too_long(row: u64) -> Error {
    Error::Limit(format!("row {row}: a record has at most {} MiB", RECORD_MAX_BYTES >> 20))
}

/// Says what is wrong with the name of the column at this index.
pub fn check_name(index: usize, name: &str) -> Result<(), String> {
    match name.len() {
        0 => Err(format!("column {} has no name", index + 1)),
        1..=NAME_MAX_BYTES => Ok(()),
        _ => Err(format!("the name {} is longer than {NAME_MAX_BYTES} bytes", excerpt(name))),
    }
}

/// Whether an offset and the lengths after it stay within `end`.
pub fn lies_within(parts: &[i64], end: u64) -> bool {
    parts.iter().try_fold(end, |left, part| left.checked_sub((*part).try_into().ok()?)).is_some()
}
