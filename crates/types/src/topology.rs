//! How disks lie in nodes and zones, and so which schemes they can carry.
//!
//! A piece's shards go to distinct disks, with at most M on a node. A zone has at most M too, where
//! the zones allow that. A node that names no zone counts as a zone of its own.

use std::collections::BTreeMap;

use crate::erasure::Erasure;
use crate::limits::SHARDS_MAX;

/// Schemes with more parity than this are not suggested.
const SUGGESTED_PARITY_MAX: u8 = 4;

/// For each zone and each node in it, how many disks it has.
#[derive(Clone, Debug, Default)]
pub struct Topology(Vec<Vec<usize>>);

/// The most shards of one piece in one place, when they are spread as well as the disks allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    /// How many shards find a disk. It is K+M if the scheme is carried.
    pub shards: usize,
    /// On a node. It is at most M.
    pub per_node: usize,
    /// In a zone. It is at least M.
    pub per_zone: usize,
    /// The scheme that it is of.
    pub scheme: Erasure,
}

/// What is wrong with the place of one more shard. Less is better, and the default is no fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Crowding {
    /// The piece would not survive the loss of that node.
    pub endangers: bool,
    crowds_zone: bool,
    crowds_node: bool,
}

impl Spread {
    /// Judges a disk whose node and zone have so many of the piece's other shards.
    pub fn crowding(&self, on_node: usize, in_zone: usize) -> Crowding {
        Crowding {
            endangers: on_node >= self.scheme.parity().into(),
            crowds_zone: in_zone >= self.per_zone,
            crowds_node: on_node >= self.per_node,
        }
    }

    /// Whether every shard finds a disk.
    pub fn is_whole(&self) -> bool {
        self.shards == usize::from(self.scheme.shards())
    }

    /// Whether a write can be coded, which it is only if it would survive the loss of a node.
    pub fn takes_writes(&self) -> bool {
        self.shards >= usize::from(self.scheme.data()) + self.per_node
    }
}

impl Topology {
    /// The topology of some disks, each given as its zone and its node.
    pub fn new<'a>(disks: impl IntoIterator<Item = (Option<&'a str>, &'a str)>) -> Self {
        let mut zones: BTreeMap<_, BTreeMap<_, usize>> = BTreeMap::new();
        for (zone, node) in disks {
            *zones.entry(zone.ok_or(node)).or_default().entry(node).or_default() += 1;
        }
        Self(zones.into_values().map(|nodes| nodes.into_values().collect()).collect())
    }

    /// How many nodes there are.
    pub fn nodes(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }

    /// How many disks there are.
    pub fn disks(&self) -> usize {
        self.0.iter().flatten().sum()
    }

    /// How many shards fit, with at most so many on a node and in a zone.
    fn places(&self, per_node: usize, per_zone: usize) -> usize {
        let in_zone = |nodes: &Vec<usize>| {
            nodes.iter().map(|disks| per_node.min(*disks)).sum::<usize>().min(per_zone)
        };
        self.0.iter().map(in_zone).sum()
    }

    /// The best spread of a piece's shards.
    pub fn spread(&self, scheme: Erasure) -> Spread {
        let parity = usize::from(scheme.parity());
        let shards = self.places(parity, usize::MAX).min(scheme.shards().into());
        let fits = |per_node, per_zone| self.places(per_node, per_zone) >= shards;
        let per_zone = (parity..shards).find(|most| fits(parity, *most));
        let per_zone = per_zone.unwrap_or(shards.max(parity));
        let per_node = (1..parity).find(|most| fits(*most, per_zone)).unwrap_or(parity);
        Spread { shards, per_node, per_zone, scheme }
    }

    /// How many nodes may fail, whichever they are, if the scheme is carried.
    pub fn nodes_survived(&self, scheme: Erasure) -> u8 {
        let per_node = self.spread(scheme).per_node;
        let most_shards = self.0.iter().flatten().map(|disks| per_node.min(*disks));
        losses_survived(most_shards.collect(), scheme.parity().into())
    }

    /// What a scheme that is carried costs and survives here, for people to read.
    pub fn describe(&self, scheme: Erasure) -> String {
        let count = |count: u8, noun: &str| match count {
            1 => format!("1 {noun}"),
            _ => format!("{count} {noun}s"),
        };
        let disks = count(scheme.parity(), "disk");
        let nodes = count(self.nodes_survived(scheme), "node");
        format!("{scheme} ({:.2}x, survives {disks} or {nodes})", scheme.expansion())
    }

    /// For each small M, the carried scheme that takes the least space, if that is less than
    /// replicas would.
    pub fn widest_schemes(&self) -> Vec<Erasure> {
        let widest = |parity: u8| {
            let shards = self.places(parity.into(), usize::MAX).min(SHARDS_MAX.into()) as u8;
            let data = shards.checked_sub(parity).filter(|data| *data >= parity.max(2))?;
            Erasure::new(data, parity).ok()
        };
        (1..=SUGGESTED_PARITY_MAX).filter_map(widest).collect()
    }
}

/// How many nodes may fail, whichever they are, if each has so many of a piece's shards and `spare`
/// shards may be lost.
pub fn losses_survived(mut shards_by_node: Vec<usize>, spare: usize) -> u8 {
    shards_by_node.sort_unstable_by(|a, b| b.cmp(a));
    let mut lost = 0;
    let survived = shards_by_node.into_iter().take_while(|shards| {
        lost += shards;
        lost <= spare
    });
    survived.count() as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scheme(text: &str) -> Erasure {
        text.parse().unwrap()
    }

    /// Nodes with these numbers of disks, each in a zone of its own.
    fn nodes(disks: &[usize]) -> Topology {
        Topology(disks.iter().map(|disks| vec![*disks]).collect())
    }

    #[test]
    fn a_scheme_is_carried_if_no_node_needs_more_than_its_parity() {
        assert!(nodes(&[2, 2, 2]).spread(scheme("4+2")).is_whole());
        assert!(!nodes(&[9, 2, 1]).spread(scheme("4+2")).is_whole());
        assert!(!nodes(&[9, 9, 9]).spread(scheme("5+2")).is_whole());
        assert!(!nodes(&[]).spread(scheme("1+1")).takes_writes());
    }

    #[test]
    fn writes_are_coded_only_if_they_would_survive_a_node() {
        assert!(nodes(&[1; 5]).spread(scheme("4+2")).takes_writes());
        assert!(!nodes(&[1; 4]).spread(scheme("4+2")).takes_writes());
        assert!(!nodes(&[2, 2, 1]).spread(scheme("4+2")).takes_writes());
    }

    #[test]
    fn shards_are_spread_over_zones_first_and_then_over_nodes() {
        let limits = |topology: Topology| {
            let spread = topology.spread(scheme("4+2"));
            (spread.per_zone, spread.per_node)
        };
        assert_eq!(limits(Topology(vec![vec![4, 4]; 3])), (2, 1));
        assert_eq!(limits(Topology(vec![vec![4; 4], vec![4], vec![4]])), (2, 2));
        assert_eq!(limits(Topology(vec![vec![4; 4]; 2])), (3, 1));
        assert_eq!(limits(Topology(vec![vec![4; 3]])), (6, 2));
    }

    #[test]
    fn the_widest_schemes_say_what_they_survive() {
        let described = |topology: Topology| {
            let schemes = topology.widest_schemes().into_iter();
            Vec::from_iter(schemes.map(|scheme| topology.describe(scheme)))
        };
        assert_eq!(
            described(nodes(&[2, 2, 2])),
            [
                "2+1 (1.50x, survives 1 disk or 1 node)",
                "4+2 (1.50x, survives 2 disks or 1 node)",
                "3+3 (2.00x, survives 3 disks or 1 node)",
            ]
        );
        assert_eq!(described(nodes(&[1; 6]))[1], "4+2 (1.50x, survives 2 disks or 2 nodes)");
        assert!(described(nodes(&[8])).is_empty());
    }
}
