//! `select`: passes on, unchanged, the records that meet every condition. A CSV's header passes too.

use std::time::Instant;

use berth_protocol::function::Scope;
use csv_core::{ReadRecordResult, ReaderBuilder, Terminator};
use memchr::memchr;
use regex::bytes::Regex;

use super::condition::{self, Condition, Number, Value};
use super::{Args, BuiltIn, Outcome, Transform};
use crate::executor::TURN;
use crate::split::is_utf16;

const BOM: &[u8] = b"\xef\xbb\xbf";

/// Its parsed form may be eighty times as large.
const JSON_LINE_MAX_BYTES: usize = 1 << 20;
/// Later fields of a row are not told apart.
const COLUMNS_MAX: usize = 1 << 16;
/// A search cannot be interrupted. This many steps take about a second at the very worst.
const RECORD_STEPS_MAX: usize = 1 << 27;
/// The clock is read after this many, and the thread given up after [`TURN`].
const STEPS_PER_LOOK: usize = 1 << 19;

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Lines,
    Csv,
    Json,
    Fixed(usize),
}

type ReadNumber = fn(&[u8]) -> Number;

enum Field {
    /// From 1. 0 is the whole line.
    Position(usize),
    /// A CSV column's name, until the header has come.
    Column(String),
    Pointer(String),
    Text(std::ops::Range<usize>),
    Binary(std::ops::Range<usize>, ReadNumber),
}

pub fn parse(args: &mut Args) -> Outcome<BuiltIn> {
    let (format, scope) = match args.one("format")?.unwrap_or("lines") {
        "lines" => (Format::Lines, Scope::Lines),
        "csv" => (Format::Csv, Scope::Csv),
        "jsonl" => (Format::Json, Scope::Lines),
        other => match other.replace("fixed:", "records:").parse() {
            Ok(Scope::Fixed(width)) => (Format::Fixed(width as usize), Scope::Fixed(width)),
            _ => return Err("does not know that format".into()),
        },
    };
    let delimiter = match args.one("delimiter")?.map(str::as_bytes) {
        None => None,
        Some(b"tab" | b"\\t") => Some(b'\t'),
        Some([byte]) => Some(*byte),
        Some(_) => return Err("needs delimiter= to be one ASCII character, or tab".into()),
    };
    let decimal_comma = match args.one("decimal")? {
        None | Some(".") => false,
        Some(",") => true,
        Some(_) => return Err("needs decimal= to be . or ,".into()),
    };
    let [conditions, patterns] = ["where", "match"]
        .map(|name| args.all(name).into_iter().map(str::to_owned).collect::<Vec<_>>());
    if conditions.is_empty() && patterns.is_empty() {
        return Err("needs where= or match=".into());
    }
    Ok(BuiltIn::new(scope, move || {
        let condition = |text: &String| {
            let (field, operator, value) = condition::split(text)?;
            match (Field::parse(field, format)?, Condition::new(operator, value, decimal_comma)?) {
                (Field::Binary(..), condition) if !condition.is_numeric() => {
                    Err(format!("can only compare {field} with a number"))
                }
                both => Ok(both),
            }
        };
        let conditions: Vec<_> = conditions.iter().map(condition).collect::<Outcome<_>>()?;
        let patterns: Vec<_> =
            patterns.iter().map(|text| condition::pattern(text)).collect::<Outcome<_>>()?;
        let searches =
            conditions.iter().filter_map(|(_, condition)| condition.pattern()).chain(&patterns);
        Ok(Select {
            weight: searches.map(condition::weight).sum::<usize>() + conditions.len(),
            conditions,
            patterns,
            format,
            delimiter,
            started: false,
            csv: None,
        })
    }))
}

impl Field {
    fn parse(text: &str, format: Format) -> Outcome<Self> {
        match format {
            Format::Csv => Ok(Self::Column(text.into())),
            Format::Json => Ok(Self::Pointer(format!("/{}", text.replace('/', "~1").replace('.', "/")))),
            Format::Lines => text.parse().map(Self::Position).map_err(|_| {
                format!("takes a line's fields by number: for {text:?}, add format=csv or format=jsonl")
            }),
            Format::Fixed(width) => Self::within(text, width).ok_or_else(|| {
                format!("needs a field within {width} bytes, as OFFSET:LENGTH or OFFSET:TYPE (i32, u32, f32, i64, u64, f64)")
            }),
        }
    }

    fn within(text: &str, width: usize) -> Option<Self> {
        macro_rules! read {
            ($type:ty, $as:ident) => {
                (
                    size_of::<$type>(),
                    Some(|bytes: &[u8]| {
                        Number::$as(
                            <$type>::from_le_bytes(bytes.try_into().unwrap_or_default()).into(),
                        )
                    }),
                )
            };
        }
        let (offset, kind) = text.split_once(':')?;
        let (len, read): (usize, Option<ReadNumber>) = match kind {
            "i32" => read!(i32, Whole),
            "u32" => read!(u32, Whole),
            "i64" => read!(i64, Whole),
            "u64" => read!(u64, Whole),
            "f32" => read!(f32, Real),
            "f64" => read!(f64, Real),
            len => (len.parse().ok()?, None),
        };
        let offset: usize = offset.parse().ok()?;
        let range = offset..offset.checked_add(len).filter(|end| *end <= width)?;
        Some(read.map_or(Self::Text(range.clone()), |read| Self::Binary(range, read)))
    }
}

/// The fields of the last CSV record.
struct Row {
    reader: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    fields: usize,
}

impl Row {
    fn new(delimiter: u8) -> Self {
        let reader =
            ReaderBuilder::new().delimiter(delimiter).terminator(Terminator::Any(b'\n')).build();
        Self { reader, text: vec![0; 256], ends: vec![0; 16], fields: 0 }
    }

    /// Reads the record that `input` starts with, and gives its length, if all of it is there.
    fn read(&mut self, input: &[u8], last: bool) -> Option<usize> {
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

    fn field(&self, index: usize) -> Option<&[u8]> {
        let ends = &self.ends[..self.fields];
        let end = *ends.get(index).filter(|_| index < COLUMNS_MAX)?;
        let field = &self.text[ends[..index].last().copied().unwrap_or(0)..end];
        Some(field.strip_suffix(b"\r").filter(|_| index + 1 == ends.len()).unwrap_or(field))
    }
}

struct Select {
    conditions: Vec<(Field, Condition)>,
    patterns: Vec<Regex>,
    /// The most steps for each byte of a record.
    weight: usize,
    format: Format,
    delimiter: Option<u8>,
    started: bool,
    /// Once the header has come.
    csv: Option<Box<Row>>,
}

impl Select {
    /// Finds the delimiter and the columns, and gives the header's length.
    fn read_header(&mut self, input: &[u8], last: bool) -> Outcome<Option<usize>> {
        // Of those that give as many columns, the last is taken.
        let tried = self.delimiter.map_or(b"|\t;,".to_vec(), |delimiter| vec![delimiter]);
        let rows = tried.into_iter().map(Row::new).map(|mut row| (row.read(input, last), row));
        let Some((Some(len), row)) = rows.max_by_key(|(len, row)| (len.is_some(), row.fields))
        else {
            return Ok(None);
        };
        let names: Vec<_> =
            (0..).map_while(|index| row.field(index)).map(String::from_utf8_lossy).collect();
        for (field, _) in &mut self.conditions {
            let Field::Column(wanted) = field else { continue };
            let mut named = names
                .iter()
                .enumerate()
                .filter(|(_, name)| name.trim() == wanted)
                .map(|(index, _)| index + 1);
            let numbered =
                || wanted.parse().ok().filter(|number| (1..=names.len()).contains(number));
            *field = Field::Position(match (named.next().or_else(numbered), named.next()) {
                (Some(position), None) => position,
                (Some(_), Some(_)) => {
                    return Err(format!("found two columns {wanted:?}: give its number"));
                }
                (None, _) => {
                    let names = names.join(", ");
                    return Err(format!(
                        "found no column {wanted:?}: the first line must be the header, and has {names:.300}"
                    ));
                }
            });
        }
        self.csv = Some(Box::new(row));
        Ok(Some(len))
    }

    /// The length of the record that `input` starts with, if all of it is there.
    fn next_record(&mut self, input: &[u8], last: bool) -> Outcome<Option<usize>> {
        Ok(match (self.format, &mut self.csv) {
            (Format::Fixed(width), _) if input.len() >= width => Some(width),
            (Format::Fixed(width), _) if last => {
                return Err(format!(
                    "found {} bytes after the last record of {width}",
                    input.len()
                ));
            }
            (Format::Fixed(_), _) => None,
            (_, Some(row)) => row.read(input, last),
            _ => memchr(b'\n', input).map(|at| at + 1).or(last.then_some(input.len())),
        })
    }

    fn passes(&self, mut record: &[u8]) -> Outcome<bool> {
        if !matches!(self.format, Format::Fixed(_)) {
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
        if !self.patterns.iter().all(|pattern| pattern.is_match(record)) {
            return Ok(false);
        }
        let mut json = serde_json::Value::Null;
        if self.format == Format::Json
            && !self.conditions.is_empty()
            && !record.trim_ascii().is_empty()
        {
            if record.len() > JSON_LINE_MAX_BYTES {
                return Err(
                    "met a line over its limit of 1 MiB for JSON: give each value a line".into()
                );
            }
            json = serde_json::from_slice(record).map_err(|error| {
                format!(
                    "met a line that is not JSON ({error}): {:.80}",
                    String::from_utf8_lossy(record)
                )
            })?;
        }
        for (field, condition) in &self.conditions {
            if !condition.passes(self.value(field, record, &json))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn value<'a>(
        &'a self,
        field: &Field,
        record: &'a [u8],
        json: &'a serde_json::Value,
    ) -> Option<Value<'a>> {
        use serde_json::Value as Json;
        Some(match field {
            Field::Position(0) => Value::Text(record),
            Field::Position(position) => Value::Text(match (&self.csv, self.delimiter) {
                (Some(row), _) => row.field(position - 1)?,
                (None, Some(delimiter)) => {
                    record.split(|byte| *byte == delimiter).nth(position - 1)?
                }
                (None, None) => record
                    .split(u8::is_ascii_whitespace)
                    .filter(|word| !word.is_empty())
                    .nth(position - 1)?,
            }),
            Field::Text(range) => Value::Text(record[range.clone()].trim_ascii()),
            Field::Binary(range, read) => Value::Number(read(&record[range.clone()])),
            Field::Pointer(pointer) => match json.pointer(pointer)? {
                Json::String(text) => Value::Text(text.as_bytes()),
                Json::Number(number) => Value::Number(
                    number.as_i128().map(Number::Whole).or(number.as_f64().map(Number::Real))?,
                ),
                Json::Bool(truth) => Value::Text(if *truth { b"true" } else { b"false" }),
                Json::Null => Value::Text(b"null"),
                Json::Array(_) | Json::Object(_) => return None,
            },
            Field::Column(_) => return None,
        })
    }
}

impl Transform for Select {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        let is_text = !matches!(self.format, Format::Fixed(_));
        if !std::mem::replace(&mut self.started, true) && is_text {
            if is_utf16(input) {
                return Err("was given UTF-16: store the text as UTF-8".into());
            }
            if self.format != Format::Lines
                && input.trim_ascii_end().contains(&b'\r')
                && !input.contains(&b'\n')
            {
                return Err(
                    "was given lines that end with CR alone: store them with LF or CRLF".into()
                );
            }
        }
        let (mut rest, began, mut steps) = (input, Instant::now(), 0);
        while !rest.is_empty() {
            let (len, passes) = match (self.format, &self.csv) {
                (Format::Csv, Some(_)) if rest[0] == b'\n' => (Some(1), false),
                (Format::Csv, None) => (self.read_header(rest, last)?, true),
                _ => match self.next_record(rest, last)? {
                    Some(len) => (Some(len), self.passes(&rest[..len])?),
                    None => break,
                },
            };
            let Some((record, after)) = len.map(|len| rest.split_at(len)) else { break };
            if passes {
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
}
