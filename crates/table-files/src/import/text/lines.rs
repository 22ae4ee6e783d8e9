//! Decodes a file and cuts it into lines, which end in LF, CRLF or CR.

use std::fs::File;
use std::io::{Read, Seek};

use encoding_rs::{Decoder, DecoderResult, Encoding};

use crate::limits::{RECORD_MAX_BYTES, record_too_long};
use crate::{Error, Result};

const CHUNK_BYTES: usize = 64 << 10;
const START_BYTES: usize = 4 << 10;

/// A file and its encoding. Its readers share one position, so only the newest may be used.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub file: &'a File,
    pub encoding: &'static Encoding,
}

impl Source<'_> {
    /// Some of the text that follows any white space at the start. It is empty if the file is.
    pub fn start(self) -> Result<String> {
        let mut lines = self.lines()?;
        loop {
            let ahead = lines.ahead(START_BYTES)?;
            let space_len = ahead.len() - ahead.trim_start().len();
            if space_len == 0 {
                return Ok(ahead[..ahead.floor_char_boundary(START_BYTES)].to_owned());
            }
            let line_ends = ahead[..space_len].matches('\n').count();
            lines.advance(space_len, line_ends as u64);
        }
    }

    /// Reads from the start.
    pub fn lines(self) -> Result<Lines> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        Ok(Lines {
            file,
            decoder: self.encoding.new_decoder_with_bom_removal(),
            state: State::Reading,
            chunk: Vec::with_capacity(CHUNK_BYTES),
            // No encoding grows more than threefold as UTF-8.
            decoded: String::with_capacity(4 * CHUNK_BYTES),
            text: String::new(),
            start: 0,
            number: 0,
        })
    }
}

#[derive(PartialEq)]
enum State {
    Reading,
    Ended,
    /// Bytes that are not text come next. The error waits until the text before them is used up, so
    /// that it can name the line.
    Undecodable,
}

pub struct Lines {
    file: File,
    decoder: Decoder,
    state: State,
    chunk: Vec<u8>,
    decoded: String,
    text: String,
    /// Where the next line starts in `text`.
    start: usize,
    number: u64,
}

pub struct Line<'a> {
    pub number: u64,
    pub text: &'a str,
    pub ending: &'a str,
}

impl Lines {
    pub fn next(&mut self) -> Result<Option<Line<'_>>> {
        let mut len = 0;
        let ending_len = loop {
            let rest = &self.text.as_bytes()[self.start..];
            len = memchr::memchr2(b'\n', b'\r', &rest[len..]).map_or(rest.len(), |at| len + at);
            if len > RECORD_MAX_BYTES {
                return Err(record_too_long(self.number + 1, ""));
            }
            match (&rest[len..], &self.state) {
                ([b'\r', b'\n', ..], _) => break 2,
                ([] | [b'\r'], State::Reading) => self.fill()?,
                ([], State::Undecodable) => return Err(self.undecodable()),
                ([], State::Ended) if len == 0 => return Ok(None),
                ([], State::Ended) => break 0,
                _ => break 1,
            }
        };
        let (text, ending) = self.text[self.start..][..len + ending_len].split_at(len);
        self.start += len + ending_len;
        self.number += 1;
        Ok(Some(Line { number: self.number, text, ending }))
    }

    pub fn skip(&mut self, count: u64) -> Result<()> {
        while self.number < count && self.next()?.is_some() {}
        Ok(())
    }

    /// The number of the line that comes next.
    pub fn line(&self) -> u64 {
        self.number + 1
    }

    /// The unread text that is at hand, for a reader that does not go by lines. It has `least`
    /// bytes or more, unless the text ends before.
    pub fn ahead(&mut self, least: usize) -> Result<&str> {
        while self.text.len() - self.start < least && self.state == State::Reading {
            self.fill()?;
        }
        match &self.text[self.start..] {
            "" if self.state == State::Undecodable => Err(self.undecodable()),
            text => Ok(text),
        }
    }

    /// Passes over the first `len` bytes of [`ahead`](Self::ahead), which hold `lines` line ends.
    pub fn advance(&mut self, len: usize, lines: u64) {
        self.start += len;
        self.number += lines;
    }

    fn undecodable(&self) -> Error {
        Error::Encoding { line: self.line(), encoding: self.decoder.encoding().name() }
    }

    fn fill(&mut self) -> Result<()> {
        self.text.drain(..std::mem::take(&mut self.start));
        self.chunk.clear();
        self.decoded.clear();
        let is_last =
            self.file.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut self.chunk)? == 0;
        let (result, _) = self.decoder.decode_to_string_without_replacement(
            &self.chunk,
            &mut self.decoded,
            is_last,
        );
        self.text.push_str(&self.decoded);
        self.state = match result {
            DecoderResult::InputEmpty if is_last => State::Ended,
            DecoderResult::InputEmpty => State::Reading,
            DecoderResult::Malformed(..) | DecoderResult::OutputFull => State::Undecodable,
        };
        Ok(())
    }
}
