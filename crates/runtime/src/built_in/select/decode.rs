//! Brings input that is compressed, or not in UTF-8, to plain text.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::{Decompress, FlushDecompress, Status};
use memchr::memchr2;

use super::{Input, Outcome, json};
use crate::built_in::compress::Expand;
use crate::built_in::{Transform, WINDOW_BYTES};

/// Input may decode to this many bytes, or to [`DECODED_RATIO_MAX`] times its size if that is more.
const DECODED_FREE_BYTES: u64 = 256 << 20;
const DECODED_RATIO_MAX: u64 = 100;
const RECORD_MAX_BYTES: usize = 8 << 20;
const GZIP_WINDOW_BITS: u8 = 15;

/// Kinds of file in which a search for text would find nothing, by their first bytes.
const BINARY: [(&[u8], &str); 7] = [
    (b"\x1f\x8b\x08", "compressed twice"),
    (b"\x28\xb5\x2f\xfd", "compressed twice"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"\x04\x22\x4d\x18", "compressed with lz4"),
    (b"PK\x03\x04", "a workbook or a ZIP archive"),
    (b"PAR1\x15", "Parquet"),
    (b"ARROW1\0\0", "Arrow"),
];

/// Gives the decoder for input that starts so, if it needs one.
pub type Detect = fn(&[u8]) -> Outcome<Option<Box<dyn Transform>>>;

fn is_gzip(start: &[u8]) -> bool {
    start.starts_with(b"\x1f\x8b\x08")
}

fn is_zstd(start: &[u8]) -> bool {
    // The second is a frame to be skipped, with which pzstd starts.
    matches!(start, [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..])
}

fn utf16(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// Whether the first line ends with a CR that no LF follows.
pub fn ends_lines_with_cr(start: &[u8]) -> bool {
    let ending = memchr2(b'\r', b'\n', start).map_or(&[][..], |at| &start[at..]);
    // A file that had its line ends converted twice has CR CR LF.
    ending.starts_with(b"\r")
        && ending.iter().find(|byte| **byte != b'\r').is_some_and(|next| *next != b'\n')
}

/// The same for a CSV's first row, which goes on past a line end within quotes.
pub fn ends_rows_with_cr(start: &[u8]) -> bool {
    let mut is_quoted = false;
    let row_end = start.iter().position(|byte| {
        is_quoted ^= *byte == b'"';
        !is_quoted && matches!(byte, b'\r' | b'\n')
    });
    ends_lines_with_cr(&start[row_end.unwrap_or(0)..])
}

/// Whether input that starts so cannot be cut at its line feeds.
pub fn is_one_stream(start: &[u8]) -> bool {
    is_gzip(start)
        || is_zstd(start)
        || binary_kind(start).is_some()
        || utf16(start).is_some()
        || ends_lines_with_cr(start)
        || ends_rows_with_cr(start)
        || json::is_array_of_objects(start)
}

/// Text that is not UTF-8 is taken for Windows-1252, as spreadsheets save it.
pub fn as_utf8(text: &[u8]) -> Cow<'_, [u8]> {
    match str::from_utf8(text) {
        Ok(_) => text.into(),
        Err(_) => WINDOWS_1252.decode_without_bom_handling(text).0.into_owned().into_bytes().into(),
    }
}

pub fn compression(start: &[u8]) -> Outcome<Option<Box<dyn Transform>>> {
    Ok(match start {
        _ if is_gzip(start) => Some(Box::new(Gunzip(None))),
        _ if is_zstd(start) => Some(Box::new(Expand::new()?)),
        _ => None,
    })
}

fn binary_kind(start: &[u8]) -> Option<&'static str> {
    let is_bzip2 = start.starts_with(b"BZh") && start.get(4..10) == Some(b"1AY&SY");
    let binary = BINARY.iter().find(|(magic, _)| start.starts_with(magic)).map(|(_, kind)| *kind);
    binary.or(is_bzip2.then_some("compressed with bzip2"))
}

pub fn encoding(start: &[u8]) -> Outcome<Option<Box<dyn Transform>>> {
    if let Some(kind) = binary_kind(start) {
        return Err(format!(
            "was given a file that is {kind}: it reads text, plain or in gzip or zstd"
        ));
    }
    Ok(utf16(start)
        .map(|encoding| Box::new(Utf16(Some(encoding.new_decoder_with_bom_removal()))) as _))
}

/// Unpacks gzip. A file may have several members, and between them the decoder is `None`.
struct Gunzip(Option<Decompress>);

impl Transform for Gunzip {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        if input.is_empty() && self.0.is_none() {
            return Ok(0);
        }
        let member = self.0.get_or_insert_with(|| Decompress::new_gzip(GZIP_WINDOW_BITS));
        let before = member.total_in();
        output.reserve(WINDOW_BYTES);
        let status = member
            .decompress_vec(input, output, FlushDecompress::None)
            .map_err(|error| format!("cannot unpack the gzip data: {error}"))?;
        let taken = (member.total_in() - before) as usize;
        if status == Status::StreamEnd {
            self.0 = None;
        } else if last && taken == 0 && output.is_empty() {
            return Err("met the end of its input within the gzip data".into());
        }
        Ok(taken)
    }
}

/// Turns UTF-16 into UTF-8. The decoder is `None` once the input has ended.
struct Utf16(Option<encoding_rs::Decoder>);

impl Transform for Utf16 {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        let Some(decoder) = &mut self.0 else { return Ok(0) };
        // Two bytes become three at most, and some may wait from the last step.
        output.resize(2 * input.len() + 16, 0);
        let (result, taken, made) = decoder.decode_to_utf8_without_replacement(input, output, last);
        output.truncate(made);
        if result != DecoderResult::InputEmpty {
            return Err("was given bytes that start like UTF-16, and are not".into());
        }
        self.0.take_if(|_| last);
        Ok(taken)
    }
}

/// A transform whose input first goes through a decoder, if its start shows that it needs one.
pub struct Decoded<T> {
    detect: Option<Detect>,
    decoder: Option<Box<dyn Transform>>,
    inner: T,
    /// What has been decoded, and `inner` has not taken.
    plain: Vec<u8>,
    /// How much of that `inner` is to be given at once.
    window: usize,
    has_ended: bool,
    is_busy: bool,
    taken_bytes: u64,
    made_bytes: u64,
}

impl<T: Transform> Decoded<T> {
    pub fn new(detect: Option<Detect>, inner: T) -> Self {
        Self {
            detect,
            decoder: None,
            inner,
            plain: Vec::new(),
            window: WINDOW_BYTES,
            has_ended: false,
            is_busy: false,
            taken_bytes: 0,
            made_bytes: 0,
        }
    }

    /// Takes what the decoder has made from `taken` bytes, within the limit on decoding.
    fn keep(&mut self, taken: usize, made: &[u8], last: bool) -> Outcome<()> {
        let is_idle = taken == 0 && made.is_empty();
        self.has_ended = is_idle && last;
        self.is_busy = !is_idle || last;
        self.taken_bytes += taken as u64;
        self.made_bytes += made.len() as u64;
        if self.made_bytes > DECODED_FREE_BYTES.max(self.taken_bytes * DECODED_RATIO_MAX) {
            return Err(format!(
                "was given input that unpacks to over {} MiB and {DECODED_RATIO_MAX} times its size",
                DECODED_FREE_BYTES >> 20
            ));
        }
        self.plain.extend_from_slice(made);
        Ok(())
    }

    /// Gives `inner` one step on what has been decoded.
    fn pass_on(&mut self, output: &mut Vec<u8>) -> Outcome<()> {
        let taken = self.inner.step(&self.plain, self.has_ended, output)?;
        self.plain.drain(..taken);
        let got_on = taken > 0 || !output.is_empty() || self.inner.is_busy();
        self.is_busy = got_on || !self.has_ended;
        if !got_on && self.plain.len() > RECORD_MAX_BYTES {
            return Err(format!("met a record of over {} MiB", RECORD_MAX_BYTES >> 20));
        }
        self.window = if got_on { WINDOW_BYTES } else { 2 * self.plain.len() };
        Ok(())
    }
}

impl<T: Transform> Transform for Decoded<T> {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        if let Some(detect) = self.detect.take() {
            self.decoder = detect(input)?;
            // The decoder's memory must be counted before its first step.
            if self.decoder.is_some() {
                self.is_busy = true;
                return Ok(0);
            }
        }
        let Some(decoder) = &mut self.decoder else {
            let taken = self.inner.step(input, last, output)?;
            self.is_busy = self.inner.is_busy();
            return Ok(taken);
        };
        if self.has_ended || self.plain.len() >= self.window {
            return self.pass_on(output).map(|()| 0);
        }
        let mut made = Vec::new();
        let taken = decoder.step(input, last, &mut made)?;
        self.keep(taken, &made, last).map(|()| taken)
    }

    fn memory_bytes(&self, input: &[u8]) -> usize {
        let Some(decoder) = &self.decoder else { return self.inner.memory_bytes(input) };
        let made_bytes = 2 * input.len() + WINDOW_BYTES;
        let plain_bytes = self.plain.capacity().max(2 * (self.plain.len() + made_bytes));
        decoder.memory_bytes(input) + plain_bytes + self.inner.memory_bytes(&self.plain)
    }

    fn is_busy(&self) -> bool {
        self.is_busy
    }

    fn set_input(&mut self, input: Input) {
        self.detect.take_if(|_| input == Input::Part);
        self.inner.set_input(input);
    }
}
