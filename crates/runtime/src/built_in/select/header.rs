//! Finds a CSV's header, which may stand below a title or comments.

use std::ops::Range;

use memchr::memchr;

use super::condition::Condition;
use super::csv::{Row, Rows};
use super::decode::as_utf8;
use super::grammar::Readings;
use super::number::Number;
use super::{BOM, Outcome, Settings};

/// Of those that give as many columns, the last is taken.
const DELIMITERS: &[u8] = b"|\t;,";
/// The search ends at any of these limits. The first line that is no comment may have any length.
const TITLE_LINES_MAX: usize = 100;
const COMMENTS_MAX: usize = 1000;
const LATER_LINE_MAX_BYTES: usize = 64 << 10;

pub struct Header {
    /// Where it is in the input.
    pub span: Range<usize>,
    pub rows: Rows,
    pub conditions: Vec<Condition>,
}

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

/// The names as an import gives them.
fn names(row: &Row) -> Vec<String> {
    let name = |index| {
        Some(match row.field(index)?.trim_ascii() {
            b"" => format!("column{}", index + 1),
            name => String::from_utf8_lossy(&as_utf8(name)).into_owned(),
        })
    };
    (0..).map_while(name).collect()
}

fn filled_cells(row: &Row) -> impl Iterator<Item = &[u8]> {
    (0..).map_while(|index| row.field(index)).filter(|cell| !cell.trim_ascii().is_empty())
}

/// Reads the record that `input` starts with by the delimiter that gives it most fields.
fn widest<'a>(tried: &'a mut [Row], input: &[u8], last: bool) -> Option<(usize, &'a Row)> {
    let read = tried.iter_mut().filter_map(|row| Some((row.read(input, last)?, &*row)));
    read.max_by_key(|(_, row)| row.fields)
}

/// The first line that has the columns which `wanted` names, and has only a title or comments above
/// it. It is `None` if more input must come first, or if there is none but empty lines.
pub fn find(
    input: &[u8],
    last: bool,
    line_end: u8,
    settings: Settings,
    wanted: &[Readings],
) -> Outcome<Option<Header>> {
    let delimiters = settings.delimiter.as_ref().map_or(DELIMITERS, std::slice::from_ref);
    let new_row = |delimiter: &u8| Row::new(*delimiter, line_end, settings.quotes);
    let mut tried: Vec<_> = delimiters.iter().map(new_row).collect();
    let header = |row: &Row, span| {
        let names = names(row);
        let conditions =
            wanted.iter().map(|readings| readings.bound(&names)).collect::<Outcome<_>>()?;
        let rows = Rows::under(row, settings.delimiter.is_some(), line_end, settings.quotes);
        Outcome::Ok(Header { span, rows, conditions })
    };

    // It is taken if nothing better follows: NumPy writes its header as a comment.
    let mut fallback = None;
    // That of the first line with the most cells, which is the likeliest header.
    let mut refusal: Option<(usize, String)> = None;
    let (mut titles, mut comments) = (0, 0);
    // The most cells in a line since the last empty one. A header has more than its title.
    let mut title_cells = 0;
    let mut at = if input.starts_with(BOM) { BOM.len() } else { 0 };
    while titles < TITLE_LINES_MAX && comments < COMMENTS_MAX {
        let rest = &input[at..];
        let line = match memchr(line_end, rest) {
            Some(end) => &rest[..=end],
            None if !last => return Ok(None),
            None if rest.is_empty() => break,
            None => rest,
        };
        if line.trim_ascii().is_empty() {
            title_cells = 0;
            at += line.len();
            continue;
        }
        if may_be_a_title(line) {
            if let Some((_, row)) = widest(&mut tried, line, true) {
                match header(row, at..at + line.len()) {
                    Ok(found) => fallback = Some((row.fields, found)),
                    Err(cause) => _ = refusal.get_or_insert((0, cause)),
                }
            }
            comments += 1;
            at += line.len();
            continue;
        }

        let shown = if titles == 0 { rest } else { &rest[..rest.len().min(LATER_LINE_MAX_BYTES)] };
        let is_all = shown.len() == rest.len();
        let (len, row) = match widest(&mut tried, shown, last && is_all) {
            Some(found) => found,
            None if is_all => return Ok(None),
            None => break,
        };
        let cells = filled_cells(row).count();
        let is_data = filled_cells(row).any(|cell| Number::parse(cell).is_some());
        let fits_the_fallback = fallback.as_ref().is_some_and(|(fields, _)| *fields == row.fields);
        if cells > title_cells && !(is_data && (titles > 0 || fits_the_fallback)) {
            match header(row, at..at + len) {
                Ok(found) => return Ok(Some(found)),
                Err(cause) if refusal.as_ref().is_none_or(|(most, _)| cells > *most) => {
                    refusal = Some((cells, cause));
                }
                Err(_) => {}
            }
        }
        if titles == 0 && fits_the_fallback && is_data {
            break;
        }
        title_cells = title_cells.max(cells);
        titles += 1;
        at += len;
    }
    match (fallback, refusal) {
        (Some((_, found)), _) => Ok(Some(found)),
        (None, Some((_, cause))) => Err(cause),
        (None, None) => Ok(None),
    }
}
