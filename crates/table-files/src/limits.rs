//! The limits on what a file may hold, and on a batch.

use std::collections::HashSet;

use crate::Error;
use crate::error::excerpt;

pub const FIELDS_MAX: usize = 1024;
pub const NAME_MAX_BYTES: usize = 255;
pub const RECORD_MAX_BYTES: usize = 8 << 20;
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

pub fn check_names<'a>(names: impl IntoIterator<Item = &'a String>) -> Result<(), String> {
    let mut seen = HashSet::new();
    for (index, name) in names.into_iter().enumerate() {
        check_name(index, name)?;
        if !seen.insert(name) {
            return Err(format!("two columns have the name {}", excerpt(name)));
        }
    }
    Ok(())
}

/// Whether an offset and the lengths after it stay within `end`.
pub fn lies_within(parts: &[i64], end: u64) -> bool {
    parts.iter().try_fold(end, |left, part| left.checked_sub((*part).try_into().ok()?)).is_some()
}
