//! Finds a CSV file's delimiter, and what its quotes mean.

use super::sample::{has_a_typed_column, sample, title_len, usual_width};
use super::tokenizer::{Dialect, NO_DELIMITER};
use crate::import::text::lines::Source;
use crate::import::text::record::{Form, Record};
use crate::{Error, Quotes, Result};

pub const DELIMITERS: [u8; 4] = *b",;\t|";

/// The delimiter that a first line such as `sep=;` names.
pub fn excel_hint(source: Source) -> Result<Option<u8>> {
    Ok(match source.lines()?.next()?.map(|line| line.text.as_bytes()) {
        Some([b's', b'e', b'p', b'=', delimiter]) if *delimiter != b'"' => Some(*delimiter),
        _ => None,
    })
}

/// The delimiter that gives the most records one width.
pub fn find_delimiter(source: Source, skipped: u64, quotes: Quotes) -> Result<u8> {
    let mut scores = Vec::new();
    for delimiter in DELIMITERS {
        let dialect = Dialect { delimiter, is_padded: true, quotes };
        let sample = sample(source, dialect, skipped)?;
        let Some((_, count)) = usual_width(&sample) else { continue };
        let is_one_column = sample[0].width() == 1
            && title_len(&sample) == 0
            && (2 * count < sample.len() || is_punctuation(source, dialect, skipped)?);
        // The wrong delimiter cuts through quoted cells, and leaves their quotes behind.
        let mut cells = sample.iter().flat_map(Record::cells);
        let is_clean = !cells.any(|cell| cell.form == Form::Bare && cell.text.contains('"'));
        if !is_one_column {
            scores.push(((count, is_clean), delimiter, sample[0].line));
        }
    }
    scores.sort();
    match scores[..] {
        [] => Ok(NO_DELIMITER),
        [.., (score, one, line), (best, other, _)] if score == best => {
            let one = char::from(one);
            let other = char::from(other);
            let problem =
                format!("both {one:?} and {other:?} could part the cells; give --delimiter");
            Err(Error::at(line, problem))
        }
        [.., (_, delimiter, _)] => Ok(delimiter),
    }
}

/// Whether the delimiter is used as in sentences: mostly before a space, and not to set numbers
/// apart.
fn is_punctuation(source: Source, dialect: Dialect, skipped: u64) -> Result<bool> {
    let sample = sample(source, Dialect { is_padded: false, ..dialect }, skipped)?;
    let rows = sample.get(1..).unwrap_or_default();
    let later_cells = || rows.iter().flat_map(|row| row.cells().skip(1));
    let spaced = later_cells().filter(|cell| cell.text.starts_with(' ')).count();
    let narrowest = rows.iter().map(Record::width).min().unwrap_or(0);
    Ok(2 * spaced > later_cells().count() && !has_a_typed_column(rows, narrowest))
}

/// Whether a space follows every delimiter on the first line.
pub fn is_padded(source: Source, delimiter: u8, first: &Record) -> Result<bool> {
    let mut lines = source.lines()?;
    lines.skip(first.line - 1)?;
    let line = lines.next()?.map_or("", |line| line.text);
    let mut cells = line.split(char::from(delimiter)).skip(1);
    Ok(first.width() > 1
        && cells.next().is_some_and(|cell| cell.starts_with(' '))
        && cells.all(|cell| cell.is_empty() || cell.starts_with(' ')))
}

/// The line that shows quotes to be plain text, as they are in many files with tabs or with one
/// column. This reads the whole file from its record `first` on.
pub fn line_with_plain_quotes(
    source: Source,
    dialect: Dialect,
    first: &Record,
) -> Result<Option<u64>> {
    let quotes_names = first.cells().any(|cell| cell.form == Form::Quoted);
    if quotes_names || !matches!(dialect.delimiter, b'\t' | NO_DELIMITER) {
        return Ok(None);
    }
    let mut lines = source.lines()?;
    lines.skip(first.line - 1)?;
    let mut record = Record::default();
    let mut doubt = None;
    loop {
        let line = lines.line();
        match dialect.read(&mut lines, &mut record) {
            Ok(true) if could_be_rows(&record, lines.line() - line, first.width()) => {
                doubt.get_or_insert(line);
            }
            Ok(true) => {}
            Ok(false) => break,
            Err(Error::Line { .. }) => return Ok(Some(line)),
            Err(Error::Limit(_)) if lines.line() > line + 1 => return Ok(Some(line)),
            Err(error) => return Err(error),
        }
    }
    let problem = "a quote opens a cell of several lines, and each of them could as well be a row; \
                   give --quotes text if quotes are plain text, or else --quotes csv";
    doubt.map_or(Ok(None), |line| Err(Error::at(line, problem)))
}

/// Whether a record of several `lines` has the tabs for a row of `width` cells on each.
fn could_be_rows(record: &Record, lines: u64, width: usize) -> bool {
    let tabs = || record.text.matches('\t').count() + record.width() - 1;
    lines > 1 && width > 1 && tabs() as u64 == lines * (width as u64 - 1)
}
