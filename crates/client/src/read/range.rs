//! The ranges that callers give.

use std::ops::{Bound, Range, RangeBounds};

use berth_types::Result;
use berth_types::error::require;

/// `range` as `start..end`, with `u64::MAX` for an open end.
pub fn half_open(range: impl RangeBounds<u64>) -> Result<Range<u64>> {
    let start = match range.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(end) => end.saturating_add(1),
        Bound::Excluded(end) => *end,
        Bound::Unbounded => u64::MAX,
    };
    require(start <= end, || format!("the range starts at {start}, after its end"))?;
    Ok(start..end)
}
