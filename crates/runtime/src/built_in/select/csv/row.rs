//! Cuts one CSV record into fields.

use csv_core::{ReadRecordResult, ReaderBuilder, Terminator};
use memchr::memchr2;

use crate::built_in::select::Quotes;
use crate::built_in::select::number::Number;

/// The most fields of a row that can be looked at, which bounds the memory for their ends.
const COLUMNS_MAX: usize = 1 << 16;

/// The fields of the last record.
pub struct Row {
    reader: csv_core::Reader,
    pub delimiter: u8,
    pub line_end: u8,
    /// Spaces follow each delimiter, and are no part of the field.
    pub is_padded: bool,
    text: Vec<u8>,
    text_len: usize,
    ends: Vec<usize>,
    pub fields: usize,
    /// The input ended within quotes.
    pub is_unclosed: bool,
}

impl Row {
    pub fn new(delimiter: u8, line_end: u8, quotes: Option<Quotes>) -> Self {
        let reader = ReaderBuilder::new()
            .delimiter(delimiter)
            .terminator(Terminator::Any(line_end))
            .quoting(quotes != Some(Quotes::Text))
            .build();
        Self {
            reader,
            delimiter,
            line_end,
            is_padded: false,
            text: vec![0; 256],
            text_len: 0,
            ends: vec![0; 16],
            fields: 0,
            is_unclosed: false,
        }
    }

    /// Reads the header that `input` starts with by the delimiter that gives it most fields. It
    /// gives the header's length too, if all of it is there.
    pub fn widest(
        delimiters: &[u8],
        input: &[u8],
        last: bool,
        line_end: u8,
        quotes: Option<Quotes>,
    ) -> Option<(usize, Self)> {
        let read = delimiters.iter().filter_map(|delimiter| {
            let mut row = Self::new(*delimiter, line_end, quotes);
            Some((row.read_header(input, last)?, row))
        });
        read.max_by_key(|(_, row)| row.fields)
    }

    /// Like [`Row::read`], for a header, which shows whether a space follows each delimiter.
    fn read_header(&mut self, input: &[u8], last: bool) -> Option<usize> {
        let len = self.read(input, last)?;
        let starts_with_a_space =
            |index| self.field(index).is_some_and(|name| name.starts_with(b" "));
        self.is_padded = self.fields > 1 && (1..self.fields).all(starts_with_a_space);
        if self.is_padded { self.read(input, last) } else { Some(len) }
    }

    /// Reads the record that `input` starts with, and gives its length, if all of it is there.
    pub fn read(&mut self, input: &[u8], last: bool) -> Option<usize> {
        self.reader.reset();
        self.text_len = 0;
        self.fields = 0;
        self.is_unclosed = false;
        let mut taken = 0;
        while taken < input.len() {
            // The parser sees a quote only at the very start of a field, so it is given one field
            // at a time, and never the padding.
            let mut piece = &input[taken..];
            if self.is_padded
                && let Some(end) = memchr2(self.delimiter, self.line_end, piece)
            {
                piece = &piece[..=end];
            }
            let fields_before = self.fields;
            if let Some(len) = self.parse(piece) {
                return Some(taken + len);
            }
            taken += piece.len();
            if self.is_padded && self.fields != fields_before {
                taken += input[taken..].iter().take_while(|byte| **byte == b' ').count();
            }
        }
        if !last {
            return None;
        }
        self.is_unclosed = self.parse(&[self.line_end]).is_none();
        if self.is_unclosed {
            self.parse(&[]);
        }
        Some(input.len())
    }

    /// Adds `input` to the record. If the record ends within it, this gives the length up to there.
    /// Empty input ends the record.
    fn parse(&mut self, input: &[u8]) -> Option<usize> {
        let mut taken = 0;
        loop {
            let (state, read, written, ended) = self.reader.read_record(
                &input[taken..],
                &mut self.text[self.text_len..],
                &mut self.ends[self.fields..],
            );
            taken += read;
            self.text_len += written;
            self.fields += ended;
            match state {
                ReadRecordResult::InputEmpty => return None,
                ReadRecordResult::OutputFull => self.text.resize(self.text_len * 2, 0),
                ReadRecordResult::OutputEndsFull if self.fields > COLUMNS_MAX => {
                    self.fields = COLUMNS_MAX
                }
                ReadRecordResult::OutputEndsFull => self.ends.resize(self.fields * 2, 0),
                ReadRecordResult::Record | ReadRecordResult::End => return Some(taken),
            }
        }
    }

    /// The fields that are not blank.
    pub fn filled(&self) -> impl Iterator<Item = &[u8]> {
        (0..).map_while(|index| self.field(index)).filter(|cell| !cell.trim_ascii().is_empty())
    }

    pub fn has_a_number(&self) -> bool {
        self.filled().any(|cell| Number::parse(cell).is_some())
    }

    pub fn field(&self, index: usize) -> Option<&[u8]> {
        let ends = &self.ends[..self.fields];
        let end = *ends.get(index).filter(|_| index < COLUMNS_MAX)?;
        let field = &self.text[ends[..index].last().copied().unwrap_or(0)..end];
        Some(field.strip_suffix(b"\r").filter(|_| index + 1 == ends.len()).unwrap_or(field))
    }
}
