//! The first records of a CSV file, from which its header and dialect are found.

use super::tokenizer::Dialect;
use crate::import::text::lines::Source;
use crate::import::text::null_word::NullWord;
use crate::import::text::record::{Cell, Record};
use crate::{Error, Result};

const SAMPLE_RECORDS: usize = 100;
const SAMPLE_BYTES: usize = 1 << 20;

/// The first records that are not blank, up to one that this dialect cannot read.
pub fn sample(source: Source, dialect: Dialect, skipped: u64) -> Result<Vec<Record>> {
    let mut lines = source.lines()?;
    lines.skip(skipped)?;
    let mut records = Vec::new();
    let mut record = Record::default();
    let mut bytes = 0;
    while records.len() < SAMPLE_RECORDS && bytes < SAMPLE_BYTES {
        match dialect.read(&mut lines, &mut record) {
            Ok(true) if record.is_blank() => {}
            Ok(true) => {
                bytes += record.text.len();
                records.push(record.clone());
            }
            Ok(false) | Err(Error::Line { .. }) => break,
            Err(Error::Limit(_)) if !records.is_empty() => break,
            Err(error) => return Err(error),
        }
    }
    Ok(records)
}

/// The width that accounts for most cells, and how many records have it.
pub fn usual_width(sample: &[Record]) -> Option<(usize, usize)> {
    let count = |width| sample.iter().filter(|record| record.width() == width).count();
    let widths = sample.iter().map(Record::width).filter(|width| *width > 1);
    widths.map(|width| (width, count(width))).max_by_key(|(width, count)| width * count)
}

/// Whether some column of these rows has only numbers or dates, nulls aside.
pub fn has_a_typed_column(rows: &[Record], columns: usize) -> bool {
    (0..columns).any(|index| {
        let cells = rows.iter().map(|row| row.cell(index));
        let mut cells =
            cells.filter(|cell| !cell.value().is_empty() && NullWord::of(*cell).is_none());
        cells.next().is_some_and(Cell::looks_typed) && cells.all(Cell::looks_typed)
    })
}

/// How many records stand above the header. With no sign of a title it is none, and a record that
/// does not match the first is then an error.
pub fn title_len(sample: &[Record]) -> usize {
    let Some((width, _)) = usual_width(sample) else { return 0 };
    let usual = sample.iter().filter(|record| record.width() == width);
    let reach = usual.map(Record::reach).max().unwrap_or(0);
    let filled = |record: &Record| record.cells().filter(|cell| !cell.value().is_empty()).count();
    let Some(len @ 1..) = sample.iter().position(|record| filled(record) >= reach) else {
        return 0;
    };
    let title = &sample[..len];
    let header = &sample[len];
    let rows = &sample[len + 1..];

    let is_set_apart = header.line > title[len - 1].line + 1;
    // pandas leaves the name of its first column empty.
    if matches!(title, [only] if only.cell(0).is_blank() && filled(only) + 1 == reach) {
        return 0;
    }
    let heads_a_typed_column = has_a_typed_column(rows, reach);
    // A header that lacks a single name is not a title.
    let is_sparse = title.iter().all(|record| filled(record) == 1 || filled(record) + 1 < reach);
    let is_padded = title.iter().all(|record| record.width() == width && filled(record) == 1);
    let has_signs = is_set_apart || (is_sparse && heads_a_typed_column) || (is_padded && reach > 2);
    if has_signs && !header.cells().any(Cell::looks_typed) { len } else { 0 }
}
