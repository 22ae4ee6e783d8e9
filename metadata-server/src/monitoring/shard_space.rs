//! Works out how much a coded locker can still write, by filling the disks on paper.
//!
//! Placement spreads shards evenly, whatever the disks' sizes. So the small disks fill first, and
//! writes fail once the others cannot take a piece's shards.

use std::collections::BTreeMap;

use berth_types::erasure::Erasure;
use berth_types::topology::{Spread, Topology};

/// A disk counts as full once it has less than this part left of what it has taken. That keeps the
/// steps few, however many disks there are.
const FULL_WITHIN: f64 = 0.01;

/// A disk, and the room that it has.
#[derive(Clone, Copy)]
pub struct Room<'a> {
    pub zone: Option<&'a str>,
    pub node: &'a str,
    pub bytes: f64,
}

pub fn spread_over(disks: &[Room], scheme: Erasure) -> Spread {
    Topology::new(disks.iter().map(|disk| (disk.zone, disk.node))).spread(scheme)
}

/// The bytes that can be written, each piece to so many `shards`.
pub fn fill(mut disks: Vec<Room>, scheme: Erasure, shards: usize) -> u64 {
    disks.retain(|disk| disk.bytes > 0.0);
    let mut written_bytes = 0.0;
    loop {
        let spread = spread_over(&disks, scheme);
        if spread.shards < shards {
            return f64::round(written_bytes) as u64;
        }
        let rates = rates(&disks, spread);
        let until_full = disks.iter().zip(&rates).map(|(disk, rate)| disk.bytes / rate);
        let step_bytes = until_full.fold(f64::INFINITY, f64::min);
        written_bytes += step_bytes;
        let mut rates = rates.into_iter();
        disks.retain_mut(|disk| {
            let rate = rates.next().unwrap_or_default();
            disk.bytes -= step_bytes * rate;
            disk.bytes > written_bytes * rate * FULL_WITHIN
        });
    }
}

/// What each disk takes for each byte that is written. A node gets its part by the shards that it
/// may hold of one piece, and so does a zone.
fn rates<'a>(disks: &[Room<'a>], spread: Spread) -> Vec<f64> {
    let zone_of = |disk: &Room<'a>| disk.zone.ok_or(disk.node);
    let mut node_disks: BTreeMap<_, usize> = BTreeMap::new();
    for disk in disks {
        *node_disks.entry((zone_of(disk), disk.node)).or_default() += 1;
    }
    let mut zone_places: BTreeMap<_, usize> = BTreeMap::new();
    for ((zone, _), count) in &node_disks {
        *zone_places.entry(zone).or_default() += spread.per_node.min(*count);
    }
    let places: usize = zone_places.values().map(|places| spread.per_zone.min(*places)).sum();
    let of_place = spread.shards as f64 / f64::from(spread.scheme.data()) / places as f64;
    let rate = |disk: &Room<'a>| {
        let part = |most: usize, count: usize| most.min(count) as f64 / count as f64;
        let zone = zone_of(disk);
        let in_zone = part(spread.per_zone, zone_places[&zone]);
        of_place * in_zone * part(spread.per_node, node_disks[&(zone, disk.node)])
    };
    disks.iter().map(rate).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What 4+2 can write to disks that are given as their node and their room.
    fn usable(disks: &[(&str, u32)]) -> u64 {
        let room = |&(node, bytes)| Room { zone: None, node, bytes: f64::from(bytes) };
        fill(disks.iter().map(room).collect(), Erasure::new(4, 2).unwrap(), 6)
    }

    #[test]
    fn with_just_enough_disks_the_smallest_decides() {
        let mut disks = [("a", 900), ("a", 900), ("b", 900), ("b", 900), ("c", 900), ("c", 900)];
        assert_eq!(usable(&disks), 3600);
        disks[3].1 = 100;
        assert_eq!(usable(&disks), 400);
        assert_eq!(usable(&disks[1..]), 0);
    }

    #[test]
    fn more_disks_help_only_where_a_node_may_take_more() {
        let six = [("a", 900), ("a", 900), ("b", 900), ("b", 900), ("c", 900), ("c", 900)];
        assert_eq!(usable(&[&six[..], &[("c", 900); 4]].concat()), 3600);
        assert_eq!(usable(&[&six[..], &[("d", 900); 2]].concat()), 4800);
    }
}
