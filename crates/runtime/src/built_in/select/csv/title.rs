//! Tells the title or comments above a CSV's header from the header, by the text alone.

use super::row::Row;
use crate::built_in::select::BOM;
use crate::built_in::select::number::Number;

/// The delimiters to try. Of those that give equally many columns, the last is taken.
pub const DELIMITERS: &[u8] = b"|\t;,";
/// How much of a file's start [`title_len`] looks at.
pub const TITLE_SAMPLE_BYTES: usize = 16 << 10;
const SAMPLED_TITLE_LINES: usize = 10;
const SAMPLED_ROWS: usize = 10;

/// Whether a first line could be passed over even though it has the columns that are asked for.
pub fn may_be_a_title(line: &[u8]) -> bool {
    is_comment(line) || is_padded_title(line)
}

fn is_comment(line: &[u8]) -> bool {
    matches!(line, [b'#'] | [b'#', b' ' | b'#' | b'\r' | b'\n', ..])
}

/// A spreadsheet fills a title's row up with empty cells.
fn is_padded_title(line: &[u8]) -> bool {
    let line = line.trim_ascii();
    let first_delimiter = line.iter().position(|byte| DELIMITERS.contains(byte));
    first_delimiter.is_some_and(|at| line[at..].iter().all(|byte| DELIMITERS.contains(byte)))
}

/// Where the header starts, if the file opens with a few short lines, and a longer line of words
/// then heads a column of numbers. Those lines are a title even if a word of theirs is also a
/// column's name, as in `Sales` above `item,sales`.
pub fn title_len(start: &[u8], line_end: u8) -> Option<usize> {
    let sample = &start[..start.len().min(TITLE_SAMPLE_BYTES)];
    let is_all = sample.len() < TITLE_SAMPLE_BYTES;
    let mut at = if sample.starts_with(BOM) { BOM.len() } else { 0 };
    let mut title_fields = 0;
    for _ in 0..=SAMPLED_TITLE_LINES {
        let blank_len = sample[at..].len() - sample[at..].trim_ascii_start().len();
        let blank_lines = sample[at..at + blank_len].iter().rposition(|byte| *byte == line_end);
        at += blank_lines.map_or(0, |last| last + 1);
        let rest = Some(&sample[at..]).filter(|rest| !rest.trim_ascii().is_empty())?;
        let (len, row) = Row::widest(DELIMITERS, rest, is_all, line_end, None)?;
        // A header that lacks a single name, as R writes it, is no title.
        let is_longer = row.fields > title_fields + usize::from(title_fields > 1);
        let is_set_apart = blank_lines.is_some() && row.fields > title_fields;
        let fields = row.fields;
        if title_fields > 0
            && (is_longer || is_set_apart)
            && heads_numbers(row, &rest[len..], is_all)
        {
            return Some(at);
        }
        title_fields = title_fields.max(fields);
        at += len;
    }
    None
}

/// Whether `row` holds only words, and the rows in `rest` fit under it and have a column of
/// numbers.
fn heads_numbers(mut row: Row, mut rest: &[u8], is_all: bool) -> bool {
    if row.has_a_number() {
        return false;
    }
    let columns = row.fields;
    // For each column, how many more numbers than words it has.
    let mut leads = vec![0; columns];
    for _ in 0..SAMPLED_ROWS {
        rest = &rest[rest.iter().take_while(|byte| b"\r\n".contains(byte)).count()..];
        let Some(len) = row.read(rest, is_all).filter(|len| *len > 0) else { break };
        if row.fields != columns {
            return false;
        }
        for (index, lead) in leads.iter_mut().enumerate() {
            match row.field(index).unwrap_or_default() {
                b"" => {}
                cell if Number::parse(cell).is_some() => *lead += 1,
                _ => *lead -= 1,
            }
        }
        rest = &rest[len..];
    }
    leads.iter().any(|lead| *lead > 0)
}
