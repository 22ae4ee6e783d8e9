//! A device as the engine uses it: neighbouring writes joined, errors named, flushes counted.

use std::sync::atomic::{AtomicU64, Ordering};

use berth_buffer::{ALIGNMENT, AlignedBuf};
use bytes::Bytes;

use crate::device::{Device, Profile, Span, WRITE_PARTS_MAX, Write};
use crate::error::{Error, Result};

/// Joining longer writes would save little, and would keep them from running side by side.
const JOINED_MAX_BYTES: u64 = 1 << 20;

pub struct Disk {
    device: Box<dyn Device>,
    pub profile: Profile,
    flushes: AtomicU64,
}

impl Disk {
    pub fn new(device: impl Device) -> Self {
        Self { profile: device.profile(), device: Box::new(device), flushes: AtomicU64::new(0) }
    }

    pub fn name(&self) -> String {
        self.profile.name.clone()
    }

    pub fn flushes(&self) -> u64 {
        self.flushes.load(Ordering::Relaxed)
    }

    pub fn read(&self, spans: &[Span]) -> impl Iterator<Item = Result<Bytes>> + use<'_> {
        let results = if spans.is_empty() { Vec::new() } else { self.device.read(spans) };
        let named = |cause| Error::io(&self.profile.name, "read", cause);
        results.into_iter().map(move |result| result.map_err(named))
    }

    pub fn read_one(&self, span: Span) -> Result<Bytes> {
        self.read(&[span]).next().expect("a device answers each span")
    }

    pub fn write(&self, mut writes: Vec<Write>) -> Result<()> {
        if writes.is_empty() {
            return Ok(());
        }
        writes.sort_unstable_by_key(|write| write.offset);
        let mut joined: Vec<Write> = Vec::new();
        let mut end = 0;
        for write in writes {
            let previous_end = std::mem::replace(&mut end, write.offset + write.len_bytes() as u64);
            match joined.last_mut() {
                Some(last)
                    if write.offset == previous_end
                        && end - last.offset <= JOINED_MAX_BYTES
                        && last.parts.len() + write.parts.len() <= WRITE_PARTS_MAX =>
                {
                    last.parts.extend(write.parts);
                }
                _ => joined.push(write),
            }
        }
        self.device.write(joined).map_err(|cause| Error::io(&self.profile.name, "write", cause))
    }

    pub fn flush(&self) -> Result<()> {
        self.flushes.fetch_add(1, Ordering::Relaxed);
        self.device.flush().map_err(|cause| Error::io(&self.profile.name, "flush", cause))
    }

    pub fn write_durably(&self, write: Write) -> Result<()> {
        self.write(vec![write])?;
        self.flush()
    }
}

/// An aligned copy of `bytes`, filled up to whole pages with zeros.
pub fn padded(bytes: &[u8]) -> Bytes {
    let mut buffer = AlignedBuf::new(bytes.len().next_multiple_of(ALIGNMENT));
    buffer[..bytes.len()].copy_from_slice(bytes);
    buffer[bytes.len()..].fill(0);
    buffer.freeze()
}

/// A write of zeros over a span.
pub fn zeros(span: Span) -> Write {
    let mut buffer = AlignedBuf::new(span.len);
    buffer.fill(0);
    Write { offset: span.offset, parts: vec![buffer.freeze()] }
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(ALIGNMENT).all(|chunk| chunk == &[0; ALIGNMENT][..chunk.len()])
}
