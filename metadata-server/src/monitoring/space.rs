//! Works out how much lockers can still write, by filling the disks on paper as placement would.
//!
//! Placement spreads copies evenly over zones, and over the nodes within one, whatever their sizes.
//! So the small nodes fill first, and writes fail once too few nodes have room for the copies.

use std::collections::BTreeMap;

use berth_metadata_state::record::LockerSettings;
use berth_types::space::Space;
use berth_types::status::DiskStatus;

use super::shard_space::{self, Room};

/// This part of each disk is not counted, and at least a stripe. Placement avoids a disk with less,
/// and repair leaves it free. Once it has to be used, any write may meet a disk that is full.
const RESERVE_FRACTION: u64 = 20;

/// The space of a locker with the `default` settings, and then of each other set of replicas,
/// scheme and tier that `lockers` have.
pub fn spaces<'a>(
    disks: &[DiskStatus],
    default: &LockerSettings,
    lockers: impl Iterator<Item = &'a LockerSettings>,
) -> Vec<Space> {
    let unmeasured = |settings: &LockerSettings| {
        let mut space = Space::default();
        space.replicas = settings.replicas;
        space.erasure = settings.erasure;
        space.tier = settings.tier;
        (space, settings.stripe_bytes)
    };
    let mut all = vec![unmeasured(default)];
    for settings in lockers {
        let is_its = |(space, _): &(Space, _)| {
            space.replicas == settings.replicas
                && space.erasure == settings.erasure
                && space.tier == settings.tier
        };
        let (space, stripe_bytes) = match all.iter().position(is_its) {
            Some(index) => &mut all[index],
            None => all.push_mut(unmeasured(settings)),
        };
        space.lockers += 1;
        *stripe_bytes = settings.stripe_bytes.max(*stripe_bytes);
    }
    all.into_iter()
        .map(|(space, stripe_bytes)| measure(space, stripe_bytes.into(), disks))
        .collect()
}

#[derive(Default)]
struct Node<'a> {
    zone: Option<&'a str>,
    free_bytes: u64,
    capacity_bytes: u64,
}

fn measure(mut space: Space, stripe_bytes: u64, disks: &[DiskStatus]) -> Space {
    let suits = |disk: &&DiskStatus| space.tier.is_none() || disk.tier == space.tier;
    let mut nodes = BTreeMap::<&str, Node>::new();
    let mut free = Vec::new();
    let mut empty = Vec::new();
    for disk in disks.iter().filter(|disk| disk.up && !disk.draining).filter(suits) {
        let reserve_bytes = stripe_bytes.max(disk.capacity_bytes / RESERVE_FRACTION);
        let capacity_bytes = disk.capacity_bytes.saturating_sub(reserve_bytes);
        let node = nodes.entry(&disk.node).or_default();
        node.zone = disk.zone.as_deref();
        node.capacity_bytes += capacity_bytes;
        let free_bytes = capacity_bytes.saturating_sub(disk.used_bytes);
        node.free_bytes += free_bytes;
        let room = |bytes: u64| Room { zone: node.zone, node: &disk.node, bytes: bytes as f64 };
        free.push(room(free_bytes));
        empty.push(room(capacity_bytes));
    }
    space.nodes = nodes.len() as u64;
    // With too few disks for shards, a coded locker's writes are replicated.
    let spread = space.erasure.map(|scheme| shard_space::spread_over(&empty, scheme));
    space.writes_replicas = spread.filter(|spread| !spread.takes_writes()).map(|_| true);
    if let Some(spread) = spread.filter(|spread| spread.takes_writes()) {
        space.usable_bytes = shard_space::fill(free, spread.scheme, spread.shards);
        space.capacity_bytes = shard_space::fill(empty, spread.scheme, spread.shards);
    } else if space.nodes >= space.nodes_needed() {
        let copies = nodes.len().min(space.replicas.into());
        space.usable_bytes = fill(nodes.values().map(|node| (node.zone, node.free_bytes)), copies);
        space.capacity_bytes =
            fill(nodes.values().map(|node| (node.zone, node.capacity_bytes)), copies);
    }
    space
}

/// The nodes of one zone, or those that name none. They all fill at one rate.
#[derive(Default)]
struct Group {
    is_zone: bool,
    /// The room that each node had at first, largest first. A full node is taken out.
    room_bytes: Vec<f64>,
    /// What each node has taken since.
    taken_bytes: f64,
    /// What each node takes for each byte that is written.
    rate: f64,
}

impl Group {
    /// How many copies it can take in this round, when each zone takes one copy a round.
    fn places(&self, round: usize) -> usize {
        match (self.is_zone, round) {
            (true, _) => usize::from(self.room_bytes.len() > round),
            (false, 0) => self.room_bytes.len(),
            (false, _) => 0,
        }
    }

    /// The bytes that can be written until its next node is full.
    fn until_full(&self) -> Option<f64> {
        let least = self.room_bytes.last().filter(|_| self.rate > 0.0)?;
        Some((least - self.taken_bytes) / self.rate)
    }
}

/// The bytes that can be written, each to `copies` nodes, given each node's zone and room.
fn fill<'a>(nodes: impl Iterator<Item = (Option<&'a str>, u64)>, copies: usize) -> u64 {
    let mut groups = BTreeMap::<_, Group>::new();
    for (zone, room_bytes) in nodes.filter(|(_, room_bytes)| *room_bytes > 0) {
        let group = groups.entry(zone).or_default();
        group.is_zone = zone.is_some();
        group.room_bytes.push(room_bytes as f64);
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.iter_mut().for_each(|group| group.room_bytes.sort_by(|a, b| b.total_cmp(a)));

    let mut written_bytes = 0.0;
    while groups.iter().map(|group| group.room_bytes.len()).sum::<usize>() >= copies {
        share_out(&mut groups, copies);
        let steps =
            groups.iter().enumerate().filter_map(|(at, group)| Some((at, group.until_full()?)));
        let Some((first, step_bytes)) = steps.min_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        written_bytes += step_bytes;
        groups.iter_mut().for_each(|group| group.taken_bytes += step_bytes * group.rate);
        groups[first].room_bytes.pop();
    }
    f64::round(written_bytes) as u64
}

/// Sets the groups' rates, so that every zone gets a copy before any gets two.
fn share_out(groups: &mut [Group], copies: usize) {
    groups.iter_mut().for_each(|group| group.rate = 0.0);
    let mut left = copies;
    for round in 0..copies {
        let places: usize = groups.iter().map(|group| group.places(round)).sum();
        let placed = left.min(places);
        for group in groups.iter_mut().filter(|group| group.places(round) > 0) {
            let share = (placed * group.places(round)) as f64 / places as f64;
            group.rate += share / group.room_bytes.len() as f64;
        }
        left -= placed;
    }
}

#[cfg(test)]
mod tests {
    use berth_metadata_state::cluster::lockers::default_settings;
    use berth_types::locker::Tier;

    use super::*;

    const GIB: u64 = 1 << 30;

    fn unzoned(room_bytes: &[u64], copies: usize) -> u64 {
        fill(room_bytes.iter().map(|bytes| (None, *bytes)), copies)
    }

    /// An empty disk of which 19 GiB count.
    fn disk(node: &str, tier: Tier) -> DiskStatus {
        let mut disk = DiskStatus::default();
        disk.node = node.into();
        disk.tier = Some(tier);
        disk.up = true;
        disk.capacity_bytes = 20 * GIB;
        disk
    }

    fn usable_gib(disks: &[DiskStatus]) -> u64 {
        spaces(disks, &default_settings(3), [].into_iter())[0].usable_bytes / GIB
    }

    #[test]
    fn room_on_too_few_nodes_is_not_usable() {
        assert_eq!(unzoned(&[300, 300, 300, 300], 3), 400);
        assert_eq!(unzoned(&[300, 300, 300, 9000], 3), 400);
        assert_eq!(unzoned(&[10, 9000, 9000], 3), 10);
        assert_eq!(unzoned(&[0, 9000, 9000], 3), 0);
        assert_eq!(unzoned(&[0, 10, 9000], 1), 9010);
    }

    #[test]
    fn a_small_zone_fills_first() {
        let zoned = |zones: &[&str]| fill(zones.iter().map(|zone| (Some(*zone), 300)), 3);
        assert_eq!(zoned(&["a", "b", "c", "c"]), 300);
        assert_eq!(zoned(&["a", "b", "b", "b"]), 400);
        assert_eq!(zoned(&["a", "a", "b", "b", "c", "c"]), 600);
    }

    #[test]
    fn disks_that_are_down_draining_or_nearly_full_give_no_space() {
        let mut disks = ["a", "a", "b", "c"].map(|node| disk(node, Tier::Ssd));
        assert_eq!(usable_gib(&disks), 19);
        disks[3].used_bytes = 20 * GIB / 100 * 98;
        assert_eq!(usable_gib(&disks), 0);
        // Writes go on with two copies, and those avoid the full disk.
        disks[3].up = false;
        assert_eq!(usable_gib(&disks), 19);
        disks[2].draining = true;
        assert_eq!(usable_gib(&disks), 0);
    }

    #[test]
    fn each_pair_of_replicas_and_tier_has_its_own_space() {
        let disks = [disk("a", Tier::Hdd), disk("b", Tier::Hdd), disk("c", Tier::Nvme)];
        let on = |tier| LockerSettings { tier: Some(tier), ..default_settings(1) };
        let lockers = [on(Tier::Hdd), on(Tier::Ssd), on(Tier::Hdd)];
        let found = spaces(&disks, &default_settings(3), lockers.iter());
        let found =
            found.iter().map(|space| (space.lockers, space.nodes, space.usable_bytes / GIB));
        assert_eq!(found.collect::<Vec<_>>(), [(0, 3, 19), (2, 2, 38), (1, 0, 0)]);
    }
}
