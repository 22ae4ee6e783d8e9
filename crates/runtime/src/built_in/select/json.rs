//! JSON as programs write it: with NaN, or as one array of objects.

use std::sync::LazyLock;

use regex::bytes::{Captures, Regex};
use serde_json::Value as Json;

use super::condition::Value;
use super::decode::as_utf8;
use super::number::Number;
use super::{BOM, Outcome};
use crate::built_in::Transform;

/// A parsed line may be this many times as large as its text, so the limit on a line is low.
const PARSED_PER_BYTE: usize = 80;
const LINE_MAX_BYTES: usize = 1 << 20;

/// A string, or a word that Python writes with no quotes though JSON does not allow it.
static STRING_OR_SPECIAL: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?s-u)"(?:[^"\\]|\\.)*"?|(NaN|-?Infinity)"#)
        .expect("the pattern is fixed, and tested")
});

/// The most memory that it takes to parse any one line of `text`.
pub fn parsed_bytes(text: &[u8], line_end: u8) -> usize {
    let mut longest = 0;
    let mut start = 0;
    for end in memchr::memchr_iter(line_end, text).chain([text.len()]) {
        longest = longest.max(end - start);
        start = end;
    }
    PARSED_PER_BYTE * longest.min(LINE_MAX_BYTES)
}

pub fn parse(line: &[u8]) -> Outcome<Json> {
    if line.len() > LINE_MAX_BYTES {
        return Err("met a line over its limit of 1 MiB for JSON: give each value a line".into());
    }
    let quote = |found: &Captures| match found.get(1) {
        Some(word) => [b"\"", word.as_bytes(), b"\""].concat(),
        None => found[0].to_vec(),
    };
    serde_json::from_slice(line).or_else(|error| {
        serde_json::from_slice(&STRING_OR_SPECIAL.replace_all(&as_utf8(line), quote)).map_err(
            |_| {
                format!(
                    "met a line that is not JSON ({error}): {:.80}",
                    String::from_utf8_lossy(line)
                )
            },
        )
    })
}

pub fn value(json: &Json) -> Option<Value<'_>> {
    Some(match json {
        Json::String(text) => Value::Cell(text.as_bytes()),
        Json::Number(number) => Value::Number(
            number.as_i128().map(Number::Whole).or(number.as_f64().map(Number::Real))?,
        ),
        Json::Bool(truth) => Value::Cell(if *truth { b"true" } else { b"false" }),
        Json::Null => Value::Null(b"null"),
        Json::Array(_) | Json::Object(_) => Value::Nested,
    })
}

pub fn is_array_of_objects(start: &[u8]) -> bool {
    let start = start.strip_prefix(BOM).unwrap_or(start).trim_ascii_start();
    start.strip_prefix(b"[").is_some_and(|rest| rest.trim_ascii_start().starts_with(b"{"))
}

/// What turns input that starts so into lines, if it is an array.
pub fn array(start: &[u8]) -> Outcome<Option<Box<dyn Transform>>> {
    Ok(is_array_of_objects(start).then(|| Box::new(Elements::default()) as _))
}

/// Gives each element of an array a line, with no white space outside its strings.
#[derive(Default)]
struct Elements {
    /// How many brackets are open. It is 1 between the array's elements.
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
}

impl Transform for Elements {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        for &byte in input {
            if self.is_in_string {
                self.is_in_string = self.is_escaped || byte != b'"';
                self.is_escaped = !self.is_escaped && byte == b'\\';
                output.push(byte);
                continue;
            }
            match (self.depth, byte) {
                _ if byte.is_ascii_whitespace() => {}
                (0, b'[') => {}
                (0, _) if BOM.contains(&byte) => {}
                (0, _) => return Err("met text after the end of the JSON array".into()),
                (1, b',' | b']') => output.push(b'\n'),
                _ => output.push(byte),
            }
            match byte {
                b'"' => self.is_in_string = true,
                b'[' | b'{' => self.depth += 1,
                b']' | b'}' => self.depth -= 1,
                _ => {}
            }
        }
        if last && input.is_empty() && self.depth > 0 {
            return Err("met the end of its input within the JSON array".into());
        }
        Ok(input.len())
    }
}
