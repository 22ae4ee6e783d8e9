//! The counts of overhead agree with the records that they are about.

use std::collections::BTreeMap;

use berth_types::Result;
use berth_types::error::require;
use berth_types::id::LockerId;

use super::census::Census;
use super::require_equal;
use crate::extent::totals;
use crate::keyspace::PART_SPANS;
use crate::record::{Job, MapTotals, Overhead, PART_SPAN_BYTES};

/// From format version 2, a locker's overhead is the sum of the charges of all records that have
/// been counted. If some have not, a job is counting them.
pub fn lockers_sum_their_overhead(census: &Census) -> Result<()> {
    let globals = census.state.globals();
    let has_job = census.has_job(|job| matches!(job, Job::CountOverhead));
    require(globals.uncounted_from.is_none() || has_job, || "no job ends the count".into())?;

    let records = census.state.cluster().records();
    let mut sums: BTreeMap<LockerId, Overhead> = BTreeMap::new();
    for (key, value) in records.scan_stored(&[], &[u8::MAX], usize::MAX)? {
        if globals.has_counted(&key) {
            for charge in records.charges_of(&key, &value)? {
                let sum = sums.entry(charge.locker).or_default();
                *sum = *sum + charge.overhead;
            }
        }
    }
    for locker in &census.lockers {
        let sum_of = |id| sums.get(&id).copied().unwrap_or_default();
        let sum = sum_of(locker.id) + sum_of(locker.id.parts_namespace());
        let found = globals.counts_overhead().then_some(sum);
        require_equal(&locker.name, locker.usage.overhead, found)?;
    }
    Ok(())
}

/// A map's finished totals are the sums over its extents, pieces and spans. Once the count has
/// ended, every map that is not inline has them.
pub fn extent_maps_sum_their_records_and_pieces(census: &Census) -> Result<()> {
    let globals = census.state.globals();
    let is_counted = globals.counts_overhead() && globals.uncounted_from.is_none();
    for map in census.owned_maps() {
        if map.inline.is_some() {
            require_equal(map.id, &map.totals, &None)?;
        } else if is_counted || !totals::are_missing(map) {
            let mut found = MapTotals::of(census.extents_of(map));
            found.record_bytes += census.count(PART_SPANS.key(map.storage_id()))? * PART_SPAN_BYTES;
            require_equal(map.id, &map.totals, &Some(found))?;
        }
    }
    Ok(())
}
