//! Reads JSON objects: one a line, or all in an array. Values stay text, so that a long number
//! keeps its digits.

mod array;

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use self::array::Elements;
use super::lines::{Line, Lines, Source};
use super::record::{Form, Record, Records};
use crate::error::excerpt;
use crate::limits::{FIELDS_MAX, check_name, too_many_fields};
use crate::{Error, Result};

pub struct JsonRecords {
    objects: Objects,
    keys: Keys,
}

enum Objects {
    Lines(Lines),
    Array(Elements),
}

/// The columns, in the order in which their keys first appear.
#[derive(Default)]
struct Keys {
    names: Vec<String>,
    indexes: HashMap<String, usize>,
    /// The first line on which a column has an object or an array.
    nested: BTreeMap<usize, u64>,
}

impl JsonRecords {
    pub fn new(source: Source) -> Result<Self> {
        let objects = if source.start()?.starts_with('[') {
            Objects::Array(Elements::new(source.lines()?))
        } else {
            Objects::Lines(source.lines()?)
        };
        Ok(Self { objects, keys: Keys::default() })
    }
}

impl Records for JsonRecords {
    fn read(&mut self, record: &mut Record) -> Result<bool> {
        let lines = match &mut self.objects {
            Objects::Lines(lines) => lines,
            Objects::Array(elements) => {
                let Some(element) = elements.next()? else { return Ok(false) };
                return self.keys.fill(record, &element).map(|()| true);
            }
        };
        while let Some(line) = lines.next()? {
            if !line.text.trim().is_empty() {
                return self.keys.fill(record, &line).map(|()| true);
            }
        }
        Ok(false)
    }

    fn names(&self) -> &[String] {
        &self.keys.names
    }

    fn notes(&self) -> Vec<String> {
        let note = |(index, line): (&usize, &u64)| {
            let name = excerpt(&self.keys.names[*index]);
            format!("column {name} has nested values, first on line {line}; they become JSON text")
        };
        self.keys.nested.iter().map(note).collect()
    }
}

impl Keys {
    fn fill(&mut self, record: &mut Record, line: &Line) -> Result<()> {
        let refuse = |problem: String| Error::at(line.number, problem);
        let mut mended = None;
        let entries = entries(line.text, self.names.len())
            .or_else(|_| entries(mended.insert(quote_specials(line.text)), self.names.len()))
            .map_err(|error| refuse(not_an_object(line.text, &error)))?;
        record.reset(line.number);
        let mut seen = [false; FIELDS_MAX];
        for (position, (key, value)) in entries.into_iter().enumerate() {
            let string = |raw| unescape(raw).ok_or_else(|| refuse(bad_escape(raw)));
            let key = string(key)?;
            let index = self.index(&key, position, line.number)?;
            if std::mem::replace(&mut seen[index], true) {
                return Err(refuse(format!("the key {} appears twice", excerpt(&key))));
            }
            let (text, form) = match value.as_bytes().first() {
                Some(b'n') => continue,
                Some(b'"') => (string(value)?, Form::JsonString),
                Some(b'{' | b'[') => {
                    self.nested.entry(index).or_insert(line.number);
                    (value.into(), Form::JsonNested)
                }
                _ => (value.into(), Form::JsonLiteral),
            };
            let start = record.text.len();
            record.text.push_str(&text);
            record.spans.resize(record.width().max(index + 1), Default::default());
            record.spans[index] = (start..record.text.len(), form);
        }
        Ok(())
    }

    fn index(&mut self, key: &str, position: usize, line: u64) -> Result<usize> {
        // Most files keep their keys in one order.
        if self.names.get(position).is_some_and(|name| name == key) {
            return Ok(position);
        }
        if let Some(index) = self.indexes.get(key) {
            return Ok(*index);
        }
        let index = self.names.len();
        if index == FIELDS_MAX {
            return Err(too_many_fields(line));
        }
        check_name(index, key).map_err(|problem| Error::at(line, problem))?;
        self.names.push(key.to_owned());
        self.indexes.insert(key.to_owned(), index);
        Ok(index)
    }
}

fn entries(text: &str, expected: usize) -> serde_json::Result<Vec<(&str, &str)>> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let entries = parser.deserialize_map(Entries(expected))?;
    parser.end().map(|()| entries)
}

/// Python writes NaN and the infinities without quotes, which JSON does not allow.
fn quote_specials(mut rest: &str) -> String {
    let mut text = String::new();
    let mut is_inside = false;
    let mut is_escaped = false;
    while let Some(next) = rest.chars().next() {
        let mut specials = ["NaN", "Infinity", "-Infinity"].into_iter();
        if let Some(word) = specials.find(|word| !is_inside && rest.starts_with(word)) {
            text.extend(["\"", word, "\""]);
            rest = &rest[word.len()..];
            continue;
        }
        is_inside ^= next == '"' && !is_escaped;
        is_escaped = next == '\\' && !is_escaped;
        text.push(next);
        rest = &rest[next.len_utf8()..];
    }
    text
}

/// The text of a JSON string.
fn unescape(raw: &str) -> Option<Cow<'_, str>> {
    if raw.contains('\\') {
        serde_json::from_str::<String>(raw).ok().map(Cow::Owned)
    } else {
        raw.strip_prefix('"')?.strip_suffix('"').map(Cow::Borrowed)
    }
}

fn bad_escape(raw: &str) -> String {
    format!("the string {} escapes half of a character", excerpt(raw))
}

fn not_an_object(text: &str, error: &serde_json::Error) -> String {
    // The parser sees one object, so its own line number would mislead.
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    let cause: String = cause.chars().take(100).collect();
    format!("{} is not one JSON object: {cause} at byte {}", excerpt(text), error.column())
}

/// Collects the keys and values of an object as they are written, given how many to expect.
struct Entries(usize);

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<(&'de str, &'de str)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut entries = Vec::with_capacity(self.0);
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            // One past the limit is enough for the caller to refuse.
            if entries.len() <= FIELDS_MAX {
                entries.push((key.get(), value.get()));
            }
        }
        Ok(entries)
    }
}
