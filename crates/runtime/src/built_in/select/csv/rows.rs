//! Reads the rows of a CSV, once its header is known.

use memchr::{memchr, memchr_iter};

use super::row::Row;
use crate::built_in::select::{Outcome, Quotes, Settings};

/// The rows under a header.
pub struct Rows {
    row: Row,
    /// With tabs or one column, and no word from the user, each row shows whether its quotes are
    /// plain text. This reads such a row.
    unquoted: Option<Row>,
    is_unquoted: bool,
    columns: usize,
}

impl Rows {
    /// `header` has just read the header.
    pub fn under(header: &Row, settings: Settings) -> Self {
        let columns = header.fields;
        let has_no_delimiter = columns == 1 && settings.delimiter.is_none();
        // Text has no NUL, so that parts nothing.
        let delimiter = if has_no_delimiter { 0 } else { header.delimiter };
        let may_be_plain = settings.quotes.is_none() && (has_no_delimiter || delimiter == b'\t');
        let row = |quotes| {
            let mut row = Row::new(delimiter, header.line_end, quotes);
            row.is_padded = header.is_padded;
            row
        };
        Self {
            row: row(settings.quotes),
            unquoted: may_be_plain.then(|| row(Some(Quotes::Text))),
            is_unquoted: false,
            columns,
        }
    }

    /// As [`Row::read`].
    pub fn read(&mut self, input: &[u8], last: bool) -> Outcome<Option<usize>> {
        self.is_unquoted = false;
        let Some(len) = self.row.read(input, last) else { return Ok(None) };
        let Row { delimiter, line_end, is_unclosed, .. } = self.row;
        let record = input[..len].strip_suffix(&[line_end]).unwrap_or(&input[..len]);
        if is_unclosed && record.trim_ascii_end().contains(&line_end) {
            return Err("met a quote that opens a cell and is never closed: give quotes=text if \
                        quotes are plain text"
                .into());
        }
        let Some(unquoted) = self.unquoted.as_mut().filter(|_| memchr(b'"', record).is_some())
        else {
            return Ok(Some(len));
        };
        let is_a_row = |line: &[u8]| memchr_iter(delimiter, line).count() + 1 == self.columns;
        if !record.split(|byte| *byte == line_end).all(is_a_row) {
            return Ok(Some(len));
        }
        let is_half_quoted =
            |field: &[u8]| field.starts_with(b"\"") && !field.trim_ascii_end().ends_with(b"\"");
        let has_plain_quotes = record.split(|byte| *byte == delimiter).any(is_half_quoted);
        if record.contains(&line_end) && (self.columns > 1 || has_plain_quotes) {
            return Err("met a quote that opens a cell of several lines, each of which could as \
                        well be a row: give quotes=text if quotes are plain text, or else quotes=csv"
                .into());
        }
        if has_plain_quotes {
            self.is_unquoted = true;
            unquoted.read(&input[..len], true);
        }
        Ok(Some(len))
    }

    /// Whether the last record, which is this text, is a comment between the rows.
    pub fn is_comment(&self, record: &[u8]) -> bool {
        record.starts_with(b"# ") && self.row.fields != self.columns
    }

    pub fn field(&self, index: usize) -> Option<&[u8]> {
        let row = self.unquoted.as_ref().filter(|_| self.is_unquoted).unwrap_or(&self.row);
        row.field(index)
    }
}
