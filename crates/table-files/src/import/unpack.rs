//! Unpacks a file that is compressed with gzip or zstd.

use std::fs::File;
use std::io::{BufReader, Read, Seek, Write};

use flate2::bufread::MultiGzDecoder;

use crate::limits::{UNPACKED_FREE_BYTES, UNPACKED_RATIO_MAX};
use crate::{Error, Result};

const CHUNK_BYTES: usize = 256 << 10;

/// A temporary file with the content of `file`, if that is compressed. `head` is its start.
pub fn unpacked(file: &File, head: &[u8], max_bytes: Option<u64>) -> Result<Option<File>> {
    let (codec, mut decoder): (_, Box<dyn Read>) = match head {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(MultiGzDecoder::new(BufReader::new(file)))),
        // The second is a frame to be skipped, with which pzstd starts.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            ("zstd", Box::new(zstd::Decoder::new(file)?))
        }
        _ => return Ok(None),
    };
    let by_ratio = file.metadata()?.len().saturating_mul(UNPACKED_RATIO_MAX);
    let max_bytes = max_bytes.unwrap_or(by_ratio.max(UNPACKED_FREE_BYTES));
    let mut plain = tempfile::tempfile()?;
    let mut chunk = vec![0; CHUNK_BYTES];
    let mut total_bytes = 0;
    loop {
        let len = decoder.read(&mut chunk).map_err(|error| {
            Error::Invalid(format!("the {codec} data cannot be unpacked: {error}"))
        })?;
        if len == 0 {
            plain.rewind()?;
            return Ok(Some(plain));
        }
        total_bytes += len as u64;
        if total_bytes > max_bytes {
            return Err(Error::Limit(format!(
                "the file unpacks to more than {max_bytes} bytes; --max-unpacked allows more"
            )));
        }
        plain.write_all(&chunk[..len])?;
    }
}
