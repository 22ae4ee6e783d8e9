//! An object's bytes on their way out of the cluster.

use berth_client::ObjectReader;
use bytes::Bytes;

use super::WINDOW_BYTES;
use crate::admission::memory::{FLOOR_BYTES, MemoryShare};
use crate::context::Context;

/// A reader that fetches ahead only as far as its share of memory allows.
pub struct Outflow {
    reader: ObjectReader,
    /// A small read has none, as it needs no more than every transfer gets.
    share: Option<MemoryShare>,
}

impl Outflow {
    pub fn new(context: &Context, bucket: &str, reader: ObjectReader) -> Self {
        let is_small = reader.known_len().is_some_and(|len| len <= FLOOR_BYTES as u64 / 2);
        Self { reader, share: (!is_small).then(|| context.shared.memory.join(bucket)) }
    }

    pub fn known_len(&self) -> Option<u64> {
        self.reader.known_len()
    }

    pub async fn next(&mut self) -> berth_client::Result<Option<Bytes>> {
        if let Some(share) = &mut self.share {
            let wanted = self.reader.known_len().unwrap_or(WINDOW_BYTES).min(WINDOW_BYTES) as usize;
            // It holds two windows, as the last bytes are still being sent while the next are
            // fetched.
            let allowed = share.renew(2 * wanted) / 2;
            let window = if allowed == wanted { wanted } else { 1 << allowed.ilog2() };
            self.reader.limit_window(window as u32);
        }
        self.reader.next_bytes().await
    }
}
