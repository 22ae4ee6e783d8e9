//! Changes that are applied and not yet in sled.

use std::collections::BTreeMap;

use bytes::Bytes;

/// The tree's and the allocator's share of one change.
const CHANGE_OVERHEAD_BYTES: usize = 112;

#[derive(Default)]
pub(super) struct Overlay {
    /// None is a deletion.
    pub changes: BTreeMap<Box<[u8]>, Option<Bytes>>,
    pub size_bytes: usize,
}

impl Overlay {
    pub fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        let fixed_bytes = key.len() + CHANGE_OVERHEAD_BYTES;
        let weight = |value: &Option<Bytes>| fixed_bytes + value.as_ref().map_or(0, Bytes::len);
        // Boxing sheds spare capacity, which the size would not count.
        let value = value.map(|value| value.into_boxed_slice().into());
        self.size_bytes += weight(&value);
        if let Some(replaced) = self.changes.insert(key.into(), value) {
            self.size_bytes -= weight(&replaced);
        }
    }
}
