//! Reads text as editors save it: UTF-8 or UTF-16, with a byte-order mark or none, any line ends.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

/// No file of settings is this long: a disk was named by mistake.
const SETTINGS_MAX_BYTES: u64 = 1 << 20;

/// Reads a small file, such as settings or a secret.
pub fn read(path: &Path) -> Result<String> {
    read_up_to(path, SETTINGS_MAX_BYTES)
}

pub fn read_up_to(path: &Path, most: u64) -> Result<String> {
    let text = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(most + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= most, "it is over {} MiB: check the path", most >> 20);
        decode(bytes)
    };
    text().with_context(|| format!("cannot read {}", path.display()))
}

/// The text in `bytes`, with `\n` for each line end.
pub fn decode(bytes: Vec<u8>) -> Result<String> {
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = valid.split(|byte| *byte == b'\n').count();
            anyhow!("line {line} is not UTF-8: save the file as UTF-8")
        })?,
    };
    if !text.contains(['\u{feff}', '\r']) {
        return Ok(text);
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    let text = text.ok().filter(|text| odd.is_empty() && !text.contains('\0'));
    text.context("it is neither UTF-8 nor UTF-16: save the file as UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        for saved in ["zone: é\nb: 1\n", "\u{feff}zone: é\r\nb: 1\r\n", "zone: é\rb: 1\r"] {
            let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes().to_vec(), little, big] {
                assert_eq!(decode(bytes).unwrap(), "zone: é\nb: 1\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a: 1\nzone: caf\xe9\n".to_vec()).unwrap_err();
        assert!(error.to_string().contains("line 2"), "{error}");
    }
}
