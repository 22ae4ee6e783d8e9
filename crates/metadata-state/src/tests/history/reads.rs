//! A read keeps its bytes for as long as it goes on, while they become shared or pass into history.

use super::*;

const BYTES: [u8; 640] = [1; 640];

const CHANGES: [fn(&mut World); 6] = [
    |world| _ = world.put("a", b"new").unwrap(),
    |world| world.delete_in("l", "a").unwrap(),
    |world| _ = world.splice("a", Some(0), &[2; 100]).unwrap(),
    |world| _ = world.splice("a", None, b"more").unwrap(),
    |world| _ = world.truncate_in("l", "a", 10).unwrap(),
    |world| _ = world.move_object(("l", "a"), ("l", "b")).unwrap(),
];

#[track_caller]
fn assert_read_goes_on(world: &mut World, view: &str, opened: &(ObjectInfo, ReadPoint)) {
    for _ in 0..8 {
        world.pass(READ_MS / 2);
        assert!(world.read_in(view, "a", opened).unwrap() == BYTES);
    }
}

#[test]
fn a_read_of_a_snapshot_or_of_a_version_outlasts_each_kind_of_change() {
    for change in CHANGES {
        for is_of_version in [false, true] {
            let mut world = World::versioned();
            let id = world.put("a", &BYTES).unwrap().version_id.unwrap();
            world.take_snapshot("l", "s").unwrap();
            let view = if is_of_version { at("l", id) } else { "l@s".into() };
            let opened = world.open_in(&view, "a").unwrap();
            change(&mut world);
            assert_read_goes_on(&mut world, &view, &opened);
            world.assert_no_leak();
        }
    }
}

#[test]
fn a_plain_read_outlasts_a_change_and_then_the_end_of_every_other_holder() {
    for change in CHANGES {
        let mut world = World::new();
        world.put("a", &BYTES).unwrap();
        let opened = world.open("a").unwrap();
        world.copy(("l", "a"), ("l", "copy")).unwrap();
        world.take_snapshot("l", "s").unwrap();
        change(&mut world);
        world.delete_snapshot("l", "s").unwrap();
        world.delete_in("l", "copy").unwrap();
        _ = world.delete_in("l", "b");
        assert_read_goes_on(&mut world, "l", &opened);
        world.assert_no_leak();
    }
}

#[test]
fn a_read_of_an_old_version_outlasts_its_return_and_its_deletion() {
    let mut world = World::versioned();
    let id = world.put("a", &BYTES).unwrap().version_id.unwrap();
    let newer = world.put("a", b"new").unwrap().version_id.unwrap();
    let view = at("l", id);
    let opened = world.open_in(&view, "a").unwrap();
    for deleted in [newer, id] {
        world.delete_version("l", "a", deleted).unwrap();
        assert_read_goes_on(&mut world, &view, &opened);
    }
    world.pass(4 * READ_MS);
    assert_eq!(refusal(world.read_in(&view, "a", &opened)), ErrorKind::Changed);
    assert_eq!(world.disk.len(), 0);
}
