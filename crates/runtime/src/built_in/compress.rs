//! `zstd`: each piece becomes one standard frame.

use berth_types::function::Scope;
use zstd::stream::raw::{DParameter, Decoder, Encoder, InBuffer, Operation, OutBuffer};

use super::{Args, BuiltIn, Outcome, Transform, UNDO};

const OUTPUT_BYTES: usize = 256 << 10;
/// The largest window to decode with is 32 MiB, since a frame may ask for gigabytes.
const WINDOW_LOG_MAX: u32 = 25;

pub fn parse(args: &mut Args) -> Outcome<BuiltIn> {
    let level = args.number("level", 1..=19)?.unwrap_or(3);
    Ok(if args.flag(UNDO) {
        BuiltIn::new(Scope::Object, Expand::new)
    } else {
        BuiltIn::new(Scope::Piece, move || {
            Ok(Compress(Some(Encoder::new(level.into()).map_err(failed)?)))
        })
    })
}

fn failed(error: std::io::Error) -> String {
    format!("failed: {error}")
}

struct Compress(Option<Encoder<'static>>);

impl Transform for Compress {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        let Some(encoder) = &mut self.0 else { return Ok(0) };
        output.reserve(OUTPUT_BYTES);
        let mut from = InBuffer::around(input);
        let mut to = OutBuffer::around(output);
        if !input.is_empty() {
            encoder.run(&mut from, &mut to).map_err(failed)?;
        } else if last && encoder.finish(&mut to, true).map_err(failed)? == 0 {
            self.0 = None;
        }
        Ok(from.pos())
    }
}

pub struct Expand {
    decoder: Decoder<'static>,
    within_frame: bool,
}

impl Expand {
    pub fn new() -> Outcome<Self> {
        let mut decoder = Decoder::new().map_err(failed)?;
        decoder.set_parameter(DParameter::WindowLogMax(WINDOW_LOG_MAX)).map_err(failed)?;
        Ok(Self { decoder, within_frame: false })
    }
}

impl Transform for Expand {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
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
