//! The blocks of a row group. Each has its own checksum, so that any of them can be read alone.
//!
//! Positions elsewhere in this crate count the blocks' contents, without the trailers.

use std::ops::Range;

use berth_buffer::crc32c;
use bytes::Bytes;

use crate::error::well_formed;
use crate::{Error, Result};

pub const BLOCK_BYTES: usize = 4096;
pub const CONTENT_BYTES: usize = BLOCK_BYTES - 8;

/// A block's checksum and number. With the row group's salt, they expose a block that is intact
/// but belongs elsewhere.
fn trailer(content: &[u8], salt: u32, number: usize) -> [u8; 8] {
    (u64::from(crc32c(content) ^ salt) | (number as u64) << 32).to_le_bytes()
}

pub fn seal(contents: &[u8], salt: u32) -> Bytes {
    let mut stored = Vec::with_capacity(stored_len(contents.len()));
    for (number, content) in contents.chunks(CONTENT_BYTES).enumerate() {
        let start = stored.len();
        stored.extend_from_slice(content);
        stored.resize(start + CONTENT_BYTES, 0);
        stored.extend(trailer(&stored[start..], salt, number));
    }
    stored.into()
}

pub fn stored_len(content_bytes: usize) -> usize {
    content_bytes.div_ceil(CONTENT_BYTES).max(1) * BLOCK_BYTES
}

/// The stored bytes that hold these contents: whole blocks, in order, with neighbours joined.
pub fn spans(mut contents: Vec<Range<usize>>) -> Vec<Range<usize>> {
    contents.retain(|range| !range.is_empty());
    contents.sort_unstable_by_key(|range| range.start);
    let mut spans: Vec<Range<usize>> = Vec::new();
    for range in contents {
        let start = range.start / CONTENT_BYTES * BLOCK_BYTES;
        let end = stored_len(range.end);
        match spans.last_mut() {
            Some(last) if start <= last.end => last.end = last.end.max(end),
            _ => spans.push(start..end),
        }
    }
    spans
}

/// Some blocks of a row group, all of which passed their checksums.
pub struct Blocks {
    /// The number of each part's first block, in order.
    parts: Vec<(usize, Bytes)>,
}

impl Blocks {
    pub fn verify(spans: &[Range<usize>], parts: Vec<Bytes>, salt: u32) -> Result<Self> {
        well_formed(parts.iter().map(Bytes::len).eq(spans.iter().map(Range::len)), "row group")?;
        let parts: Vec<_> = spans.iter().map(|span| span.start / BLOCK_BYTES).zip(parts).collect();
        for (first, part) in &parts {
            for (number, block) in (*first..).zip(part.chunks_exact(BLOCK_BYTES)) {
                let (content, found) = block.split_at(CONTENT_BYTES);
                if found != trailer(content, salt, number) {
                    return Err(Error::Checksum(number as u32));
                }
            }
        }
        Ok(Self { parts })
    }

    /// Adds these contents to `out`.
    pub fn copy(&self, contents: Range<usize>, out: &mut Vec<u8>) -> Result<()> {
        if contents.is_empty() {
            return Ok(());
        }
        let number = contents.start / CONTENT_BYTES;
        let after = self.parts.partition_point(|(first, _)| *first <= number);
        let part = self.parts[..after].last();
        let blocks = part.and_then(|(first, part)| part.get((number - first) * BLOCK_BYTES..));
        let mut skip = contents.start % CONTENT_BYTES;
        let mut left = contents.len();
        for block in blocks.unwrap_or_default().chunks_exact(BLOCK_BYTES) {
            let len = left.min(CONTENT_BYTES - skip);
            out.extend_from_slice(&block[skip..skip + len]);
            skip = 0;
            left -= len;
            if left == 0 {
                break;
            }
        }
        well_formed(left == 0, "row group")
    }
}
