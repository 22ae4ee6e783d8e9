//! Lines of a CSV file that start with `#`. A name or a value may start so too.

use crate::Result;
use crate::import::text::lines::Source;
use crate::import::text::record::{Form, Record};

/// More lines than this that start with `#` are taken for data.
const OPENING_LINES_MAX: u64 = 10_000;

/// The lines with a `#` that open a file.
pub struct Opening {
    pub count: u64,
    pub first_line: u64,
    pub last_line: u64,
    /// A name follows the first `#` at once, as in `#id,name`.
    pub starts_like_a_header: bool,
}

/// Whether a line has the space after its `#` that people put into a comment.
pub fn is_spaced(line: &str) -> bool {
    line.starts_with("# ") || line == "#"
}

/// Finds the lines with a `#` that follow line `skipped`. If the file has nothing after them they
/// are data, and this gives `None`.
pub fn opening(source: Source, skipped: u64, only_spaced: bool) -> Result<Option<Opening>> {
    let mut lines = source.lines()?;
    lines.skip(skipped)?;
    let mut found: Option<Opening> = None;
    while let Some(line) = lines.next()? {
        if line.text.trim().is_empty() {
            continue;
        }
        if !line.text.starts_with('#') || (only_spaced && !is_spaced(line.text)) {
            return Ok(found);
        }
        let opening = found.get_or_insert(Opening {
            count: 0,
            first_line: line.number,
            last_line: 0,
            starts_like_a_header: !is_spaced(line.text) && !line.text.starts_with("##"),
        });
        opening.count += 1;
        opening.last_line = line.number;
        if opening.count > OPENING_LINES_MAX {
            break;
        }
    }
    Ok(None)
}

/// Whether a record among the rows is a comment. One that `fits` as a row is data, unless comments
/// are expected there.
pub fn is_comment(record: &Record, fits: bool, expects_comments: bool) -> bool {
    let first = record.cell(0);
    if first.form != Form::Bare || !first.text.starts_with('#') {
        return false;
    }
    let is_spaced = first.text.starts_with("# ");
    if fits { expects_comments && is_spaced } else { is_spaced || record.width() == 1 }
}
