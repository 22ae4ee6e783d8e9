//! Runs of changes as snapshots and the journal hold them, and the totals that vouch for a map.

use std::{io, iter};

use berth_buffer::crc32c;
use minicbor::{Decode, Encode};

const SLICE_CHANGES: usize = 1024;
const SLICE_BYTES: usize = 1 << 20;

#[derive(Encode, Decode)]
pub(super) struct Change {
    #[cbor(n(0), with = "minicbor::bytes")]
    pub key: Vec<u8>,
    /// None is a deletion.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub value: Option<Vec<u8>>,
}

/// What follows the first frame of a snapshot or a journal.
#[derive(Encode, Decode)]
pub(super) enum Frame {
    #[n(0)]
    Slice(#[n(0)] Vec<Change>),
    #[n(1)]
    Totals(#[n(0)] Totals),
}

/// Cuts changes into slices of bounded size.
pub(super) fn slices(
    changes: impl Iterator<Item = io::Result<Change>>,
) -> impl Iterator<Item = io::Result<Vec<Change>>> {
    let mut changes = changes.fuse();
    iter::from_fn(move || {
        let mut slice = Vec::new();
        let mut size_bytes = 0;
        while slice.len() < SLICE_CHANGES && size_bytes < SLICE_BYTES {
            let change = match changes.next() {
                Some(Ok(change)) => change,
                Some(Err(error)) => return Some(Err(error)),
                None => break,
            };
            size_bytes += change.key.len() + change.value.as_ref().map_or(0, Vec::len);
            slice.push(change);
        }
        (!slice.is_empty()).then_some(Ok(slice))
    })
}

/// The size and a checksum of a whole map, which can be kept up one pair at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Totals {
    #[n(0)]
    pub keys: u64,
    #[n(1)]
    pub size_bytes: u64,
    #[n(2)]
    digest: u64,
}

/// The totals of a member's map once it had applied the log up to `index`.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) struct Checkpoint {
    #[n(0)]
    pub index: u64,
    #[n(1)]
    pub totals: Totals,
}

impl Totals {
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.count(key, value, u64::wrapping_add);
    }

    pub fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.count(key, value, u64::wrapping_sub);
    }

    fn count(&mut self, key: &[u8], value: &[u8], step: fn(u64, u64) -> u64) {
        // The two checksums are mixed, or the sum would not notice two keys that swap their values.
        let crcs = u64::from(crc32c(key)) << 32 | u64::from(crc32c(value));
        let spread = crcs.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.keys = step(self.keys, 1);
        self.size_bytes = step(self.size_bytes, (key.len() + value.len()) as u64);
        self.digest = step(self.digest, spread ^ (spread >> 32));
    }
}
