//! One record of a text file, in a buffer that the next one reuses.

use std::ops::Range;

use crate::Result;
use crate::value::is_number_or_time;
use crate::value::number::{Mark, Number};

/// How a cell was written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Form {
    /// JSON's null, or a missing key.
    #[default]
    Absent,
    /// CSV, without quotes.
    Bare,
    /// CSV, in quotes. Some programs quote everything, so this says nothing of the type.
    Quoted,
    /// CSV, in quotes that are there to show that it is text.
    QuotedText,
    JsonString,
    /// A JSON number or boolean.
    JsonLiteral,
    /// A JSON object or array.
    JsonNested,
}

#[derive(Clone, Copy, Debug)]
pub struct Cell<'a> {
    pub text: &'a str,
    pub form: Form,
}

impl<'a> Cell<'a> {
    /// The text to parse as a number, a date or the like. Spaces around a bare cell are left out.
    pub fn value(&self) -> &'a str {
        let bytes = self.text.as_bytes();
        let is_trim = bytes
            .first()
            .zip(bytes.last())
            .is_none_or(|(first, last)| first.is_ascii_graphic() && last.is_ascii_graphic());
        if is_trim || self.form != Form::Bare { self.text } else { self.text.trim() }
    }

    pub fn is_null(&self, nulls: &[String]) -> bool {
        self.form == Form::Absent
            || (self.form == Form::Bare && self.text.is_empty())
            || nulls.iter().any(|null| null == self.value())
    }

    /// Whether it has no quotes, and nothing but spaces.
    pub fn is_blank(&self) -> bool {
        self.form == Form::Bare && self.value().is_empty()
    }

    /// Whether it is a number, a date or a time, however its column is read.
    pub fn looks_typed(self) -> bool {
        is_number_or_time(self.value())
    }

    pub fn number(&self, mark: Mark) -> Option<Number<'a>> {
        Number::parse(self.value(), if self.form == Form::JsonLiteral { Mark::Point } else { mark })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Record {
    /// The line on which it starts.
    pub line: u64,
    pub text: String,
    pub spans: Vec<(Range<usize>, Form)>,
}

impl Record {
    pub fn reset(&mut self, line: u64) {
        self.line = line;
        self.text.clear();
        self.spans.clear();
    }

    pub fn width(&self) -> usize {
        self.spans.len()
    }

    pub fn cell(&self, index: usize) -> Cell<'_> {
        let (range, form) = self.spans.get(index).cloned().unwrap_or_default();
        Cell { text: &self.text[range], form }
    }

    pub fn cells(&self) -> impl DoubleEndedIterator<Item = Cell<'_>> + ExactSizeIterator {
        (0..self.width()).map(|index| self.cell(index))
    }

    pub fn is_blank(&self) -> bool {
        self.cells().all(|cell| cell.is_blank())
    }

    /// The number of cells up to the last that has text.
    pub fn reach(&self) -> usize {
        self.cells().rposition(|cell| !cell.value().is_empty()).map_or(0, |last| last + 1)
    }
}

/// One pass over the records of a file.
pub trait Records: Send {
    /// Reads the next record, or returns false at the end.
    fn read(&mut self, record: &mut Record) -> Result<bool>;

    /// The columns so far. A record has no more cells than this.
    fn names(&self) -> &[String];

    /// What the user should know of the records so far.
    fn notes(&self) -> Vec<String>;
}
