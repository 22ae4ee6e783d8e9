//! Cuts a body at its delimiters, wherever the network has cut it.

use bytes::{Buf, Bytes};
use memchr::memmem::Finder;
use memchr::memrchr;

use crate::error::{Error, Result};

/// RFC 2046 allows 70, and some clients go a little past that.
const BOUNDARY_MAX_BYTES: usize = 200;
const LINE_END: &str = "\r\n";

pub enum Token {
    /// Some bytes between two delimiters. They are never empty.
    Data(Bytes),
    Delimiter,
}

pub struct Splitter {
    /// Only its first byte is a CR, so no delimiter can start inside a part of another.
    delimiter: Bytes,
    finder: Finder<'static>,
    /// The input so far has ended with this many of the delimiter's first bytes.
    matched: usize,
}

impl Splitter {
    pub fn new(boundary: &str) -> Result<Self> {
        if !(1..=BOUNDARY_MAX_BYTES).contains(&boundary.len())
            || boundary.contains(char::is_control)
        {
            return Err(Error::Malformed("a boundary has 1 to 200 printable characters"));
        }
        let delimiter = Bytes::from(format!("{LINE_END}--{boundary}"));
        let finder = Finder::new(&delimiter).into_owned();
        // The first delimiter needs no line's end before it.
        Ok(Self { delimiter, finder, matched: LINE_END.len() })
    }

    pub fn delimiter_bytes(&self) -> usize {
        self.delimiter.len()
    }

    /// Takes the next token off `input`. If there is none, all of `input` is used up.
    pub fn take(&mut self, input: &mut Bytes) -> Option<Token> {
        if input.is_empty() {
            return None;
        }
        if self.matched == 0 {
            let data_bytes = self.finder.find(input).unwrap_or_else(|| self.before_partial(input));
            if data_bytes > 0 {
                return Some(Token::Data(input.split_to(data_bytes)));
            }
        }
        let rest = &self.delimiter[self.matched..];
        let compared = rest.len().min(input.len());
        if input[..compared] != rest[..compared] {
            let held_bytes = std::mem::take(&mut self.matched);
            return Some(Token::Data(self.delimiter.slice(..held_bytes)));
        }
        input.advance(compared);
        self.matched = (self.matched + compared) % self.delimiter.len();
        (self.matched == 0).then_some(Token::Delimiter)
    }

    /// The length of `input`, less any end of it that could be the start of a delimiter.
    fn before_partial(&self, input: &[u8]) -> usize {
        let tail = input.len().saturating_sub(self.delimiter.len());
        let last_cr = memrchr(b'\r', &input[tail..]).map(|at| tail + at);
        last_cr.filter(|at| self.delimiter.starts_with(&input[*at..])).unwrap_or(input.len())
    }
}
