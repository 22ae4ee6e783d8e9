//! Finds the encoding of a text file.

use std::fs::File;
use std::io::{BufReader, Read, Seek};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

use crate::error::excerpt;
use crate::{Error, Result};

/// The encoding that the file's start shows or the user names.
pub fn declared(head: &[u8], label: Option<&str>) -> Result<Option<&'static Encoding>> {
    let named = label.map(|label| {
        Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
            Error::Invalid(format!(
                "--encoding {} is unknown: use a name such as utf-8, utf-16le or windows-1252",
                excerpt(label)
            ))
        })
    });
    let marked = Encoding::for_bom(head).map(|(encoding, _)| encoding);
    let unmarked = match head {
        [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    };
    Ok(marked.or(named.transpose()?).or(unmarked))
}

/// Whether a file that is not UTF-8 reads as Western European text in Windows-1252.
///
/// Any bytes decode as that, so this goes by their pattern: accents stand alone or in pairs among
/// ASCII letters, where other scripts make runs, and none of them is a UTF-8 character.
pub fn looks_western(mut file: &File) -> Result<bool> {
    file.rewind()?;
    let mut run = Vec::new();
    for byte in BufReader::new(file).bytes() {
        match byte? {
            0 | 0x81 | 0x8d | 0x8f | 0x90 | 0x9d => return Ok(false),
            // Typographic quotes, dashes, guillemets and spaces gather around accents.
            0x84 | 0x85 | 0x91..=0x97 | 0xa0 | 0xab | 0xbb
                if !matches!(run[..], [0xc2 | 0xc3 | 0xe2, ..]) => {}
            ..=0x7f => run.clear(),
            byte => {
                run.push(byte);
                if run.len() > 2 || std::str::from_utf8(&run).is_ok() {
                    return Ok(false);
                }
            }
        }
    }
    Ok(true)
}
