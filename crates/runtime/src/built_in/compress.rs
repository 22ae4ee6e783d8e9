//! `zstd`: each piece becomes one standard frame.

use berth_types::function::Scope;
use zstd::stream::raw::{DParameter, Decoder, Encoder, InBuffer, Operation, OutBuffer};

use super::{Args, BuiltIn, Outcome, Transform, UNDO};

const OUTPUT_BYTES: usize = 256 << 10;
/// The largest window to decode with is 32 MiB, since a frame may ask for gigabytes.
const WINDOW_LOG_MAX: u32 = 25;
/// What a decoder takes beside its window.
const DECODER_BYTES: usize = 1 << 20;

pub fn parse(args: &mut Args) -> Outcome<BuiltIn> {
    let level = args.number("level", 1..=19)?.unwrap_or(3);
    Ok(if args.flag(UNDO) {
        BuiltIn::new(Scope::Object, Expand::new)
    } else {
        BuiltIn::new(Scope::Piece, move || {
            Ok(Compress { level, encoder: Some(Encoder::new(level.into()).map_err(failed)?) })
        })
    })
}

fn failed(error: std::io::Error) -> String {
    format!("failed: {error}")
}

/// The most that an encoder takes for its window and its tables.
fn encoder_bytes(level: u8) -> usize {
    match level {
        ..=3 => 4 << 20,
        4..=8 => 12 << 20,
        9..=11 => 28 << 20,
        12..=18 => 72 << 20,
        _ => 92 << 20,
    }
}

/// The most that the window can be of the frame that `input` starts with: see RFC 8878, 3.1.1.1.
fn window_bytes(input: &[u8]) -> usize {
    const SINGLE_SEGMENT: u8 = 1 << 5;
    let bytes = match input {
        [] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(0),
        [0x28, 0xb5, 0x2f, 0xfd, flags, window, ..] if flags & SINGLE_SEGMENT == 0 => {
            let base = 1u64 << (10 + (window >> 3));
            Some(base + base / 8 * u64::from(window & 7))
        }
        _ => zstd::zstd_safe::get_frame_content_size(input).ok().flatten(),
    };
    bytes.unwrap_or(u64::MAX).min(1 << WINDOW_LOG_MAX) as usize
}

struct Compress {
    level: u8,
    /// `None` once the frame has ended.
    encoder: Option<Encoder<'static>>,
}

impl Transform for Compress {
    fn memory_bytes(&self, _: &[u8]) -> usize {
        encoder_bytes(self.level) + OUTPUT_BYTES
    }

    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        let Some(encoder) = &mut self.encoder else { return Ok(0) };
        output.reserve(OUTPUT_BYTES);
        let mut from = InBuffer::around(input);
        let mut to = OutBuffer::around(output);
        if !input.is_empty() {
            encoder.run(&mut from, &mut to).map_err(failed)?;
        } else if last && encoder.finish(&mut to, true).map_err(failed)? == 0 {
            self.encoder = None;
        }
        Ok(from.pos())
    }
}

pub struct Expand {
    decoder: Decoder<'static>,
    within_frame: bool,
    /// The largest window of the frames so far.
    window_bytes: usize,
}

impl Expand {
    pub fn new() -> Outcome<Self> {
        let mut decoder = Decoder::new().map_err(failed)?;
        decoder.set_parameter(DParameter::WindowLogMax(WINDOW_LOG_MAX)).map_err(failed)?;
        Ok(Self { decoder, within_frame: false, window_bytes: 0 })
    }

    /// The largest window once it has had a step on `input`. A step never goes past a frame's end.
    fn window_after(&self, input: &[u8]) -> usize {
        self.window_bytes.max(if self.within_frame { 0 } else { window_bytes(input) })
    }
}

impl Transform for Expand {
    fn memory_bytes(&self, input: &[u8]) -> usize {
        self.window_after(input) + DECODER_BYTES + OUTPUT_BYTES
    }

    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        self.window_bytes = self.window_after(input);
        output.reserve(OUTPUT_BYTES);
        let mut from = InBuffer::around(input);
        let mut to = OutBuffer::around(output);
        let wanted = self.decoder.run(&mut from, &mut to).map_err(failed)?;
        if from.pos() + to.pos() > 0 {
            self.within_frame = wanted > 0;
        } else if last && self.within_frame {
            return Err("failed: its input ends within a frame".into());
        }
        Ok(from.pos())
    }
}

#[cfg(test)]
mod tests {
    use zstd::zstd_safe::{CCtx, CParameter, DCtx};

    use super::*;

    #[test]
    fn the_memory_that_is_counted_covers_what_zstd_takes_at_each_level() {
        for level in 1..=19 {
            let mut encoder = CCtx::create();
            encoder.set_parameter(CParameter::CompressionLevel(level.into())).unwrap();
            let mut frame = Vec::with_capacity(100);
            let mut to = OutBuffer::around(&mut frame);
            encoder.compress_stream(&mut to, &mut InBuffer::around(b"text")).unwrap();
            encoder.end_stream(&mut to).unwrap();
            assert!(encoder.sizeof() <= encoder_bytes(level), "{level}: {}", encoder.sizeof());

            let mut decoder = DCtx::create();
            let mut plain = Vec::with_capacity(100);
            let mut to = OutBuffer::around(&mut plain);
            decoder.decompress_stream(&mut to, &mut InBuffer::around(&frame)).unwrap();
            let counted = window_bytes(&frame) + DECODER_BYTES;
            assert!((decoder.sizeof()..2 * decoder.sizeof()).contains(&counted), "{level}");
        }
    }
}
