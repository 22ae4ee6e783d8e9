//! What is true of the state after every command, and one checker of it all.
//!
//! Each invariant is a function whose comment states it. The checker reads every record, so only
//! tests run it. A new kind of record gets its invariants here, and a corruption for each of them
//! in `tests/corruptions.rs`.

mod access;
mod bookings;
mod census;
mod counts;
mod extents;
mod history;
mod lifecycle;
mod overhead;
mod owners;
mod pieces;
mod sharing;

use std::fmt::Debug;

use berth_ordered_map::View;
use berth_types::error::require;
use berth_types::{Error, Result};
use census::Census;

pub struct Invariant {
    pub name: &'static str,
    check: fn(&Census) -> Result<()>,
}

macro_rules! invariants {
    ($($module:ident::$name:ident,)+) => {
        &[$(Invariant { name: stringify!($name), check: $module::$name }),+]
    };
}

pub const INVARIANTS: &[Invariant] = invariants![
    counts::cluster_counts_its_lockers_and_keys,
    counts::marks_and_notes_are_counted,
    counts::sessions_are_counted,
    counts::lockers_count_their_contents,
    counts::lockers_sum_their_bytes,
    counts::collections_count_their_contents,
    counts::counters_are_ahead_of_all_ids,
    extents::extent_maps_sum_their_bytes,
    extents::extents_are_in_order,
    extents::extents_end_within_their_object,
    extents::row_indexes_sum_their_row_groups,
    overhead::lockers_sum_their_overhead,
    overhead::extent_maps_sum_their_records_and_pieces,
    owners::extent_records_have_an_owner,
    owners::overwrites_have_their_jobs,
    owners::objects_and_parts_have_an_owner,
    owners::locker_records_have_a_locker,
    owners::session_records_have_a_session,
    owners::contents_have_a_collection,
    owners::memberships_are_recorded_on_both_sides,
    pieces::extents_of_a_piece_agree,
    pieces::split_pieces_count_their_extents,
    pieces::repair_meets_every_live_piece,
    pieces::orphan_search_meets_every_piece,
    pieces::no_copy_in_use_is_to_be_freed,
    sharing::shared_pieces_count_their_references,
    sharing::shared_maps_count_their_references,
    sharing::only_current_objects_hold_anything_private,
    sharing::holders_are_homes_or_borrowers,
    history::lockers_count_their_old_versions,
    history::versions_are_in_order,
    history::lockers_count_their_locks,
    history::snapshots_are_named_and_counted,
    history::kept_bytes_count_against_the_quota,
    history::kept_records_serve_a_snapshot,
    history::unfinished_work_has_its_job,
    lifecycle::lockers_count_their_rules,
    lifecycle::marks_follow_transitions,
    bookings::bookings_match_reservations,
    bookings::disks_are_not_overbooked,
    bookings::bookings_are_spread_like_copies,
    access::policies_have_their_lockers,
    access::encrypted_pieces_have_their_key,
    access::audit_history_sums_its_chunks,
];

/// The name of each invariant that the state breaks, with the first place where it does.
/// Half a backup has no invariants, so a state that is being restored breaks none.
pub fn broken(view: &dyn View) -> Result<Vec<(&'static str, Error)>> {
    let census = Census::take(view)?;
    if census.state.globals().is_restoring() {
        return Ok(Vec::new());
    }
    let check = |invariant: &Invariant| Some((invariant.name, (invariant.check)(&census).err()?));
    Ok(INVARIANTS.iter().filter_map(check).collect())
}

/// Panics if the state breaks any invariant. `when` says how the test got there.
#[track_caller]
pub fn assert_hold(view: &dyn View, when: &str) {
    let broken = broken(view).unwrap();
    assert!(broken.is_empty(), "{when}: {broken:#?}");
}

/// Compares what a record says with what the checker has found by reading the other records.
fn require_equal<T: PartialEq + Debug>(what: impl Debug, recorded: T, found: T) -> Result<()> {
    require(recorded == found, || format!("{what:?}: {recorded:?} is recorded, {found:?} is found"))
}
