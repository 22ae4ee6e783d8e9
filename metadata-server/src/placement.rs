//! Chooses the disks for a lease's pieces.

use std::collections::HashSet;

use berth_protocol::error::try_again;
use berth_protocol::heartbeat::DiskEntry;
use berth_protocol::id::DiskId;
use berth_protocol::{ErrorKind, Result};
use rand::{Rng, RngExt};

use crate::member::Member;
use crate::state::{Locker, PLACEMENTS, Plan, State};

/// A disk with room for fewer stripes than this is used only when no other will do.
const ROOM_STRIPES: u64 = 4;

struct Candidate {
    entry: DiskEntry,
    free_bytes: u64,
}

/// Up to `replicas` disks on distinct nodes, in as many zones as there are. Within that, a disk's
/// chance follows its free space.
fn place(candidates: &[Candidate], replicas: u8, room: u64, rng: &mut impl Rng) -> Vec<DiskId> {
    let mut draw =
        |disk: &Candidate| -(1.0 - rng.random::<f64>()).ln() / (disk.free_bytes as f64 + 1.0);
    let mut left: Vec<_> = candidates.iter().map(|disk| (draw(disk), disk)).collect();
    left.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut chosen: Vec<&DiskEntry> = Vec::new();
    while chosen.len() < replicas.into() {
        let in_zone =
            |zone: &Option<_>| chosen.iter().filter(|c| zone.is_some() && c.zone == *zone).count();
        let rank = |disk: &Candidate| (disk.free_bytes < room, in_zone(&disk.entry.zone));
        let Some(best) = left.iter().map(|(_, disk)| *disk).min_by_key(|disk| rank(disk)) else {
            break;
        };
        left.retain(|(_, disk)| disk.entry.node != best.entry.node);
        chosen.push(&best.entry);
    }
    chosen.iter().map(|entry| entry.id).collect()
}

fn nodes<'a>(disks: impl Iterator<Item = &'a DiskEntry>) -> usize {
    disks.map(|disk| &disk.node).collect::<HashSet<_>>().len()
}

impl Member {
    pub fn plan(&self, state: &State, locker: &Locker) -> Result<Plan> {
        let info = &locker.info;
        let mut plan =
            Plan { replicas: info.replicas, stripe_bytes: info.stripe_bytes, placements: vec![] };
        let mut disks = state.disks()?;
        disks.retain(|disk| info.tier.is_none_or(|tier| tier == disk.tier));
        let known = nodes(disks.iter());
        let new_leader =
            self.consensus.leader_term().is_some_and(|term| self.sightings.is_new_leader(term));
        let candidate = |entry: DiskEntry| match self.sightings.load(entry.id) {
            Some((load, true)) => Some(Candidate { free_bytes: load.free_bytes, entry }),
            _ => new_leader.then_some(Candidate { free_bytes: entry.capacity_bytes / 2, entry }),
        };
        let candidates: Vec<_> = disks.into_iter().filter_map(candidate).collect();
        let (up, needed) = (nodes(candidates.iter().map(|disk| &disk.entry)), plan.quorum().into());
        if up < needed {
            let kind =
                info.tier.map_or_else(|| "a disk".to_owned(), |tier| format!("an {tier} disk"));
            let message = format!(
                "too few disks: locker {} has {} replicas, so a write needs {needed} nodes with {kind}, \
                 and {up} of {known} are up: add or restart osd-nodes, or change the locker",
                info.name, info.replicas
            );
            return Err(match known < needed {
                true => ErrorKind::TooFewDisks.because(message),
                false => try_again(&self.config.address, message),
            });
        }
        let room = ROOM_STRIPES * u64::from(info.stripe_bytes);
        let place = |_| place(&candidates, info.replicas, room, &mut rand::rng());
        plan.placements = (0..PLACEMENTS).map(place).collect();
        Ok(plan)
    }
}

#[cfg(test)]
mod tests {
    use berth_protocol::locker::Tier;
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    /// 1,000 placements on disks given as node, zone and free bytes, and numbered from 0.
    fn placements(disks: &[(&str, Option<&str>, u64)], replicas: u8) -> Vec<Vec<u64>> {
        let candidates: Vec<_> = (0..)
            .zip(disks)
            .map(|(id, (node, zone, free_bytes))| Candidate {
                free_bytes: *free_bytes,
                entry: DiskEntry {
                    id: DiskId(id),
                    node: (*node).into(),
                    zone: zone.map(Into::into),
                    address: String::new(),
                    path: String::new(),
                    tier: Tier::Ssd,
                    capacity_bytes: 1000,
                },
            })
            .collect();
        let mut rng = StdRng::seed_from_u64(1);
        let mut one = || place(&candidates, replicas, 10, &mut rng).iter().map(|id| id.0).collect();
        (0..1000).map(|_| one()).collect()
    }

    #[test]
    fn two_copies_never_share_a_node() {
        for disks in placements(&[("a", None, 900), ("a", None, 900), ("b", None, 20)], 3) {
            assert!(disks.len() == 2 && disks.contains(&2), "{disks:?}");
        }
    }

    #[test]
    fn every_zone_gets_a_copy_before_any_gets_two() {
        let (x, y) = (Some("x"), Some("y"));
        for disks in placements(&[("a", x, 900), ("b", x, 900), ("c", x, 900), ("d", y, 20)], 3) {
            assert!(disks.len() == 3 && disks.contains(&3), "{disks:?}");
        }
    }

    #[test]
    fn disks_fill_in_step_with_their_free_space_and_a_full_one_is_spared() {
        let all = placements(&[("a", None, 900), ("b", None, 300), ("c", None, 9)], 1).concat();
        let share = |disk| all.iter().filter(|chosen| **chosen == disk).count();
        assert!((700..800).contains(&share(0)), "{}", share(0));
        assert_eq!(share(2), 0);
    }
}
