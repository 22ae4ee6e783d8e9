//! Plans for coded pieces, and for changes between forms.

use std::collections::{BTreeMap, BTreeSet};

use berth_metadata_state::record::{Holding, LooseShards, Shards};
use berth_types::erasure::Erasure;
use berth_types::health::Margin;
use berth_types::topology::Topology;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::*;

const MIB: u32 = 1 << 20;

fn scheme(text: &str) -> Erasure {
    text.parse().unwrap()
}

/// Nodes with these numbers of disks, which are numbered from 0.
fn nodes(disks: &[usize]) -> Fleet {
    let mut fleet = fleet(&vec![Up; disks.iter().sum()]);
    let names = disks.iter().enumerate().flat_map(|(node, count)| vec![node; *count]);
    for (holder, node) in fleet.disks.values_mut().zip(names) {
        holder.node = node.to_string();
        holder.capacity_bytes = 1 << 30;
        holder.free_bytes = 1 << 30;
    }
    fleet
}

fn set(fleet: &mut Fleet, disks: &[u64], change: impl Fn(&mut Holder)) {
    disks.iter().for_each(|disk| change(fleet.disks.get_mut(&DiskId(*disk)).unwrap()));
}

fn rule_for(fleet: &Fleet, scheme: Option<Erasure>, tier: Option<Tier>) -> Rule {
    let suits = |disk: &&Holder| disk.state.takes_pieces() && tier.is_none_or(|it| it == disk.tier);
    let disks = fleet.disks.values().filter(suits);
    let topology = Topology::new(disks.map(|disk| (disk.zone.as_deref(), disk.node.as_str())));
    Rule { spread: scheme.map(|it| topology.spread(it)), topology, tier, ..rule(3, 1) }
}

fn replicated(disks: &[u64]) -> Piece {
    Piece { len: 4 * MIB, ..piece(disks) }
}

/// A piece whose shards are on these disks, by position.
fn coded(scheme: Erasure, disks: &[u64]) -> Piece {
    let held = disks.iter().enumerate().map(|(at, disk)| Holding::shard(DiskId(*disk), scheme, at));
    let shards = Shards::new(scheme, vec![0; scheme.shards().into()], held);
    Piece { shards: Some(shards.into()), ..replicated(&[]) }
}

fn disks_of(holdings: impl IntoIterator<Item = Holding>) -> Vec<u64> {
    Vec::from_iter(BTreeSet::from_iter(holdings.into_iter().map(|held| held.disk.0)))
}

/// The disks whose shards are built from the whole piece, and those that get one by a move.
fn work(job: &Job) -> [Vec<u64>; 2] {
    let recode = job.recode.clone().unwrap_or_default();
    [disks_of(recode.built), disks_of(recode.moved)]
}

const NO_WORK: [Vec<u64>; 2] = [Vec::new(), Vec::new()];

fn plan_4_2(fleet: &mut Fleet, piece: &Piece) -> Job {
    let rule = rule_for(fleet, Some(scheme("4+2")), None);
    judge(fleet, piece, &rule)
}

fn on_first_six() -> Piece {
    coded(scheme("4+2"), &[0, 1, 2, 3, 4, 5])
}

#[test]
fn a_lost_shard_is_rebuilt_and_one_that_is_only_leaving_is_moved() {
    let mut fleet = nodes(&[1; 7]);
    assert!(!plan_4_2(&mut fleet, &on_first_six()).is_troubled());
    set(&mut fleet, &[2], |disk| disk.presence = Away);
    let job = plan_4_2(&mut fleet, &on_first_six());
    assert_eq!((work(&job), job.short, job.margin), (NO_WORK, true, Some(Margin::new(1, 1))));
    set(&mut fleet, &[2], |disk| disk.presence = Gone);
    assert_eq!(work(&plan_4_2(&mut fleet, &on_first_six())), [vec![6], vec![]]);
    set(&mut fleet, &[2], |disk| disk.presence = Up);
    set(&mut fleet, &[2], |disk| disk.state = DiskState::Draining);
    assert_eq!(work(&plan_4_2(&mut fleet, &on_first_six())), [vec![], vec![6]]);
}

#[test]
fn a_piece_with_no_shard_to_spare_waits_for_one_node_and_not_for_two() {
    let mut fleet = nodes(&[3, 3, 3]);
    let piece = coded(scheme("4+2"), &[0, 1, 3, 4, 6, 7]);
    set(&mut fleet, &[0, 1, 2], |disk| disk.presence = Away);
    assert_eq!(work(&plan_4_2(&mut fleet, &piece)), NO_WORK);
    // Once the node is gone for good, crowded shards are better than none.
    set(&mut fleet, &[0, 1, 2], |disk| disk.presence = Gone);
    assert_eq!(work(&plan_4_2(&mut fleet, &piece)), [vec![5, 8], vec![]]);

    let mut fleet = nodes(&[1; 8]);
    set(&mut fleet, &[0, 1], |disk| disk.presence = Away);
    assert_eq!(work(&plan_4_2(&mut fleet, &on_first_six())), [vec![6, 7], vec![]]);
}

#[test]
fn with_too_few_shards_left_a_piece_is_unreadable_and_nothing_is_dropped() {
    let mut fleet = nodes(&[1; 9]);
    set(&mut fleet, &[0, 1, 2], |disk| disk.presence = Gone);
    let job = plan_4_2(&mut fleet, &on_first_six());
    assert_eq!((job.verdict.copies, job.has_work(), job.verdict.blocked), (0, false, true));
}

#[test]
fn a_damaged_shard_is_mended_in_place_once_its_disk_has_no_order_to_drop_it() {
    let mut fleet = nodes(&[2, 2, 2]);
    let mut piece = on_first_six();
    let third = piece.holdings().nth(2).unwrap();
    fleet.damaged.insert((third.disk, third.role.id_of(piece.id)));
    assert_eq!(work(&plan_4_2(&mut fleet, &piece)), [vec![2], vec![]]);

    piece.shards.as_mut().unwrap().disks[2] = None;
    let loose =
        LooseShards { absent: vec![], dropped: vec![third], last_order_due: ClusterTime(100) };
    piece.loose_shards = Some(loose.into());
    let job = plan_4_2(&mut fleet, &piece);
    assert_eq!((job.has_work(), job.verdict.waiting), (false, true));
    set(&mut fleet, &[2], |disk| disk.settled = ClusterTime(101));
    assert_eq!(work(&plan_4_2(&mut fleet, &piece)), [vec![2], vec![]]);
}

#[test]
fn a_piece_is_converted_only_if_all_its_new_form_finds_disks() {
    let mut fleet = nodes(&[2, 2, 2]);
    let piece = replicated(&[0, 2, 4]);
    assert_eq!(work(&plan_4_2(&mut fleet, &piece)), [vec![0, 1, 2, 3, 4, 5], vec![]]);
    assert!(!plan_4_2(&mut fleet, &Piece { len: (256 << 10) - 1, ..piece.clone() }).is_troubled());

    // Meanwhile its replicas are looked after as ever.
    set(&mut fleet, &[0], |disk| disk.presence = Gone);
    let job = plan_4_2(&mut fleet, &piece);
    assert_eq!((work(&job), moves(&job), job.is_converting), (NO_WORK, [vec![1], vec![0]], true));
}

#[test]
fn a_short_piece_is_repaired_before_it_is_converted() {
    let job = plan_4_2(&mut nodes(&[2, 2, 2]), &replicated(&[0, 2]));
    assert_eq!((work(&job), moves(&job), job.is_converting), (NO_WORK, [vec![4], vec![]], true));
}

#[test]
fn a_piece_that_never_had_shards_gets_no_work_that_format_version_1_lacks() {
    let mut fleet = fleet(&[Up, Away, Up, Up, Up]);
    let piece = Piece { absent: vec![DiskId(2)], ..piece(&[0, 1, 3, 4]) };
    assert_eq!(judge(&mut fleet, &piece, &rule(3, 1)).recode, None);
}

#[test]
fn a_piece_that_would_not_survive_a_node_is_short() {
    let job = plan_4_2(&mut nodes(&[3, 3]), &on_first_six());
    assert_eq!((job.short, job.margin), (true, Some(Margin::new(2, 0))));
}

#[test]
fn a_shard_is_mended_where_it_is_while_the_tier_of_its_transition_is_full() {
    let mut fleet = nodes(&[2, 2, 2]);
    let piece = Piece { tier: Some(Tier::Hdd), ..on_first_six() };
    let first = piece.holdings().next().unwrap();
    fleet.damaged.insert((first.disk, first.role.id_of(piece.id)));
    let rule = rule_for(&fleet, Some(scheme("4+2")), Some(Tier::Hdd));
    assert_eq!(work(&judge(&mut fleet, &piece, &rule)), [vec![0], vec![]]);
}

#[test]
fn more_parity_keeps_the_shards_that_there_are() {
    let mut fleet = nodes(&[1; 7]);
    let rule = rule_for(&fleet, Some(scheme("4+3")), None);
    assert_eq!(work(&judge(&mut fleet, &on_first_six(), &rule)), [vec![6], vec![]]);
}

#[test]
fn all_shards_move_to_another_tier_of_the_same_nodes() {
    let mut fleet = nodes(&[4, 4, 4]);
    set(&mut fleet, &[2, 3, 6, 7, 10, 11], |disk| disk.tier = Tier::Hdd);
    let rule = rule_for(&fleet, Some(scheme("4+2")), Some(Tier::Hdd));
    let job = judge(&mut fleet, &coded(scheme("4+2"), &[0, 1, 4, 5, 8, 9]), &rule);
    assert_eq!(work(&job), [vec![], vec![2, 3, 6, 7, 10, 11]]);
}

#[test]
fn a_new_disk_gets_its_share_of_the_shards() {
    let mut fleet = nodes(&[1; 7]);
    set(&mut fleet, &[0, 1, 2, 3, 4, 5], |disk| disk.used_bytes = 70 * u64::from(MIB));
    set(&mut fleet, &[6], |disk| disk.state = DiskState::Filling);
    let moved = (0..70).filter(|_| plan_4_2(&mut fleet, &on_first_six()).has_work()).count();
    assert_eq!(moved, 60);
}

/// The piece as it is once all of a job has been done.
fn carried_out(fleet: &mut Fleet, job: &Job) -> Piece {
    let piece = &job.owned.piece;
    for target in job.targets() {
        assert!(fleet.is(target.disk, Up));
        fleet.damaged.remove(&(target.disk, target.role.id_of(piece.id)));
    }
    let lost: Vec<_> = job.losses().collect();
    let after = piece.holdings().filter(|held| !lost.contains(held)).chain(job.gains());
    let after: Vec<_> = after.collect();
    assert_eq!(disks_of(after.clone()).len(), after.len(), "a disk holds two of {after:?}");
    match job.recode.as_ref().and_then(|recode| recode.scheme) {
        Some(scheme) => {
            let shards = Shards::new(scheme, vec![0; scheme.shards().into()], after);
            Piece { shards: Some(shards.into()), disks: vec![], ..piece.clone() }
        }
        None => Piece { id: piece.id, ..replicated(&disks_of(after)) },
    }
}

/// How many more disks may fail, and whether any one node may.
fn survives(fleet: &Fleet, piece: &Piece) -> (i64, bool) {
    let mut by_node: BTreeMap<_, i64> = BTreeMap::new();
    for held in piece.holdings().filter(|held| fleet.is_good(*held, piece)) {
        *by_node.entry(&fleet.disks[&held.disk].node).or_default() += 1;
    }
    let spare = by_node.values().sum::<i64>() - piece.needed() as i64;
    (spare, by_node.values().all(|count| *count <= spare))
}

/// Plans and carries out jobs until there is none, and checks that none leaves the piece weaker.
fn settle(fleet: &mut Fleet, mut piece: Piece, rule: &Rule, seed: u64) -> Job {
    for _ in 0..12 {
        let job = judge(fleet, &piece, rule);
        if !job.has_work() {
            return job;
        }
        let (spare, survives_a_node) = survives(fleet, &piece);
        let after = carried_out(fleet, &job);
        let wanted = rule.spread.map_or(2, |spread| spread.scheme.parity().into());
        let (spare_after, still_does) = survives(fleet, &after);
        assert!(spare_after >= spare.min(wanted), "seed {seed}: {piece:?} became {after:?}");
        assert!(still_does || !survives_a_node, "seed {seed}: {piece:?} became {after:?}");
        piece = after;
    }
    panic!("seed {seed}: the plans for {piece:?} do not end");
}

#[test]
fn on_any_disks_plans_end_never_weaken_a_piece_and_reach_the_rule_once_all_is_up() {
    let schemes = ["2+1", "2+2", "3+2", "4+2", "4+3", "3+3", "6+3"].map(scheme);
    let mut reached = 0;
    for seed in 0..3000 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let sizes: Vec<_> = (0..rng.random_range(3..8)).map(|_| rng.random_range(1..5)).collect();
        let mut fleet = nodes(&sizes);
        let zones = rng.random_range(0..4);
        for holder in fleet.disks.values_mut() {
            holder.zone =
                holder.node.parse::<u8>().unwrap().checked_rem(zones).map(|it| it.to_string());
            holder.used_bytes = rng.random_range(0..64) << 20;
        }
        let mut disks: Vec<_> = fleet.disks.keys().map(|disk| disk.0).collect();
        disks.shuffle(rng);
        let fits = |scheme: &Erasure| usize::from(scheme.shards()) <= disks.len();
        let piece = match schemes.choose(rng).copied().filter(fits).filter(|_| rng.random_bool(0.8))
        {
            Some(scheme) => coded(scheme, &disks[..scheme.shards().into()]),
            None => replicated(&disks[..1]),
        };
        let piece = Piece { id: PieceId(seed), ..piece };
        let wanted = match rng.random_range(0..4) {
            0 => None,
            1 => schemes.choose(rng).copied(),
            _ => piece.scheme(),
        };
        for (disk, holder) in &mut fleet.disks {
            match rng.random_range(0..24) {
                0 => holder.presence = Away,
                1 => holder.presence = Gone,
                2 => holder.state = DiskState::Draining,
                3 => holder.state = DiskState::Filling,
                4 => fleet.damaged.extend(
                    piece
                        .holdings()
                        .find(|it| it.disk == *disk)
                        .map(|it| (*disk, it.role.id_of(piece.id))),
                ),
                _ => {}
            }
        }
        if survives(&fleet, &piece).0 < 0 {
            continue;
        }
        let rule = rule_for(&fleet, wanted, None);
        let piece = settle(&mut fleet, piece, &rule, seed).owned.piece;
        fleet.disks.values_mut().for_each(|holder| holder.presence = Up);
        let last = settle(&mut fleet, piece, &rule, seed);
        if rule.spread.map_or(rule.topology.nodes() >= 3, |spread| spread.is_whole()) {
            let piece = &last.owned.piece;
            assert!(!last.is_troubled(), "seed {seed}: {:?} of {piece:?}", last.verdict);
            assert_eq!(piece.scheme(), wanted, "seed {seed}");
            reached += 1;
        }
    }
    assert!(reached > 2000, "only {reached} seeds had the disks for their rule");
}
