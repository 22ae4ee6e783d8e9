//! `aes-256-gcm` and `blowfish`. `docs/formats.md` has what they store.

use std::ops::RangeInclusive;

use berth_auth::secret::Secret;
use berth_types::function::Scope;
use blowfish::Blowfish;
use blowfish::cipher::{Array, BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};

use super::{Args, BuiltIn, Outcome, Transform, UNDO};

const FRAME_VERSION: u8 = 1;
const PURPOSE: &str = "berth aes-256-gcm";

fn key(args: &mut Args, bytes: RangeInclusive<usize>) -> Outcome<Vec<u8>> {
    let key = args
        .one("key")?
        .and_then(|digits| hex::decode(digits).ok())
        .filter(|key| bytes.contains(&key.len()));
    key.ok_or_else(|| "needs a key of the right length, in hexadecimal".into())
}

pub fn aes(args: &mut Args) -> Outcome<BuiltIn> {
    let key = Secret::from_bytes(&key(args, 32..=32)?);
    Ok(if args.flag(UNDO) {
        BuiltIn::new(Scope::Object, || Ok(Unseal(key)))
    } else {
        BuiltIn::new(Scope::Piece, || Ok(Seal(key)))
    })
}

struct Seal(Secret);

impl Transform for Seal {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        if !last || input.is_empty() {
            return Ok(0);
        }
        let sealed = self.0.seal(PURPOSE, input);
        *output = [&[FRAME_VERSION][..], &(sealed.len() as u32).to_be_bytes(), &sealed].concat();
        Ok(input.len())
    }
}

struct Unseal(Secret);

impl Transform for Unseal {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        let frame = match input {
            [] => return Ok(0),
            [FRAME_VERSION, rest @ ..] => rest
                .split_first_chunk()
                .and_then(|(len, rest)| rest.get(..u32::from_be_bytes(*len) as usize)),
            _ => return Err("did not make its input, or a newer version did".into()),
        };
        let Some(sealed) = frame else {
            return if last { Err("failed: its input ends within a frame".into()) } else { Ok(0) };
        };
        *output =
            self.0.unseal(PURPOSE, sealed).ok_or("has the wrong key, or its input was changed")?;
        Ok(5 + sealed.len())
    }
}

pub fn blowfish(args: &mut Args) -> Outcome<BuiltIn> {
    let key = key(args, 4..=56)?;
    let undo = args.flag(UNDO);
    let cipher = move || Blowfish::new_from_slice(&key).map_err(|error| error.to_string());
    Ok(BuiltIn::new(Scope::Piece, move || Ok(Blocks { cipher: cipher()?, undo })))
}

/// Encrypts each eight bytes alone, so equal records stay equal, and nothing shows a change.
struct Blocks {
    cipher: Blowfish,
    undo: bool,
}

impl Transform for Blocks {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        output.extend_from_slice(if last { input } else { &input[..input.len() / 8 * 8] });
        let (blocks, rest) = Array::slice_as_chunks_mut(output);
        if self.undo {
            self.cipher.decrypt_blocks(blocks)
        } else {
            self.cipher.encrypt_blocks(blocks)
        }
        let mut pad = Array::default();
        self.cipher.encrypt_block(&mut pad);
        rest.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad);
        Ok(output.len())
    }
}
