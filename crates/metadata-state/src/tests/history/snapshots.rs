//! Taking, comparing, restoring and deleting snapshots.

use std::time::Duration;

use super::*;

fn snapshot_bytes(world: &World) -> u64 {
    world.locker("l").usage.history.snapshot_bytes
}

#[test]
fn a_diff_names_just_what_differs_and_a_restore_undoes_it() {
    let mut world = World::new();
    for name in ["changed", "marked", "removed", "same"] {
        world.put(name, b"old").unwrap();
    }
    world.add_members("l", "x", &["removed", "same"]).unwrap();
    world.add_members("l", "y", &["same"]).unwrap();
    world.take_snapshot("l", "s").unwrap();
    for name in ["added", "changed", "passing"] {
        world.put(name, b"new").unwrap();
    }
    world.set_attribute("l", "marked", 1).unwrap();
    world.mark(Target::Locker("l".into()), 1).unwrap();
    world.delete_in("l", "removed").unwrap();
    world.delete_in("l", "passing").unwrap();
    let expected = [
        (ItemKind::Attributes, "", ChangeKind::Added),
        (ItemKind::List, "x", ChangeKind::Changed),
        (ItemKind::Object, "added", ChangeKind::Added),
        (ItemKind::Object, "changed", ChangeKind::Changed),
        (ItemKind::Object, "marked", ChangeKind::Changed),
        (ItemKind::Object, "removed", ChangeKind::Removed),
    ];
    assert_eq!(
        world.diff("l@s", "l"),
        expected.map(|(item, name, change)| (item, name.into(), change))
    );

    world.restore_snapshot("l", "s").unwrap();
    assert_waits(world.get("same"));
    assert_eq!(world.get_in("l@s", "changed").unwrap(), b"old");
    world.run_jobs();
    assert_eq!(world.diff("l@s", "l"), []);
    assert_eq!(world.members("l", "x"), ["removed", "same"]);
    assert_eq!(snapshot_bytes(&world), 0);
    world.assert_no_leak();
}

#[test]
fn bytes_that_several_snapshots_hold_count_once_and_go_with_the_last() {
    for order in [["s", "t"], ["t", "s"]] {
        let mut world = World::new();
        world.put("a", &[1; 100]).unwrap();
        world.take_snapshot("l", "s").unwrap();
        world.set_attribute("l", "a", 1).unwrap();
        world.take_snapshot("l", "t").unwrap();
        assert_eq!(snapshot_bytes(&world), 0);
        world.delete_in("l", "a").unwrap();
        for name in order {
            assert_eq!((snapshot_bytes(&world), world.disk.len()), (100, 2));
            world.delete_snapshot("l", name).unwrap();
            world.pass(2 * READ_MS);
        }
        assert_eq!((world.locker("l").usage.used_bytes, world.disk.len()), (0, 0));
    }
}

#[test]
fn a_snapshot_that_is_deleted_in_the_middle_of_a_sweep_is_swept_too() {
    let mut world = World::new();
    for snapshot in ["s", "t", "u"] {
        world.take_snapshot("l", snapshot).unwrap();
        (0..100)
            .for_each(|number| _ = world.put(&number.to_string(), snapshot.as_bytes()).unwrap());
    }
    world.delete_snapshot("l", "t").unwrap();
    world.collect_once();
    assert!(jobs::any_due(world.state().cluster()).unwrap(), "the sweep took one step");
    world.delete_snapshot("l", "u").unwrap();
    world.run_jobs();
    assert_eq!(snapshot_bytes(&world), 0);
    world.assert_no_leak();
}

#[test]
fn a_snapshot_cannot_be_written_to() {
    let mut world = World::new();
    world.put("a", b"x").unwrap();
    world.take_snapshot("l", "s").unwrap();
    assert_eq!(refusal(world.delete_in("l@s", "a")), ErrorKind::Invalid);
    assert_eq!(refusal(world.copy(("l", "a"), ("l@s", "b"))), ErrorKind::Invalid);
    assert_eq!(refusal(world.move_object(("l@s", "a"), ("l", "b"))), ErrorKind::Invalid);
    assert_eq!(refusal(world.get_in("l@t", "a")), ErrorKind::NoSuchLocker);
}

#[test]
fn a_schedule_keeps_its_newest_and_leaves_other_snapshots_alone() {
    let mut world = World::new();
    let names = |world: &World| Vec::from_iter(world.snapshots("l").into_iter().map(|it| it.name));
    world.take_snapshot("l", "own").unwrap();
    let schedule = SnapshotSchedule::new(Duration::from_secs(2), 2);
    world.update_locker("l", LockerOptions::new().snapshot_schedule(Some(schedule))).unwrap();
    world.wait(7000);
    let expected = ["auto-19700101-000006", "auto-19700101-000004", "own"];
    assert_eq!(names(&world), expected);
    world.update_locker("l", LockerOptions::new().snapshot_schedule(None)).unwrap();
    world.wait(7000);
    assert_eq!(names(&world), expected);
    world.assert_no_leak();
}
