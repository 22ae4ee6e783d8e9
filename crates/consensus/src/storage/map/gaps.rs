//! Key ranges known to hold nothing, so that scans step over a run of deletions only once.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

/// Disjoint half-open ranges, as start and end.
#[derive(Default)]
pub(super) struct Gaps(BTreeMap<Vec<u8>, Vec<u8>>);

/// The least key greater than `key`.
pub(super) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl Gaps {
    /// The start and end of the gap that holds `key`.
    pub fn around(&self, key: &[u8]) -> Option<(&Vec<u8>, &Vec<u8>)> {
        let before = self.0.range::<[u8], _>((Unbounded, Included(key))).next_back();
        before.filter(|(_, end)| key < end.as_slice())
    }

    pub fn insert(&mut self, start: Vec<u8>, mut end: Vec<u8>) {
        let start = self.around(&start).map(|(earlier, _)| earlier.clone()).unwrap_or(start);
        let overlapping = self.0.extract_if(start.clone()..=end.clone(), |_, _| true);
        if let Some((_, last_end)) = overlapping.last() {
            end = end.max(last_end);
        }
        self.0.insert(start, end);
    }

    /// Takes `key` out of its gap, as it now has a value.
    pub fn fill(&mut self, key: &[u8]) {
        let Some((start, end)) = self.around(key) else { return };
        let start = start.clone();
        let end = end.clone();
        self.0.remove(&start);
        for (start, end) in [(start, key.to_vec()), (successor(key), end)] {
            if start < end {
                self.0.insert(start, end);
            }
        }
    }
}
