//! Cuts CSV into cells. Unlike the usual parsers it tells `""` from nothing, which is an empty
//! string from a null, and refuses a quote that is never closed.

use std::ops::Range;

use crate::import::text::lines::Lines;
use crate::import::text::record::{Form, Record};
use crate::limits::{FIELDS_MAX, RECORD_MAX_BYTES, record_too_long, too_many_fields};
use crate::{Error, Quotes, Result};

/// The delimiter of a file with one column. No line holds it.
pub const NO_DELIMITER: u8 = b'\n';

#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    /// An ASCII character.
    pub delimiter: u8,
    /// Spaces after a delimiter are not part of the cell.
    pub is_padded: bool,
    pub quotes: Quotes,
}

impl Dialect {
    /// Whether an export could have this delimiter.
    pub fn is_plain_csv(self) -> bool {
        matches!(self.delimiter, b',' | NO_DELIMITER)
    }

    /// Reads the next record, or returns false at the end. An empty line has one cell.
    pub fn read(self, lines: &mut Lines, record: &mut Record) -> Result<bool> {
        let Some(mut line) = lines.next()? else { return Ok(false) };
        record.reset(line.number);
        if !self.is_padded && memchr::memchr(b'"', line.text.as_bytes()).is_none() {
            return self.split(line.text, record).map(|()| true);
        }
        let mut rest = line.text;
        let mut record_bytes = rest.len();
        loop {
            let start = record.text.len();
            let opened = rest.strip_prefix('"').filter(|_| self.quotes == Quotes::Csv);
            let form = if let Some(mut inside) = opened {
                rest = loop {
                    if let Some(after) = unquote(inside, &mut record.text) {
                        break after;
                    }
                    record.text.push_str(line.ending);
                    record_bytes += line.ending.len();
                    line = lines.next()?.ok_or_else(|| {
                        let problem = "a quote opens a cell and is never closed; if quotes are plain \
                                       text, give --quotes text";
                        Error::at(record.line, problem)
                    })?;
                    inside = line.text;
                    record_bytes += inside.len();
                    if record_bytes > RECORD_MAX_BYTES {
                        return Err(record_too_long(record.line, "; is a closing quote missing?"));
                    }
                };
                rest = self.skip_spaces(rest);
                Form::Quoted
            } else {
                let end = rest.bytes().position(|byte| byte == self.delimiter);
                let (text, after) = rest.split_at(end.unwrap_or(rest.len()));
                record.text.push_str(text);
                rest = after;
                Form::Bare
            };
            push_cell(record, start..record.text.len(), form)?;
            rest = match rest.strip_prefix(char::from(self.delimiter)) {
                Some(after) if self.is_padded => self.skip_spaces(after),
                Some(after) => after,
                None if rest.is_empty() => return Ok(true),
                None => return Err(text_after_quote(record)),
            };
        }
    }

    /// The usual line has no quotes, and is copied in one piece.
    fn split(self, text: &str, record: &mut Record) -> Result<()> {
        record.text.push_str(text);
        let mut start = 0;
        for end in memchr::memchr_iter(self.delimiter, text.as_bytes()) {
            push_cell(record, start..end, Form::Bare)?;
            start = end + 1;
        }
        push_cell(record, start..text.len(), Form::Bare)
    }

    fn skip_spaces(self, text: &str) -> &str {
        if self.delimiter == b' ' { text } else { text.trim_start_matches(' ') }
    }
}

fn push_cell(record: &mut Record, span: Range<usize>, form: Form) -> Result<()> {
    record.spans.push((span, form));
    // One more than the limit is allowed, for the empty cell after a delimiter that ends the line.
    if record.width() > FIELDS_MAX + 1 { Err(too_many_fields(record.line)) } else { Ok(()) }
}

/// Copies quoted text, and returns what follows the closing quote if this line has it.
fn unquote<'a>(mut inside: &'a str, output: &mut String) -> Option<&'a str> {
    while let Some((text, after)) = inside.split_once('"') {
        output.push_str(text);
        let Some(more) = after.strip_prefix('"') else { return Some(after) };
        output.push('"');
        inside = more;
    }
    output.push_str(inside);
    None
}

fn text_after_quote(record: &Record) -> Error {
    let problem = format!(
        "cell {} goes on after its closing quote; double the quotes inside a cell, or give \
         --delimiter or --quotes text",
        record.width()
    );
    Error::at(record.line, problem)
}
