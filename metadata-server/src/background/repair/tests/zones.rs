//! Copies move until a piece is in as many zones as it can be, and no further.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::*;

/// Disk `n` is up, alone on its node, and in the zone of the `n`th letter. A `-` is no zone.
fn zoned(zones: &str) -> Fleet {
    let mut fleet = fleet(&vec![Up; zones.len()]);
    for (holder, zone) in fleet.disks.values_mut().zip(zones.chars()) {
        holder.zone = (zone != '-').then(|| zone.to_string());
    }
    fleet
}

fn disk(fleet: &mut Fleet, id: u64) -> &mut Holder {
    fleet.disks.get_mut(&DiskId(id)).unwrap()
}

#[test]
fn each_missing_zone_gets_a_copy_from_a_zone_that_has_several() {
    let job = judge(&mut zoned("aaabc"), &piece(&[0, 1, 2]), &rule(3, 3));
    assert!(job.verdict.poorly_spread && !job.short);
    assert_eq!(moves(&job), [[3, 4], [1, 2]]);
    let job = judge(&mut zoned("aabc"), &piece(&[2, 0, 1]), &rule(3, 3));
    assert_eq!(moves(&job), [[3], [1]]);
}

#[test]
fn a_piece_that_is_in_every_zone_stays() {
    for (zones, count) in [("aabb", 2), ("aaaa", 1), ("----", 4), ("a-ba", 3)] {
        assert!(!judge(&mut zoned(zones), &piece(&[0, 1, 2]), &rule(3, count)).is_troubled());
    }
}

#[test]
fn a_zone_that_cannot_take_a_copy_leaves_the_piece_counted_and_where_it_is() {
    let troubles: [fn(&mut Holder); 3] = [
        |holder| holder.presence = Away,
        |holder| holder.presence = Gone,
        |holder| holder.free_bytes = 59,
    ];
    for trouble in troubles {
        let mut fleet = zoned("aaab");
        trouble(disk(&mut fleet, 3));
        let job = judge(&mut fleet, &piece(&[0, 1, 2]), &rule(3, 2));
        assert!(job.verdict.poorly_spread && !job.has_work());
        assert!(!job.verdict.blocked && !job.verdict.waiting);
    }
}

#[test]
fn a_zone_that_has_yet_to_drop_its_old_copy_is_waited_for() {
    let dropped = Some((vec![DiskId(3)], ClusterTime(100)));
    let job = judge(&mut zoned("aaab"), &Piece { dropped, ..piece(&[0, 1, 2]) }, &rule(3, 2));
    assert!(job.verdict.waiting && !job.has_work());
}

#[test]
fn a_move_keeps_to_the_lockers_tier_and_prefers_its_slots() {
    let mut fleet = zoned("aaabbb");
    disk(&mut fleet, 3).tier = Tier::Hdd;
    let on_ssd = Rule { tier: Some(Tier::Ssd), ..rule(3, 2) };
    assert_eq!(moves(&judge(&mut fleet.clone(), &piece(&[0, 1, 2]), &on_ssd))[0], [4]);
    let reserved = Rule { booked: [1, 2, 5].map(DiskId).to_vec(), ..on_ssd };
    assert_eq!(moves(&judge(&mut fleet, &piece(&[0, 1, 2]), &reserved)), [[5], [0]]);
}

#[test]
fn any_piece_comes_to_rest_in_as_many_zones_as_it_can_be_and_never_loses_one() {
    for seed in 0..2000 {
        let mut random = StdRng::seed_from_u64(seed);
        let letters: String =
            (0..7).map(|_| ['a', 'a', 'b', 'c', '-'][random.random_range(0..5)]).collect();
        let mut fleet = zoned(&letters);
        let mut ids: Vec<u64> = (0..7).collect();
        for holder in fleet.disks.values_mut() {
            holder.used_bytes = random.random_range(10..500);
            if random.random_ratio(1, 4) {
                holder.state = DiskState::Filling;
            }
        }
        let all: Vec<_> = fleet.disks.keys().copied().collect();
        let mut rule = rule(random.random_range(1..=4), fleet.count_zones(&all));
        rule.booked = all.into_iter().filter(|_| random.random_ratio(1, 3)).collect();
        ids.shuffle(&mut random);
        let mut piece = piece(&ids[..rule.replicas]);

        let mut jobs = 0;
        while let job = judge(&mut fleet, &piece, &rule)
            && job.has_work()
        {
            let disks = [job.verdict.kept, job.verdict.targets].concat();
            assert_eq!(disks.len(), rule.replicas, "seed {seed}");
            assert!(fleet.count_zones(&disks) >= fleet.count_zones(&piece.disks), "seed {seed}");
            piece.disks = disks;
            jobs += 1;
            assert!(jobs < 20, "seed {seed} moves for ever");
        }
        assert_eq!(fleet.count_zones(&piece.disks), rule.zones.min(rule.replicas), "seed {seed}");
    }
}
