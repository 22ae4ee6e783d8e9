//! Sums an extent map that format version 1 made, in steps between which clients may change it.

use berth_types::Result;

use super::extents;
use crate::keyspace::PART_SPANS;
use crate::locker::LockerState;
use crate::record::{ExtentMap, MapTotals, PART_SPAN_BYTES, PartialTotals, STEP_RECORDS};

/// Whether the map needs totals, and has none or unfinished ones.
pub fn are_missing(map: &ExtentMap) -> bool {
    map.inline.is_none() && map.totals.as_ref().is_none_or(|totals| totals.partial.is_some())
}

/// Takes one step's worth of extents into the map's totals. Returns how many records it read.
pub fn sum_step(state: &LockerState, map: &mut ExtentMap) -> Result<usize> {
    let mut spans = 0;
    let mut totals = match map.totals.take() {
        Some(totals) => totals,
        None => {
            // An upload has at most 10,000 parts, and their spans are small.
            spans = state.scan(&PART_SPANS.key(map.id), &[], usize::MAX)?.len();
            let record_bytes = spans as u64 * PART_SPAN_BYTES;
            MapTotals { record_bytes, piece_bytes: 0, partial: Some(PartialTotals::default()) }
        }
    };
    let from = totals.partial.as_ref().map_or(u64::MAX, |partial| partial.end);
    let next = extents::overlapping(state, map, from..u64::MAX, STEP_RECORDS)?;
    totals.extend_over(&next);
    if next.len() < STEP_RECORDS {
        totals.partial = None;
    }
    map.totals = Some(totals);
    Ok(spans + next.len())
}
