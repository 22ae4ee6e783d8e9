//! Chooses the disks for the shards of a lease's coded pieces.

use std::collections::HashSet;

use berth_metadata_state::record::{PLACEMENTS, ShardBooking, ShardPlacement};
use berth_slots::admission;
use berth_slots::load::{Load, rank};
use berth_types::erasure::Erasure;
use berth_types::topology::{Crowding, Spread};
use berth_world::{Sabotage, sabotaged};

use super::placement::{Candidate, expected_rate};

/// A lease's placements, or none if a piece on the disks that are up would not survive a node.
///
/// Each placement has its parity on other disks than the last, as healthy reads leave that alone.
pub(super) fn place_all(
    candidates: &mut Vec<Candidate>,
    spread: Spread,
    booking: Option<&ShardBooking>,
) -> Vec<ShardPlacement> {
    candidates.retain(|disk| !disk.is_slow);
    let scheme = spread.scheme;
    let count = placement_count(scheme);
    let rate = expected_rate(candidates, scheme.shards());
    let start: f64 = rand::random();
    let first_turn = rand::random_range(0..usize::from(scheme.shards()));
    let placement = |index: usize| {
        let phase = (index as f64 + start) / count as f64;
        let booked = booking.and_then(|booking| on_slots(booking, candidates, phase));
        let mut chosen = booked.unwrap_or_else(|| by_load(candidates, spread, rate));
        chosen.sort_unstable();
        let turn = (first_turn + index * usize::from(scheme.parity())).checked_rem(chosen.len())?;
        chosen.rotate_left(turn);
        describe(candidates, &chosen, spread)
    };
    (0..count).map(placement).collect::<Option<_>>().unwrap_or_default()
}

/// As many placements as give each of K+M disks the same part of the parity, if a lease has so many.
fn placement_count(scheme: Erasure) -> usize {
    let is_even = |count: &usize| {
        (count * usize::from(scheme.parity())).is_multiple_of(scheme.shards().into())
    };
    (1..=PLACEMENTS).rev().find(is_even).unwrap_or(PLACEMENTS)
}

/// How many of the `chosen` candidates other than `at` are on its node, and in its zone.
fn count_neighbours(candidates: &[Candidate], chosen: &[usize], at: usize) -> (usize, usize) {
    let here = &candidates[at].entry;
    let others = chosen.iter().filter(|other| **other != at).map(|other| &candidates[*other].entry);
    let on_node = others.clone().filter(|other| other.node == here.node).count();
    let in_zone = others.filter(|other| here.zone.is_some() && other.zone == here.zone).count();
    (on_node, in_zone.max(on_node))
}

/// The candidates that give each disk its booked part of the bytes, if all can take them.
fn on_slots(booking: &ShardBooking, candidates: &[Candidate], phase: f64) -> Option<Vec<usize>> {
    let rates: Vec<_> = booking.rates.iter().map(|(_, rate)| *rate).collect();
    let find = |picked: usize| {
        let id = booking.rates[picked].0;
        candidates.iter().position(|disk| disk.entry.id == id && !disk.nearly_full)
    };
    let picked = admission::pick(&rates, booking.shards.into(), phase);
    let chosen: Vec<_> = picked.into_iter().map(find).collect::<Option<_>>()?;
    (HashSet::<_>::from_iter(&chosen).len() == usize::from(booking.shards)).then_some(chosen)
}

/// As many candidates as the scheme has shards, or as can be had with at most M on a node.
fn by_load(candidates: &mut [Candidate], spread: Spread, rate: f64) -> Vec<usize> {
    let mut chosen = Vec::new();
    while chosen.len() < spread.scheme.shards().into() {
        let free = candidates.iter().enumerate().filter(|(at, _)| !chosen.contains(at));
        let ranked = free.filter_map(|(at, disk)| {
            let (on_node, in_zone) = count_neighbours(candidates, &chosen, at);
            let crowding = spread.crowding(on_node, in_zone);
            let (overloaded, seconds) = rank(disk.load, disk.newcomers, Load::of(rate, disk.cost));
            let faults = (disk.nearly_full, disk.avoided, crowding, overloaded);
            (!crowding.endangers).then_some((faults, seconds, at))
        });
        let Some((.., best)) = ranked.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))) else {
            break;
        };
        candidates[best].newcomers += 1.0;
        chosen.push(best);
    }
    chosen
}

/// The placement on the `chosen` candidates, if a piece there would survive the loss of any node.
fn describe(candidates: &[Candidate], chosen: &[usize], spread: Spread) -> Option<ShardPlacement> {
    let mut most_on_a_node = 0;
    let mut is_poorly_spread = false;
    for at in chosen {
        let (on_node, in_zone) = count_neighbours(candidates, chosen, *at);
        most_on_a_node = most_on_a_node.max(on_node as u8 + 1);
        is_poorly_spread |= spread.crowding(on_node, in_zone) != Crowding::default();
    }
    let spare = if sabotaged(Sabotage::TooFewShards) { 0 } else { most_on_a_node };
    let quorum = spread.scheme.data() + spare;
    let disks: Vec<_> = chosen.iter().map(|at| candidates[*at].entry.id).collect();
    (disks.len() >= quorum.into()).then_some(ShardPlacement { disks, quorum, is_poorly_spread })
}
