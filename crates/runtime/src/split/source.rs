//! Reads an object for filters, and counts what it reads against their memory.

use std::ops::Range;

use berth_types::Result;
use bytes::Bytes;

use super::BOM;
use crate::{Chain, Reader, pipe};

/// A longer search for a line's end would hold up the node's other requests, so it runs on the
/// functions' threads.
const QUICK_SEARCH_BYTES: usize = 64 << 10;
const STRIDE_MAX_BYTES: u64 = 1 << 20;

/// One version of an object.
pub trait Source: Send + 'static {
    /// Reads some bytes from the start of `range`: one at least, and a piece at most.
    fn read(&mut self, range: Range<u64>) -> impl Future<Output = Result<Bytes>> + Send;
}

/// A source whose bytes count against the memory of the chain that they are for.
pub struct Counted<S> {
    source: S,
    chain: Chain,
    stripe_bytes: u32,
}

impl<S: Source> Counted<S> {
    pub fn new(source: S, chain: Chain, stripe_bytes: u32) -> Self {
        Self { source, chain, stripe_bytes }
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        let expected = (range.end - range.start).min(self.stripe_bytes.into());
        let mut charge = self.chain.memory().take(expected).await?;
        let bytes = self.source.read(range).await?;
        // A piece may be longer than a stripe, as when a write filter has added to it.
        charge.raise_to(bytes.len() as u64).await?;
        Ok(charge.cover(bytes))
    }

    pub async fn read_all(&mut self, mut range: Range<u64>) -> Result<Bytes> {
        let mut chunks = Vec::new();
        while !range.is_empty() {
            range.start += chunks.push_mut(self.read(range.clone()).await?).len() as u64;
        }
        self.chain.memory().join(chunks).await
    }

    /// Reads ahead on the caller's runtime, until the reader is dropped.
    pub fn stream(mut self, mut range: Range<u64>) -> Reader {
        let (writer, reader) = pipe();
        reader.fed_by(tokio::spawn(async move {
            let copy = async {
                while !range.is_empty() {
                    let bytes = self.read(range.clone()).await?;
                    range.start += bytes.len() as u64;
                    writer.write(bytes).await?;
                }
                Ok(())
            };
            let outcome = copy.await;
            writer.end(outcome).await;
        }))
    }
}

/// A search for the end of a line.
#[derive(Clone, Copy)]
struct Search {
    is_csv: bool,
    is_quoted: bool,
    has_begun: bool,
    /// How many bytes it has seen.
    seen: usize,
    /// They are all the start of a byte-order mark.
    is_in_mark: bool,
}

impl Search {
    /// Goes on through `chunk`. Gives the length up to the line's end, if that is within it.
    fn find_end(mut self, chunk: &[u8]) -> (Self, Option<usize>) {
        let end = chunk.iter().position(|byte| {
            self.is_in_mark &= BOM.get(self.seen) == Some(byte);
            self.seen += 1;
            self.is_quoted ^= self.is_csv && *byte == b'"';
            self.has_begun |= !byte.is_ascii_whitespace() && !self.is_in_mark;
            *byte == b'\n' && !self.is_quoted && self.has_begun
        });
        (self, end.map(|at| at + 1))
    }
}

/// The bytes of `range` through its first line feed or to its end, if that is within `most` bytes.
/// With `is_csv`, line feeds within quotes or after a blank line do not count.
pub async fn line(
    source: &mut Counted<impl Source>,
    range: Range<u64>,
    most: u64,
    is_csv: bool,
) -> Result<Option<Bytes>> {
    let end = range.end.min(range.start.saturating_add(most));
    let mut search =
        Search { is_csv, is_quoted: false, has_begun: !is_csv, seen: 0, is_in_mark: true };
    let mut chunks = Vec::new();
    let mut stride = 4 << 10;
    let mut len = None;
    while len.is_none() {
        let at = range.start + search.seen as u64;
        if at >= range.end {
            break;
        }
        if at >= end {
            return Ok(None);
        }
        let chunk = source.read_all(at..end.min(at.saturating_add(stride))).await?;
        (search, len) = if chunk.len() <= QUICK_SEARCH_BYTES {
            search.find_end(&chunk)
        } else {
            let chunk = chunk.clone();
            source.chain.compute(move || search.find_end(&chunk)).await
        };
        chunks.push(chunk.slice(..len.unwrap_or(chunk.len())));
        stride = STRIDE_MAX_BYTES.min(stride * 16);
    }
    source.chain.memory().join(chunks).await.map(Some)
}
