//! Which disks get a copy of one piece, and which drop theirs.

use super::*;

/// The targets and the surplus for three replicas.
fn plan(fleet: &mut Fleet, piece: &Piece) -> [Vec<u64>; 2] {
    let rule = rule(3, fleet.disks.len());
    moves(&judge(fleet, piece, &rule))
}

#[test]
fn a_disk_is_waited_for_unless_one_copy_is_left() {
    let piece = piece(&[0, 1, 2]);
    assert_eq!(plan(&mut fleet(&[Up, Up, Away, Up, Up]), &piece), [[0; 0]; 2]);
    assert_eq!(plan(&mut fleet(&[Up, Up, Gone, Up, Up]), &piece), [[3], [2]]);
    assert_eq!(plan(&mut fleet(&[Up, Away, Away, Up, Up]), &piece), [[3, 4], [1, 2]]);
}

#[test]
fn a_lost_copy_stays_on_record_until_the_piece_is_whole_without_it() {
    assert_eq!(plan(&mut fleet(&[Up, Gone, Gone, Up]), &piece(&[0, 1, 2])), [vec![3], vec![]]);
    assert_eq!(plan(&mut fleet(&[Gone, Gone, Gone, Up]), &piece(&[0, 1, 2])), [[0; 0]; 2]);
}

#[test]
fn a_disk_gets_no_copy_while_an_order_to_drop_it_may_be_on_its_way() {
    for (due, targets) in [(100, vec![]), (99, vec![2])] {
        let piece = Piece { dropped: Some((vec![DiskId(2)], ClusterTime(due))), ..piece(&[0, 1]) };
        assert_eq!(plan(&mut fleet(&[Up; 3]), &piece)[0], targets);
    }
}

#[test]
fn a_piece_is_worth_a_retry_only_if_a_working_disk_may_yet_take_it() {
    let mut fleet = fleet(&[Up, Up, Gone]);
    let job = judge(&mut fleet, &piece(&[0, 1]), &rule(3, 3));
    assert!(job.verdict.blocked && !job.verdict.waiting);

    let full = fleet.disks.get_mut(&DiskId(2)).unwrap();
    full.presence = Up;
    full.free_bytes = 0;
    let job = judge(&mut fleet, &piece(&[0, 1]), &rule(3, 3));
    assert!(job.verdict.blocked && job.verdict.waiting);
}

#[test]
fn a_slow_disk_gets_a_copy_only_if_no_other_can_though_it_is_the_emptiest() {
    let mut fleet = fleet(&[Up; 4]);
    fleet.disks.get_mut(&DiskId(2)).unwrap().is_slow = true;
    fleet.disks.get_mut(&DiskId(3)).unwrap().used_bytes = 500;
    assert_eq!(plan(&mut fleet, &piece(&[0, 1])), [vec![3], vec![]]);
    fleet.disks.get_mut(&DiskId(3)).unwrap().presence = Gone;
    assert_eq!(plan(&mut fleet, &piece(&[0, 1])), [vec![2], vec![]]);
}

#[test]
fn a_piece_whose_transitions_tier_is_full_is_made_whole_on_another() {
    let on_hdd = Rule { tier: Some(Tier::Hdd), ..rule(2, 2) };
    let mut fleet = fleet(&[Up, Gone, Up, Up, Up]);
    for holder in fleet.disks.values_mut().skip(3) {
        holder.tier = Tier::Hdd;
        holder.free_bytes = 0;
    }
    let marked = |disks| Piece { tier: Some(Tier::Hdd), ..piece(disks) };
    assert_eq!(moves(&judge(&mut fleet, &marked(&[0, 1]), &on_hdd)), [[2], [1]]);
    let whole = judge(&mut fleet, &marked(&[0, 2]), &on_hdd);
    assert!(whole.verdict.blocked && !whole.has_work());
    // Where the admin has named the tier, no copy goes to another.
    assert!(!judge(&mut fleet, &piece(&[0, 1]), &on_hdd).has_work());
}

#[test]
fn a_damaged_copy_is_mended_where_it_is() {
    let mut fleet = fleet(&[Up; 4]);
    fleet.damaged.insert((DiskId(3), PieceId(1)));
    assert_eq!(plan(&mut fleet, &piece(&[1, 2, 3])), [vec![3], vec![]]);
}

#[test]
fn a_new_disk_takes_an_even_share_and_no_more() {
    let mut fleet = fleet(&[Up; 4]);
    fleet.disks.values_mut().take(3).for_each(|holder| holder.used_bytes = 400);
    fleet.disks.get_mut(&DiskId(3)).unwrap().state = DiskState::Filling;
    (0..40).for_each(|_| _ = plan(&mut fleet, &piece(&[0, 1, 2])));
    assert_eq!(fleet.disks.values().map(|holder| holder.used_bytes).collect::<Vec<_>>(), [300; 4]);
}
