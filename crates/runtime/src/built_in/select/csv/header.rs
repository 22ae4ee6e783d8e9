//! Finds a CSV's header, which may stand below a title or comments.

use std::ops::Range;

use memchr::memchr;

use super::row::Row;
use super::rows::Rows;
use super::title::{DELIMITERS, may_be_a_title, title_len};
use crate::built_in::select::condition::Condition;
use crate::built_in::select::decode::as_utf8;
use crate::built_in::select::grammar::Meanings;
use crate::built_in::select::{BOM, Input, Outcome, Settings};

/// The search ends at any of these limits, since it cannot be interrupted. Only the first line that
/// is no comment may have any length.
const TITLE_LINES_MAX: usize = 100;
const COMMENTS_MAX: usize = 1000;
const PASSED_MAX_BYTES: usize = 128 << 10;
const LATER_LINE_MAX_BYTES: usize = 64 << 10;

pub struct Header {
    /// Where it is in the input.
    pub span: Range<usize>,
    pub rows: Rows,
    pub conditions: Vec<Condition>,
}

/// The search for a line that has the columns which the conditions name.
pub struct Search<'a> {
    pub settings: Settings,
    pub line_end: u8,
    pub wanted: &'a [Meanings],
    pub input: Input,
}

impl Search<'_> {
    /// The first such line that has only a title or comments above it. It is `None` if more text
    /// must come first, or if there is none but empty lines.
    pub fn find(&self, text: &[u8], last: bool) -> Outcome<Option<Header>> {
        if self.input == Input::Whole
            && let Some(found) = self.below_title(text, last)
        {
            return Ok(Some(found));
        }
        // The last comment that has the columns. It is taken if nothing better follows, since
        // NumPy writes its header as a comment.
        let mut fallback = None;
        // Why the likeliest header, the first line with the most cells, will not do.
        let mut refusal: Option<(usize, String)> = None;
        let mut titles = 0;
        let mut comments = 0;
        let mut passed_bytes = 0;
        // The most cells in a line since the last empty one. A header has more than its title.
        let mut title_cells = 0;
        let mut at = if text.starts_with(BOM) { BOM.len() } else { 0 };
        while titles < TITLE_LINES_MAX && comments < COMMENTS_MAX && passed_bytes < PASSED_MAX_BYTES
        {
            let rest = &text[at..];
            let line = match memchr(self.line_end, rest) {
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
            if self.input == Input::Whole && may_be_a_title(line) {
                if let Some((_, row)) = self.widest(line, true) {
                    match self.bind(&row, at..at + line.len()) {
                        Ok(found) => fallback = Some((row.fields, found)),
                        Err(cause) => _ = refusal.get_or_insert((0, cause)),
                    }
                }
                comments += 1;
                passed_bytes += line.len();
                at += line.len();
                continue;
            }

            let shown =
                if titles == 0 { rest } else { &rest[..rest.len().min(LATER_LINE_MAX_BYTES)] };
            let is_all = shown.len() == rest.len();
            let (len, row) = match self.widest(shown, last && is_all) {
                Some(found) => found,
                None if is_all => return Ok(None),
                None => break,
            };
            let cells = row.filled().count();
            let is_data = row.has_a_number();
            let fits_the_fallback =
                fallback.as_ref().is_some_and(|(fields, _)| *fields == row.fields);
            if titles == 0 && fits_the_fallback && is_data {
                break;
            }
            if titles == 0 || (cells > title_cells && !is_data) {
                match self.bind(&row, at..at + len) {
                    Ok(found) => return Ok(Some(found)),
                    Err(cause) if refusal.as_ref().is_none_or(|(most, _)| cells > *most) => {
                        refusal = Some((cells, cause));
                    }
                    Err(_) => {}
                }
            }
            title_cells = title_cells.max(cells);
            titles += 1;
            passed_bytes += len;
            at += len;
        }
        match (fallback, refusal) {
            // What the search did not reach may hold the real header.
            _ if titles == 0 && (comments == COMMENTS_MAX || passed_bytes >= PASSED_MAX_BYTES) => {
                Err(format!(
                    "found no header within {COMMENTS_MAX} comment lines or {} KiB of them",
                    PASSED_MAX_BYTES >> 10
                ))
            }
            (Some((_, found)), _) => Ok(Some(found)),
            (None, Some((_, cause))) => Err(cause),
            (None, None) => Ok(None),
        }
    }

    fn below_title(&self, text: &[u8], last: bool) -> Option<Header> {
        let at = title_len(text, self.line_end)?;
        let (len, row) = self.widest(&text[at..], last).filter(|(_, row)| row.fields > 1)?;
        self.bind(&row, at..at + len).ok()
    }

    fn widest(&self, text: &[u8], last: bool) -> Option<(usize, Row)> {
        let delimiters = self.settings.delimiter.as_ref().map_or(DELIMITERS, std::slice::from_ref);
        Row::widest(delimiters, text, last, self.line_end, self.settings.quotes)
    }

    /// Takes `row` for the header, unless it lacks a column.
    fn bind(&self, row: &Row, span: Range<usize>) -> Outcome<Header> {
        let names = names(row);
        let conditions = self.wanted.iter().map(|meanings| meanings.bound(&names));
        let conditions = conditions.collect::<Outcome<_>>()?;
        Ok(Header { span, rows: Rows::under(row, self.settings), conditions })
    }
}

/// The columns' names. One that has none is named by its number, as an import names it.
fn names(row: &Row) -> Vec<String> {
    let name = |index| {
        Some(match row.field(index)?.trim_ascii() {
            b"" => format!("column{}", index + 1),
            name => String::from_utf8_lossy(&as_utf8(name)).into_owned(),
        })
    };
    (0..).map_while(name).collect()
}
