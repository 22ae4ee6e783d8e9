//! Copies and moves that share pieces, and how repair keeps track of those.

use super::*;
use crate::cluster::repair_notes;
use crate::keyspace::{DUPLICATES, EXTENTS};
use crate::repair::holders::Search;
use crate::repair::walk;
use crate::share::borrowers;

/// How many records `change` adds, alters or removes.
fn records_changed(world: &mut World, change: impl FnOnce(&mut World)) -> usize {
    let before = world.records.clone();
    change(world);
    let keys = BTreeSet::from_iter(before.keys().chain(world.records.keys()));
    keys.into_iter().filter(|key| before.get(*key) != world.records.get(*key)).count()
}

#[test]
fn a_copy_takes_no_piece_and_as_few_records_at_any_size() {
    let cost_of = |pieces: usize| {
        let mut world = World::new();
        world.put("a", &vec![1; 64 * pieces]).unwrap();
        let cost =
            records_changed(&mut world, |world| _ = world.copy(("l", "a"), ("l", "b")).unwrap());
        world.delete_in("l", "a").unwrap();
        world.pass(10 * READ_MS);
        assert_eq!(world.disk.len(), pieces);
        assert!(world.get("b").unwrap() == vec![1; 64 * pieces]);
        cost
    };
    assert_eq!(cost_of(500), cost_of(5));
}

#[test]
fn a_write_to_a_long_shared_map_waits_for_a_duplicate_and_leaves_the_copy_alone() {
    let mut world = World::new();
    world.put_long("l", "a").unwrap();
    world.copy(("l", "a"), ("l", "b")).unwrap();
    assert_waits(world.splice_in("l", "a", Some(0), b"x"));
    world.run_jobs();
    world.splice_in("l", "a", Some(0), b"x").unwrap();
    assert_eq!(world.get("a").unwrap(), [b"x", &LONG[1..]].concat());
    assert_eq!(world.get("b").unwrap(), LONG);
    world.assert_no_leak();
}

#[test]
fn a_duplicate_that_no_write_takes_is_dropped() {
    let mut world = World::new();
    world.put_long("l", "a").unwrap();
    world.copy(("l", "a"), ("l", "b")).unwrap();
    assert_waits(world.truncate_in("l", "a", 1));
    world.pass(10 * READ_MS);
    let extents = world.records.keys().filter(|key| key[0] == EXTENTS.tag);
    assert_eq!(extents.count(), LONG.len());
    world.assert_no_leak();
}

#[test]
fn lockers_that_do_not_store_alike_share_nothing() {
    let mut world = World::new();
    world.create_locker("m", LockerOptions::new().replicas(2));
    world.put("a", b"x").unwrap();
    assert_eq!(world.copy(("l", "a"), ("m", "a")), Ok(None));
    assert_eq!(world.move_object(("l", "a"), ("m", "a")), Ok(None));
    assert_eq!((world.names("l", "").len(), world.names("m", "").len()), (1, 0));
}

#[test]
fn a_renamed_object_leaves_a_list_that_is_being_destroyed() {
    let mut world = World::new();
    world.put("a", b"x").unwrap();
    world.add_members("l", "kept", &["a"]).unwrap();
    world.add_members("l", "gone", &["a"]).unwrap();
    world.destroy_collection("l", CollectionKind::List, "gone").unwrap();
    world.move_object(("l", "a"), ("l", "b")).unwrap();
    world.run_jobs();
    assert_eq!(world.members("l", "kept"), ["b"]);
    world.assert_no_leak();
}

#[test]
fn a_note_for_repair_follows_a_piece_that_a_sole_holder_added_to_shared_records() {
    let mut world = World::new();
    world.put("a", &[1; 640]).unwrap();
    world.move_object(("l", "a"), ("l", "b")).unwrap();
    world.pass(2 * READ_MS);
    world.take_repair_notes();
    // The lease is out of date from here on, so the append leaves a note.
    world.update_locker("l", LockerOptions::new().replicas(2)).unwrap();
    world.splice("b", None, b"x").unwrap();
    assert_eq!(repair_notes::oldest(world.state().cluster()).unwrap().len(), 1);
    world.move_object(("l", "b"), ("l", "c")).unwrap();
    assert!(world.take_repair_notes().contains(&(String::new(), 640)));
}

#[test]
fn repair_finds_a_piece_whose_inline_map_has_grown_and_become_an_old_version() {
    let mut world = World::versioned();
    world.put("a", b"x").unwrap();
    let planned = world.walk().remove(0);
    world.splice("a", None, &[1; 640]).unwrap();
    world.put("a", b"new").unwrap();
    let found = walk::find_again(world.state().lockers(), &planned).unwrap();
    assert_eq!(found.map(|owned| owned.piece), Some(planned.piece));
}

#[test]
fn a_page_of_the_walk_reads_few_extents_even_if_all_are_shared() {
    let mut world = World::new();
    for name in ["a", "b", "c", "d", "e"] {
        world.put_long("l", name).unwrap();
        world.copy(("l", name), ("l", "z")).unwrap();
        assert_waits(world.truncate_in("l", name, 69));
        while world.collect_once() {}
        world.truncate_in("l", name, 69).unwrap();
    }
    let mut progress = Walk::default();
    assert!(walk::next_page(world.state().lockers(), &mut progress).unwrap().is_empty());
    assert!(progress.shared.is_none(), "one page read all the objects");
}

#[test]
fn a_piece_outlives_its_home_and_repair_knows_who_holds_it() {
    let mut world = World::new();
    let home = world.locker("l").id;
    world.put("a", b"bytes").unwrap();
    for (from, to) in [("l", "m"), ("m", "n")] {
        world.create_locker(to, LockerOptions::new());
        world.copy((from, "a"), (to, "a")).unwrap().unwrap();
        world.delete_locker(from).unwrap();
    }
    world.take_snapshot("n", "s").unwrap();
    world.delete_in("n", "a").unwrap();
    world.pass(10 * READ_MS);
    assert_eq!(world.get_in("n@s", "a").unwrap(), b"bytes");

    let state = world.state();
    let holders = borrowers::holders(state.lockers(), home, 10).unwrap();
    assert_eq!(Vec::from_iter(holders.iter().map(|locker| &locker.name)), ["n"]);
    let wanted = world.walk().iter().filter_map(OwnedPiece::shared).collect();
    let mut search = Search::default();
    let mut named = Vec::new();
    while !search.has_ended() {
        named.extend(search.next(state.lockers(), &wanted).unwrap());
    }
    assert_eq!(named, [(holders[0].id, "a (in a snapshot)".into())]);
    drop(state);
    world.assert_no_leak();
}

#[test]
fn a_step_of_a_duplicate_ends_early_where_pieces_have_been_cut_many_times() {
    let mut world = World::new();
    // Each piece keeps its first byte, and lies across all the small ones that come last.
    (0..20).for_each(|offset| _ = world.splice("a", Some(offset), &[1; 64]).unwrap());
    (20..64).for_each(|offset| _ = world.splice("a", Some(offset), &[2]).unwrap());
    world.splice("a", None, &[3; 640]).unwrap();
    world.pass(10 * READ_MS);
    world.copy(("l", "a"), ("l", "b")).unwrap();
    assert_waits(world.truncate_in("l", "a", 700));
    world.collect_once();
    let (_, duplicate) = world.state().lockers().scan(&DUPLICATES.all(), &[], 1).unwrap().remove(0);
    assert!((1..64).contains(&duplicate.copied_to), "{}", duplicate.copied_to);
    world.run_jobs();
    world.truncate_in("l", "a", 700).unwrap();
    assert_eq!(world.get("a").unwrap(), world.get("b").unwrap()[..700]);
    world.assert_no_leak();
}
