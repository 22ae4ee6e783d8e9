//! Turns a bandwidth into slots on disks, replication counted.
//!
//! A rate with `r` copies needs `r` times that rate from the disks, with at most the rate itself
//! from one node, as no node holds two copies. Shards are booked in the same way, each as a copy of
//! a K-th of the rate, and a node may then hold several. The whole is spread over all the disks in step with the
//! time that each has free. So a locker's old pieces lie where it has slots too, and a lost disk
//! takes little of any one reservation.

use std::collections::BTreeMap;

use crate::Share;

/// Slots are booked for this much more than is promised: for requests a little smaller than
/// planned, uneven placement and the error in a disk's measure.
pub const HEADROOM: f64 = 1.05;
const BISECTIONS: usize = 48;

/// A disk that a reservation could use.
#[derive(Clone, Debug)]
pub struct Offer<'a> {
    /// Its node.
    pub node: &'a str,
    /// Its node's zone.
    pub zone: Option<&'a str>,
    /// The bytes a second that all of its time would move, for this locker.
    pub bandwidth: f64,
    /// Its time that is not yet reserved.
    pub free: Share,
}

/// The disks by failure domain. A node with no zone is a zone of its own.
pub struct Supply<'a> {
    offers: &'a [Offer<'a>],
    /// For each zone and each node in it, the indexes of its disks in `offers`.
    zones: Vec<Vec<Vec<usize>>>,
    copies: usize,
    /// The most copies in one zone when they are spread as evenly as the nodes allow.
    copies_per_zone: f64,
    /// For shards: the most on one node, each on a disk of its own.
    shards_per_node: Option<f64>,
}

impl<'a> Supply<'a> {
    /// The supply for a locker with this many replicas. With fewer nodes, each holds one copy.
    pub fn new(offers: &'a [Offer<'a>], replicas: u8) -> Self {
        let mut zones: BTreeMap<_, BTreeMap<_, Vec<_>>> = BTreeMap::new();
        for (index, Offer { node, zone, .. }) in offers.iter().enumerate() {
            zones.entry(zone.ok_or(node)).or_default().entry(node).or_default().push(index);
        }
        let zones: Vec<Vec<_>> = zones.into_values().map(|z| z.into_values().collect()).collect();
        let copies = zones.iter().map(Vec::len).sum::<usize>().min(replicas.into());
        let fit = |most: &usize| zones.iter().map(|zone| zone.len().min(*most)).sum::<usize>();
        let copies_per_zone = (1..copies).find(|most| fit(most) >= copies).unwrap_or(copies) as f64;
        Self { offers, zones, copies, copies_per_zone, shards_per_node: None }
    }

    /// The supply for so many shards of each piece, with at most so many on a node and in a zone.
    /// Its rates are those of one shard.
    pub fn of_shards(
        offers: &'a [Offer<'a>],
        shards: usize,
        per_node: usize,
        per_zone: usize,
    ) -> Self {
        Self {
            copies: shards,
            copies_per_zone: per_zone as f64,
            shards_per_node: Some(per_node as f64),
            ..Self::new(offers, 1)
        }
    }

    /// How many copies of a piece these disks can hold.
    pub fn copies(&self) -> usize {
        self.copies
    }

    /// Each disk's bytes a second, if each gives `part` of its free time and none of its domains
    /// more than its copies of `rate`.
    fn rates(&self, rate: f64, part: f64) -> Vec<f64> {
        let free = |offer: &Offer| part * offer.free.fraction() * offer.bandwidth / HEADROOM;
        let mut rates: Vec<_> = self.offers.iter().map(free).collect();
        let mut node_rate = rate;
        if let Some(shards) = self.shards_per_node {
            rates.iter_mut().for_each(|of_disk| *of_disk = of_disk.min(rate));
            node_rate *= shards;
        }
        for zone in &self.zones {
            zone.iter().for_each(|node| cap(&mut rates, node.iter(), node_rate));
            cap(&mut rates, zone.iter().flatten(), self.copies_per_zone * rate);
        }
        rates
    }

    /// Whether all of `rate` could be reserved now. This costs far less than [`most`](Self::most).
    pub fn fits(&self, rate: u64) -> bool {
        self.copies > 0 && self.suffices(rate as f64, 1.0)
    }

    fn suffices(&self, rate: f64, part: f64) -> bool {
        self.rates(rate, part).iter().sum::<f64>() >= self.copies as f64 * rate * (1.0 - 1e-12)
    }

    /// The most bytes a second that could be reserved now.
    pub fn most(&self) -> u64 {
        let all = self.rates(f64::MAX / 16.0, 1.0).iter().sum();
        bisect(0.0, all, |rate| self.copies > 0 && self.suffices(rate, 1.0)) as u64
    }

    /// Each disk's share and bytes a second, for a `rate` of at most [`most`](Self::most).
    pub fn book(&self, rate: u64) -> Vec<(Share, u64)> {
        let rate = rate as f64;
        let rates = self.rates(rate, bisect(1.0, 0.0, |part| self.suffices(rate, part)));
        let booking = |(offer, rate): (&Offer, f64)| {
            let share = Share((rate * HEADROOM / offer.bandwidth * 1e6).ceil() as u32);
            (share.min(offer.free), rate.round() as u64)
        };
        self.offers.iter().zip(rates).map(booking).collect()
    }

    /// The disks, with those of one node and of one zone next to each other.
    pub fn order(&self) -> Vec<usize> {
        self.zones.concat().concat()
    }
}

/// Scales down the rates of these disks, if together they pass `most`.
fn cap<'a>(rates: &mut [f64], disks: impl Iterator<Item = &'a usize> + Clone, most: f64) {
    let total: f64 = disks.clone().map(|disk| rates[*disk]).sum();
    if total > most {
        disks.for_each(|disk| rates[*disk] *= most / total);
    }
}

/// Searches between `good`, where `holds` is true, and `bad` for the value nearest to `bad` at
/// which it is still true.
fn bisect(mut good: f64, mut bad: f64, holds: impl Fn(f64) -> bool) -> f64 {
    if holds(bad) {
        return bad;
    }
    for _ in 0..BISECTIONS {
        let middle = good.midpoint(bad);
        if holds(middle) {
            good = middle;
        } else {
            bad = middle;
        }
    }
    good
}

/// Picks `copies` disks for a piece, so that over evenly spread `phase`s, from 0 to 1, each disk
/// gets bytes in step with its rate. With `rates` in [`Supply::order`], no node or zone gets
/// more than it was booked for.
pub fn pick(rates: &[u64], copies: usize, phase: f64) -> Vec<usize> {
    let step = rates.iter().sum::<u64>() as f64 / copies as f64;
    let mut picked = Vec::new();
    let mut end = 0.0;
    for (disk, rate) in rates.iter().enumerate() {
        end += *rate as f64;
        if picked.len() < copies && (phase + picked.len() as f64) * step < end {
            picked.push(disk);
        }
    }
    picked
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// A disk on which `rate` can be reserved.
    fn offer(node: &'static str, zone: Option<&'static str>, rate: f64) -> Offer<'static> {
        let bandwidth = rate * HEADROOM / Share::RESERVABLE.fraction();
        Offer { node, zone, bandwidth, free: Share::RESERVABLE }
    }

    fn assert_most(offers: &[Offer], replicas: u8, expected: u64) {
        let most = Supply::new(offers, replicas).most();
        assert!(most.abs_diff(expected) <= 1, "{most}, not {expected}");
    }

    #[test]
    fn replication_and_failure_domains_bound_what_can_be_reserved() {
        let even = ["a", "b", "c"].map(|node| offer(node, None, 1e6));
        assert_most(&even, 1, 3_000_000);
        assert_most(&even, 2, 1_500_000);
        assert_most(&even, 3, 1_000_000);
        assert_most(
            &[offer("a", None, 9e6), offer("a", None, 9e6), offer("b", None, 1e6)],
            2,
            1_000_000,
        );
        let zoned =
            [("a", "x"), ("b", "x"), ("c", "x"), ("d", "y")].map(|(n, z)| offer(n, Some(z), 1e6));
        assert_most(&zoned, 2, 1_000_000);
        assert_most(&[], 3, 0);
    }

    #[test]
    fn random_reservations_never_overbook_and_each_gets_its_copies_on_distinct_nodes() {
        const NODES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
        for seed in 0..100 {
            let mut rng = StdRng::seed_from_u64(seed);
            let zones = NODES.map(|_| [None, Some("x"), Some("y")][rng.random_range(0..3)]);
            let mut disk = |_| {
                let node = rng.random_range(0..NODES.len());
                offer(NODES[node], zones[node], rng.random_range(1e7..1e9))
            };
            let mut offers: Vec<_> = (0..8).map(&mut disk).collect();
            for _ in 0..6 {
                let supply = Supply::new(&offers, rng.random_range(1..=3));
                let rate = (supply.most() as f64 * rng.random_range(0.2..1.2f64).min(1.0)) as u64;
                if rate < 100_000 {
                    break;
                }
                let booked = supply.book(rate);
                let order = supply.order();
                let given = offers.iter().zip(&booked).map(|(o, b)| b.0.fraction() * o.bandwidth);
                assert!(
                    given.sum::<f64>() >= (rate * supply.copies() as u64) as f64,
                    "seed {seed}"
                );
                let rates: Vec<_> = order.iter().map(|disk| booked[*disk].1).collect();
                let picked = pick(&rates, supply.copies(), rng.random());
                let nodes: BTreeSet<_> = picked.iter().map(|at| offers[order[*at]].node).collect();
                assert_eq!(nodes.len(), supply.copies(), "seed {seed}");
                for (offer, (share, _)) in offers.iter_mut().zip(booked) {
                    offer.free = Share(offer.free.0.checked_sub(share.0).expect("overbooked"));
                }
            }
        }
    }

    #[test]
    fn pieces_follow_the_booked_rates() {
        let picks: Vec<_> =
            (0..100).flat_map(|at| pick(&[100, 75, 25], 2, at as f64 / 100.0)).collect();
        assert_eq!(
            [0, 1, 2].map(|disk| picks.iter().filter(|at| **at == disk).count()),
            [100, 75, 25]
        );
    }
}
