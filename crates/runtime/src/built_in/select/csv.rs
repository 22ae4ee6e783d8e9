//! Cuts CSV into rows and fields.

use csv_core::{ReadRecordResult, ReaderBuilder, Terminator};
use memchr::{memchr, memchr_iter};

use super::{Outcome, Quotes};

/// Later fields of a row are not told apart.
const COLUMNS_MAX: usize = 1 << 16;

/// The fields of the last record.
pub struct Row {
    reader: csv_core::Reader,
    pub delimiter: u8,
    text: Vec<u8>,
    ends: Vec<usize>,
    pub fields: usize,
}

impl Row {
    pub fn new(delimiter: u8, line_end: u8, quotes: Option<Quotes>) -> Self {
        let reader = ReaderBuilder::new()
            .delimiter(delimiter)
            .terminator(Terminator::Any(line_end))
            .quoting(quotes != Some(Quotes::Text))
            .build();
        Self { reader, delimiter, text: vec![0; 256], ends: vec![0; 16], fields: 0 }
    }

    /// Reads the record that `input` starts with, and gives its length, if all of it is there.
    pub fn read(&mut self, input: &[u8], last: bool) -> Option<usize> {
        let (mut taken, mut filled) = (0, 0);
        self.fields = 0;
        self.reader.reset();
        while taken < input.len() || last {
            let (state, read, written, ended) = self.reader.read_record(
                &input[taken..],
                &mut self.text[filled..],
                &mut self.ends[self.fields..],
            );
            (taken, filled, self.fields) = (taken + read, filled + written, self.fields + ended);
            match state {
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::OutputFull => self.text.resize(filled * 2, 0),
                ReadRecordResult::OutputEndsFull if self.fields > COLUMNS_MAX => {
                    self.fields = COLUMNS_MAX
                }
                ReadRecordResult::OutputEndsFull => self.ends.resize(self.fields * 2, 0),
                ReadRecordResult::Record | ReadRecordResult::End => return Some(taken),
            }
        }
        None
    }

    pub fn field(&self, index: usize) -> Option<&[u8]> {
        let ends = &self.ends[..self.fields];
        let end = *ends.get(index).filter(|_| index < COLUMNS_MAX)?;
        let field = &self.text[ends[..index].last().copied().unwrap_or(0)..end];
        Some(field.strip_suffix(b"\r").filter(|_| index + 1 == ends.len()).unwrap_or(field))
    }
}

/// The rows under a header.
pub struct Rows {
    row: Row,
    /// With tabs, and no word from the user, each row shows whether its quotes are plain text.
    unquoted: Option<Row>,
    is_unquoted: bool,
    columns: usize,
    /// A space follows each delimiter, and is no part of the field.
    is_padded: bool,
    line_end: u8,
}

impl Rows {
    /// `header` has just read the header.
    pub fn under(header: &Row, is_given: bool, line_end: u8, quotes: Option<Quotes>) -> Self {
        let columns = header.fields;
        // One column has no delimiter, and text has no NUL.
        let delimiter = if columns == 1 && !is_given { 0 } else { header.delimiter };
        let may_be_plain = quotes.is_none() && delimiter == b'\t';
        let starts_with_a_space =
            |index| header.field(index).is_some_and(|name| name.starts_with(b" "));
        Self {
            row: Row::new(delimiter, line_end, quotes),
            unquoted: may_be_plain.then(|| Row::new(delimiter, line_end, Some(Quotes::Text))),
            is_unquoted: false,
            columns,
            is_padded: columns > 1 && (1..columns).all(starts_with_a_space),
            line_end,
        }
    }

    /// As [`Row::read`].
    pub fn read(&mut self, input: &[u8], last: bool) -> Outcome<Option<usize>> {
        self.is_unquoted = false;
        let Some(len) = self.row.read(input, last) else { return Ok(None) };
        let record = &input[..len];
        let Some(unquoted) = self.unquoted.as_mut().filter(|_| memchr(b'"', record).is_some())
        else {
            return Ok(Some(len));
        };
        let record = record.strip_suffix(&[self.line_end]).unwrap_or(record);
        let is_a_row = |line: &[u8]| memchr_iter(b'\t', line).count() + 1 == self.columns;
        if !record.split(|byte| *byte == self.line_end).all(is_a_row) {
            return Ok(Some(len));
        }
        if record.contains(&self.line_end) {
            return Err(
                "met a quote that opens a cell of several lines, each of which could as well \
                        be a row: give quotes=text if quotes are plain text, or else quotes=csv"
                    .into(),
            );
        }
        let is_half_quoted =
            |field: &[u8]| field.starts_with(b"\"") && !field.trim_ascii_end().ends_with(b"\"");
        if record.split(|byte| *byte == b'\t').any(is_half_quoted) {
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
        let field = row.field(index)?;
        Some(if self.is_padded { field.trim_ascii_start() } else { field })
    }
}
