//! A form's file, whose size is known only at its end.

use std::ops::RangeInclusive;

use berth_s3_form::Decoder;
use bytes::Bytes;

use super::as_headers::has_effect;
use crate::error::{Result, bad_argument, refuse};
use crate::transfer::WRITE_MAX_BYTES;

pub struct File {
    decoder: Decoder,
    min_bytes: u64,
    max_bytes: u64,
    seen_bytes: u64,
}

impl File {
    pub fn new(decoder: Decoder, allowed_bytes: RangeInclusive<u64>) -> Self {
        let (min_bytes, max_bytes) = allowed_bytes.into_inner();
        Self { decoder, min_bytes, max_bytes: max_bytes.min(WRITE_MAX_BYTES), seen_bytes: 0 }
    }

    /// The most that the file can have, if the rest of the body has `rest_bytes`. A body that is far
    /// too long is refused before it is read.
    pub fn most_bytes(&self, rest_bytes: Option<u64>) -> Result<u64> {
        let Some(rest_bytes) = rest_bytes else { return Ok(self.max_bytes) };
        self.require_at_most_max(rest_bytes.saturating_sub(self.decoder.other_max_bytes() as u64))?;
        Ok(rest_bytes.saturating_add(self.decoder.held_bytes() as u64).min(self.max_bytes))
    }

    /// Gives the file's next bytes in `input`. If there are none, all of `input` is used up.
    pub fn take(&mut self, input: &mut Bytes) -> Result<Option<Bytes>> {
        let data = self.decoder.take_file(input)?;
        self.seen_bytes += data.as_ref().map_or(0, Bytes::len) as u64;
        self.require_at_most_max(self.seen_bytes)?;
        Ok(data)
    }

    /// Checks the file's size, and all that came after it.
    pub fn finish(self) -> Result<()> {
        if let Some(name) = self.decoder.finish()?.iter().find(|name| has_effect(name)) {
            return Err(bad_argument(name, "", "must come before the file in the form"));
        }
        if self.seen_bytes < self.min_bytes {
            refuse!(
                EntityTooSmall { ProposedSize: self.seen_bytes, MinSizeAllowed: self.min_bytes },
                "the form's file must have at least {} bytes",
                self.min_bytes
            );
        }
        Ok(())
    }

    fn require_at_most_max(&self, bytes: u64) -> Result<()> {
        if bytes > self.max_bytes {
            refuse!(
                EntityTooLarge { ProposedSize: bytes, MaxSizeAllowed: self.max_bytes },
                "the form's file may have at most {} bytes",
                self.max_bytes
            );
        }
        Ok(())
    }
}
