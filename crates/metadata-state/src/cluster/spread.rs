//! How many zones a piece's copies are in, and how many they could be in.
//!
//! A node that names no zone counts as a zone of its own.

use std::collections::BTreeSet;

use berth_types::Result;
use berth_types::id::DiskId;
use berth_types::locker::Tier;
use berth_types::topology::Topology;

use super::{ClusterState, disks};
use crate::record::{Disk, LockerSettings};

/// Counts the zones of some disks, each given as its zone and its node.
pub fn count_zones<'a>(disks: impl IntoIterator<Item = (Option<&'a str>, &'a str)>) -> usize {
    let zone_or_node = |(zone, node): (Option<&'a str>, &'a str)| zone.ok_or(node);
    disks.into_iter().map(zone_or_node).collect::<BTreeSet<_>>().len()
}

/// The zones with a disk of `tier` that takes pieces. A disk that is down or full counts, as a
/// piece that is not in its zone is the less safe for it.
pub fn zones_for(disks: &[Disk], tier: Option<Tier>) -> usize {
    count_zones(disks.iter().filter(|disk| suits(disk, tier)).map(location))
}

/// As [`zones_for`], but the nodes. A tier holds no more copies of a piece than that.
pub fn nodes_for(disks: &[Disk], tier: Tier) -> usize {
    let of_tier = disks.iter().filter(|disk| suits(disk, Some(tier)));
    of_tier.map(|disk| &disk.entry.node).collect::<BTreeSet<_>>().len()
}

/// As [`zones_for`], but all about where those disks are.
pub fn topology<'a>(disks: impl IntoIterator<Item = &'a Disk>, tier: Option<Tier>) -> Topology {
    Topology::new(disks.into_iter().filter(|disk| suits(disk, tier)).map(location))
}

fn suits(disk: &Disk, tier: Option<Tier>) -> bool {
    disk.state.takes_pieces()
        && !disk.is_replaced()
        && tier.is_none_or(|tier| tier == disk.entry.tier)
}

/// Whether any of a locker's `placements` is in fewer zones than it could be.
pub(crate) fn is_any_poor(
    cluster: &ClusterState,
    settings: &LockerSettings,
    placements: &[Vec<DiskId>],
) -> Result<bool> {
    let mut fewest_crowded_zones = None;
    for placement in placements.iter().filter(|placement| placement.len() > 1) {
        let mut placed = Vec::new();
        for disk in placement {
            placed.extend(disks::get(cluster, *disk)?);
        }
        let zones = count_zones(placed.iter().map(location));
        if zones < placed.len() {
            fewest_crowded_zones = Some(zones.min(fewest_crowded_zones.unwrap_or(zones)));
        }
    }
    // All disks are read only if some placement has two copies in one zone.
    match fewest_crowded_zones {
        Some(zones) => Ok(zones < zones_for(&disks::all(cluster)?, settings.tier)),
        None => Ok(false),
    }
}

fn location(disk: &Disk) -> (Option<&str>, &str) {
    (disk.entry.zone.as_deref(), &disk.entry.node)
}
