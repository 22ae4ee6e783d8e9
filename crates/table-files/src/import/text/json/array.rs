//! Cuts one JSON array into its elements, without holding all of it.

use crate::import::text::lines::{Line, Lines};
use crate::limits::{RECORD_MAX_BYTES, record_too_long};
use crate::{Error, Result};

pub struct Elements {
    text: Lines,
    element: String,
    has_begun: bool,
    has_ended: bool,
}

/// Where a scan is within one element.
#[derive(Default)]
struct Nesting {
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
}

impl Nesting {
    /// Takes the next byte, and says whether it is the `,` or `]` that follows the element.
    fn ends_at(&mut self, byte: u8) -> bool {
        if self.is_in_string {
            self.is_in_string = self.is_escaped || byte != b'"';
            self.is_escaped = !self.is_escaped && byte == b'\\';
            return false;
        }
        match byte {
            b',' | b']' if self.depth == 0 => return true,
            b'"' => self.is_in_string = true,
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        false
    }
}

fn line_feeds(text: &str) -> u64 {
    memchr::memchr_iter(b'\n', text.as_bytes()).count() as u64
}

impl Elements {
    /// `text` must start with a `[`, after any white space.
    pub fn new(text: Lines) -> Self {
        Self { text, element: String::new(), has_begun: false, has_ended: false }
    }

    /// The next element, with the number of the line on which it starts.
    pub fn next(&mut self) -> Result<Option<Line<'_>>> {
        if !self.has_begun {
            self.has_begun = true;
            self.skip_space()?;
            self.text.advance(1, 0);
            if self.skip_space()? == Some(b']') {
                self.text.advance(1, 0);
                self.has_ended = true;
            }
        }
        let next = self.skip_space()?;
        match (self.has_ended, next) {
            (true, None) => Ok(None),
            (true, Some(_)) => {
                Err(Error::at(self.text.line(), "text follows the end of the JSON array"))
            }
            (false, _) => {
                let number = self.text.line();
                self.read_element()?;
                Ok(Some(Line { number, text: &self.element, ending: "" }))
            }
        }
    }

    /// Gives the byte after the white space, which stays unread.
    fn skip_space(&mut self) -> Result<Option<u8>> {
        loop {
            let ahead = self.text.ahead(1)?;
            let rest = ahead.trim_start();
            let next = rest.bytes().next();
            let len = ahead.len() - rest.len();
            let lines = line_feeds(&ahead[..len]);
            self.text.advance(len, lines);
            if next.is_some() || len == 0 {
                return Ok(next);
            }
        }
    }

    fn read_element(&mut self) -> Result<()> {
        let first_line = self.text.line();
        let mut nesting = Nesting::default();
        self.element.clear();
        loop {
            let ahead = self.text.ahead(1)?;
            if ahead.is_empty() {
                return Err(Error::at(first_line, "the JSON array is cut short"));
            }
            let end = ahead.bytes().position(|byte| nesting.ends_at(byte));
            let part = &ahead[..end.unwrap_or(ahead.len())];
            self.element.push_str(part);
            self.has_ended = end.is_some_and(|end| ahead.as_bytes()[end] == b']');
            let lines = line_feeds(part);
            let len = part.len() + usize::from(end.is_some());
            self.text.advance(len, lines);
            if self.element.len() > RECORD_MAX_BYTES {
                return Err(record_too_long(first_line, ""));
            }
            if end.is_some() {
                return Ok(());
            }
        }
    }
}
