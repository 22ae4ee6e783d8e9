//! Cuts the input into records, and passes on those that meet the conditions.

use std::time::Instant;

use memchr::memchr2;
use serde_json::Value as Json;

use super::condition::{Condition, Field, Pattern, Record, Value};
use super::csv::header::Search;
use super::csv::rows::Rows;
use super::decode::{ends_lines_with_cr, ends_rows_with_cr};
use super::grammar::Meanings;
use super::{BOM, Format, Input, Outcome, Quotes, Settings, json};
use crate::built_in::Transform;
use crate::executor::TURN;

/// The limit on the work for one record, since a search cannot be interrupted. This many steps
/// take about a second at the very worst.
const RECORD_STEPS_MAX: usize = 1 << 27;
/// The clock is read after this many steps, and the thread is given up after [`TURN`].
const STEPS_PER_LOOK: usize = 1 << 19;

/// A record may be copied this many times over: as the output, as a row's fields, and as UTF-8.
const COPIES_MAX: usize = 5;
/// What the widest CSV takes for its columns' names and its fields' ends.
const COLUMNS_BYTES: usize = 4 << 20;

pub struct Select {
    settings: Settings,
    input: Input,
    meanings: Vec<Meanings>,
    /// One of the `meanings` of each `where=`. For a CSV, they are settled once the header has
    /// come.
    conditions: Vec<Condition>,
    patterns: Vec<Pattern>,
    /// The most memory that all its patterns take, with those in its conditions.
    pattern_bytes: usize,
    /// The most steps for each byte of a record.
    weight: usize,
    /// LF or CR. It is known once the input has begun.
    line_end: Option<u8>,
    /// A CSV's rows, once its header has come.
    csv: Option<Box<Rows>>,
}

/// One record, without its line end.
struct Fields<'a> {
    select: &'a Select,
    record: &'a [u8],
    json: &'a Json,
}

impl Record for Fields<'_> {
    fn value(&self, field: &Field) -> Option<Value<'_>> {
        let Self { select, record, json } = *self;
        let text = match field {
            Field::Position(0) => record,
            Field::Position(position) => match (&select.csv, select.settings.delimiter) {
                (Some(rows), _) => rows.field(position - 1)?,
                (None, Some(delimiter)) => {
                    record.split(|byte| *byte == delimiter).nth(position - 1)?
                }
                (None, None) => record
                    .split(u8::is_ascii_whitespace)
                    .filter(|word| !word.is_empty())
                    .nth(position - 1)?,
            },
            Field::Text(range) => record[range.clone()].trim_ascii(),
            Field::Binary(range, read) => return Some(Value::Number(read(&record[range.clone()]))),
            Field::Pointer(pointer) => return json::value(json.pointer(pointer)?),
            Field::Column(_) => return None,
        };
        Some(if text.is_empty() { Value::Null(b"") } else { Value::Cell(text) })
    }

    fn has_decimal_commas(&self) -> bool {
        self.select.settings.decimal_comma
    }
}

impl Select {
    pub fn new(settings: Settings, meanings: Vec<Meanings>, patterns: Vec<Pattern>) -> Self {
        let conditions = meanings.iter().map(Meanings::likeliest).collect();
        let all_patterns = meanings.iter().filter_map(Meanings::pattern).chain(&patterns);
        let mut select = Self {
            pattern_bytes: all_patterns.map(Pattern::memory_bytes).sum(),
            settings,
            input: Input::Whole,
            meanings,
            conditions: Vec::new(),
            patterns,
            weight: 0,
            line_end: None,
            csv: None,
        };
        select.settle(conditions);
        select
    }

    fn settle(&mut self, conditions: Vec<Condition>) {
        let searches = self.patterns.iter().map(|pattern| pattern.weight);
        self.weight = conditions.iter().map(Condition::weight).chain(searches).sum();
        self.conditions = conditions;
    }

    fn find_line_end(&self, start: &[u8]) -> u8 {
        let has_cr = match self.settings.format {
            _ if self.input == Input::Part => false,
            // A log may have a progress bar's CRs within its first line.
            Format::Lines => ends_lines_with_cr(start) && !start.contains(&b'\n'),
            Format::Csv if self.settings.quotes != Some(Quotes::Text) => ends_rows_with_cr(start),
            _ => ends_lines_with_cr(start),
        };
        if has_cr { b'\r' } else { b'\n' }
    }

    /// Passes the header on, and gives the length of the input up to its end.
    fn read_header(
        &mut self,
        input: &[u8],
        last: bool,
        line_end: u8,
        output: &mut Vec<u8>,
    ) -> Outcome<usize> {
        let search =
            Search { settings: self.settings, line_end, wanted: &self.meanings, input: self.input };
        let Some(header) = search.find(input, last)? else { return Ok(0) };
        if input.starts_with(BOM) {
            output.extend_from_slice(BOM);
        }
        output.extend_from_slice(&input[header.span.clone()]);
        self.csv = Some(Box::new(header.rows));
        self.settle(header.conditions);
        Ok(header.span.end)
    }

    /// The length of the record that `input` starts with, if all of it is there.
    fn next_record(&mut self, input: &[u8], last: bool, line_end: u8) -> Outcome<Option<usize>> {
        match (self.settings.format, &mut self.csv) {
            (Format::Fixed(width), _) if input.len() >= width => Ok(Some(width)),
            (Format::Fixed(width), _) if last => {
                Err(format!("found {} bytes after the last record of {width}", input.len()))
            }
            (Format::Fixed(_), _) => Ok(None),
            (_, Some(rows)) => rows.read(input, last),
            // An LF ends a line even in text that began with CRs.
            _ => Ok(match memchr2(line_end, b'\n', input) {
                Some(at) if input[at..].starts_with(b"\r\n") => Some(at + 2),
                Some(at) => Some(at + 1),
                None => last.then_some(input.len()),
            }),
        }
    }

    fn passes(&self, mut record: &[u8]) -> Outcome<bool> {
        let format = self.settings.format;
        if !matches!(format, Format::Fixed(_)) {
            record = record.strip_prefix(BOM).unwrap_or(record);
            record = record.strip_suffix(b"\n").unwrap_or(record);
            record = record.strip_suffix(b"\r").unwrap_or(record);
        }
        if record.len() * self.weight > RECORD_STEPS_MAX {
            return Err(format!(
                "met a record of {} bytes, which is too long for such patterns: simplify them",
                record.len()
            ));
        }
        let is_comment = self.csv.as_ref().is_some_and(|rows| rows.is_comment(record));
        if is_comment || !self.patterns.iter().all(|pattern| pattern.is_in(record)) {
            return Ok(false);
        }
        let is_json = format == Format::Json && !self.conditions.is_empty();
        if is_json && record.trim_ascii().is_empty() {
            return Ok(false);
        }
        let json = if is_json { json::parse(record)? } else { Json::Null };
        let fields = Fields { select: self, record, json: &json };
        for condition in &self.conditions {
            if condition.holds(&fields)? != Some(true) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Transform for Select {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        let line_end = self.line_end.unwrap_or_else(|| self.find_line_end(input));
        self.line_end = Some(line_end);
        if self.settings.format == Format::Csv && self.csv.is_none() {
            return self.read_header(input, last, line_end, output);
        }
        let began = Instant::now();
        let mut rest = input;
        let mut steps = 0;
        while let Some(first) = rest.first() {
            if self.csv.is_some() && *first == line_end {
                rest = &rest[1..];
                continue;
            }
            let Some(len) = self.next_record(rest, last, line_end)? else { break };
            let (record, after) = rest.split_at(len);
            if self.passes(record)? {
                output.extend_from_slice(record);
            }
            rest = after;
            steps += record.len() * self.weight;
            if steps > STEPS_PER_LOOK {
                steps = 0;
                if began.elapsed() > TURN {
                    break;
                }
            }
        }
        Ok(input.len() - rest.len())
    }

    fn memory_bytes(&self, input: &[u8]) -> usize {
        let parsed_bytes = match self.settings.format {
            Format::Csv => COLUMNS_BYTES,
            Format::Json if !self.conditions.is_empty() => {
                json::parsed_bytes(input, self.line_end.unwrap_or(b'\n'))
            }
            _ => 0,
        };
        self.pattern_bytes + parsed_bytes + COPIES_MAX * input.len()
    }

    fn set_input(&mut self, input: Input) {
        self.input = input;
    }
}
