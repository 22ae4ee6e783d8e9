//! History is no way round a quota, a cap on objects or an overhead allowance, and has caps itself.

use berth_types::attribute::AttributeEdit;
use berth_types::limits::{LENDERS_MAX, SNAPSHOTS_MAX};

use super::*;
use crate::keyspace::{LENDERS, Records};

/// Lowers the allowance to just under what the locker has.
fn pass_the_allowance(world: &mut World) {
    let bytes = world.locker("l").usage.overhead.unwrap().lasting_bytes();
    world.update_locker("l", LockerOptions::new().max_overhead_bytes(Some(bytes - 1))).unwrap();
}

#[test]
fn what_versions_snapshots_and_copies_hold_counts_against_the_quota() {
    let keepers: [fn(&mut World); 2] = [
        |world| _ = world.set_versioning("l", Versioning::On).unwrap(),
        |world| _ = world.take_snapshot("l", "s").unwrap(),
    ];
    for keep in keepers {
        let mut world = World::new();
        world.update_locker("l", LockerOptions::new().quota_bytes(Some(199))).unwrap();
        world.put("a", &[1; 100]).unwrap();
        keep(&mut world);
        assert_eq!(refusal(world.put("a", &[2; 100])), ErrorKind::QuotaExceeded);
        assert_eq!(refusal(world.splice("a", Some(0), &[2; 100])), ErrorKind::QuotaExceeded);
        assert_eq!(refusal(world.copy(("l", "a"), ("l", "b"))), ErrorKind::QuotaExceeded);
        world.put("a", &[2; 99]).unwrap();
        world.delete_in("l", "a").unwrap();
        world.assert_no_leak();
    }
}

#[test]
fn a_copy_a_clone_and_the_removal_of_a_marker_stop_at_the_cap_on_objects() {
    let mut world = World::versioned();
    world.update_locker("l", LockerOptions::new().max_objects(Some(2))).unwrap();
    world.put("gone", b"x").unwrap();
    world.delete_in("l", "gone").unwrap();
    world.put("a", b"x").unwrap();
    world.put("b", b"x").unwrap();
    let marker = world.version_ids("l", "gone")[0];
    assert_eq!(refusal(world.delete_version("l", "gone", marker)), ErrorKind::QuotaExceeded);
    assert_eq!(refusal(world.copy(("l", "a"), ("l", "c"))), ErrorKind::QuotaExceeded);
    for small in
        [LockerOptions::new().max_objects(Some(1)), LockerOptions::new().quota_bytes(Some(1))]
    {
        assert_eq!(refusal(world.clone_locker("l", "m", small)), ErrorKind::QuotaExceeded);
    }
    world.move_object(("l", "a"), ("l", "c")).unwrap();
    world.delete_in("l", "c").unwrap();
    world.delete_version("l", "gone", marker).unwrap();
}

#[test]
fn past_the_allowance_an_edit_that_would_keep_a_record_is_refused_and_a_delete_goes_on() {
    let mut world = World::new();
    world.put("a", b"bytes").unwrap();
    world.take_snapshot("l", "s").unwrap();
    pass_the_allowance(&mut world);
    let edit = AttributeEdit { remove: vec!["absent".into()], set: Attributes::new() };
    let unmark = change::EditAttributes { target: Target::Object("l".into(), "a".into()), edit };
    let untag = change::Relabel { subject: subject("a"), headers: None, tags: Some(Vec::new()) };
    assert_eq!(refusal(world.change::<()>(unmark.into())), ErrorKind::QuotaExceeded);
    assert_eq!(refusal(world.change::<ObjectInfo>(untag.into())), ErrorKind::QuotaExceeded);
    assert_eq!(refusal(world.truncate_in("l", "a", 1)), ErrorKind::QuotaExceeded);
    assert_eq!(refusal(world.take_snapshot("l", "t")), ErrorKind::QuotaExceeded);
    world.delete_in("l", "a").unwrap();
    world.delete_snapshot("l", "s").unwrap();
}

#[test]
fn restores_to_and_fro_stop_adding_versions_at_the_allowance() {
    let mut world = World::versioned();
    for snapshot in ["s", "t"] {
        world.put("a", snapshot.as_bytes()).unwrap();
        world.take_snapshot("l", snapshot).unwrap();
    }
    world.restore_snapshot("l", "s").unwrap();
    world.run_jobs();
    pass_the_allowance(&mut world);
    assert_eq!(refusal(world.restore_snapshot("l", "t")), ErrorKind::QuotaExceeded);
}

#[test]
fn a_locker_takes_no_snapshot_past_its_limit() {
    let mut world = World::new();
    (0..SNAPSHOTS_MAX)
        .for_each(|number| _ = world.take_snapshot("l", &number.to_string()).unwrap());
    assert_eq!(refusal(world.take_snapshot("l", "more")), ErrorKind::Invalid);
    world.delete_snapshot("l", "0").unwrap();
    world.take_snapshot("l", "more").unwrap();
}

#[test]
fn a_locker_with_the_most_lenders_lends_to_nobody() {
    for (lenders, lends) in [(LENDERS_MAX - 1, true), (LENDERS_MAX, false)] {
        let mut world = World::new();
        world.put("a", b"x").unwrap();
        world.create_locker("m", LockerOptions::new());
        let mut records = Records::new(&world.records);
        let deleted_lockers = (1_000_000..).take(lenders).map(LockerId).collect();
        records.put(LENDERS.key(world.locker("l").id), &deleted_lockers);
        let (key, value) = records.finish().unwrap().pop_first().unwrap();
        world.records.insert(key, value.unwrap().into());
        assert_eq!(world.copy(("l", "a"), ("m", "a")).unwrap().is_some(), lends);
        assert_eq!(world.clone_locker("l", "n", LockerOptions::new()).is_ok(), lends);
    }
}
