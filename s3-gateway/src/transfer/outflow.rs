//! An object's bytes on their way out of the cluster.

use berth_client::ObjectReader;
use berth_client::s3::FILTER_OUTPUT_MAX_BYTES;
use bytes::Bytes;

use super::WINDOW_BYTES;
use crate::admission::window::{FLOOR_BYTES, Window};
use crate::calls::needs::SMALL_BODY_BYTES;
use crate::context::Context;
use crate::error::Result;

/// A read through a function has the output of 2 to 8 stripes on its way, and is sending one more.
const FILTERED_FLOOR_BYTES: usize = 3 * FILTER_OUTPUT_MAX_BYTES;
const FILTERED_WANTED_BYTES: usize = 9 * FILTER_OUTPUT_MAX_BYTES;

/// A reader that fetches ahead only as far as its window allows.
pub struct Outflow {
    reader: ObjectReader,
    /// A small read has none, as it needs no more than every request gets.
    window: Option<Window>,
    /// The length of the last bytes given, which are still being sent while the next are fetched.
    sending_bytes: usize,
}

impl Outflow {
    pub async fn new(context: &Context, reader: ObjectReader) -> Result<Self> {
        // Socket buffers hide a slow client's progress. One that has stopped loses its connection.
        reader.keep_while_open();
        let window = match reader.known_len() {
            Some(len) if len <= SMALL_BODY_BYTES as u64 => None,
            Some(_) => Some(context.window(FLOOR_BYTES).await?),
            None => Some(context.window(FILTERED_FLOOR_BYTES).await?),
        };
        Ok(Self { reader, window, sending_bytes: 0 })
    }

    pub fn known_len(&self) -> Option<u64> {
        self.reader.known_len()
    }

    pub async fn next(&mut self) -> berth_client::Result<Option<Bytes>> {
        self.renew_window();
        let bytes = self.reader.next_bytes().await?;
        self.sending_bytes = bytes.as_ref().map_or(0, Bytes::len);
        Ok(bytes)
    }

    fn renew_window(&mut self) {
        let Some(window) = &mut self.window else { return };
        let ahead_bytes = self.reader.bytes_ahead();
        let limit_bytes = match self.reader.known_len() {
            Some(len) => {
                // One half is for the bytes being sent, and the other for those being fetched.
                let wanted = len.min(WINDOW_BYTES) as usize;
                let in_use = ahead_bytes.max(self.sending_bytes);
                let allowed = window.renew(2 * wanted, 2 * in_use) / 2;
                if allowed >= wanted { wanted } else { 1 << allowed.ilog2() }
            }
            None => {
                let in_use = ahead_bytes + FILTER_OUTPUT_MAX_BYTES;
                window.renew(FILTERED_WANTED_BYTES, in_use) - FILTER_OUTPUT_MAX_BYTES
            }
        };
        self.reader.limit_window(limit_bytes as u32);
    }
}
