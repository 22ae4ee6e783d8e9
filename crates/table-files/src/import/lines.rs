//! Decodes a file and cuts it into lines, which end in LF, CRLF or CR.

use std::fs::File;
use std::io::{Read, Seek};

use encoding_rs::{Decoder, DecoderResult, Encoding};

use crate::limits::{RECORD_MAX_BYTES, record_too_long};
use crate::{Error, Result};

const CHUNK_BYTES: usize = 64 << 10;

/// A file and its encoding. Its readers share one position, so only the newest may be used.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub file: &'a File,
    pub encoding: &'static Encoding,
}

impl Source<'_> {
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
    /// Reported once the text before it is used up, so that the line is known.
    Undecodable,
}

pub struct Lines {
    file: File,
    decoder: Decoder,
    state: State,
    chunk: Vec<u8>,
    decoded: String,
    text: String,
    /// Of the next line in `text`.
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
                ([], State::Undecodable) => {
                    let encoding = self.decoder.encoding().name();
                    return Err(Error::Encoding { line: self.number + 1, encoding });
                }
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
