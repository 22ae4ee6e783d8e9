//! Lockers that start as a copy of another.

use super::*;

#[test]
fn a_clone_that_takes_many_steps_has_the_moment_at_which_it_began() {
    let mut world = World::new();
    let names = Vec::from_iter((0..200).map(|number| format!("{number:03}")));
    names.iter().for_each(|name| _ = world.put(name, name.as_bytes()).unwrap());
    world.add_members("l", "x", &names).unwrap();
    world.clone_locker("l", "m", LockerOptions::new()).unwrap();
    assert_waits(world.get_in("m", "000"));
    assert_eq!(refusal(world.delete_locker("l")), ErrorKind::Busy);

    let mut steps = 0;
    while world.collect_once() && world.locker("m").info().task.is_some() {
        world.put(&names[steps], b"changed").unwrap();
        world.delete_in("l", &names[names.len() - 1 - steps]).unwrap();
        world.put(&format!("new {steps}"), b"x").unwrap();
        invariants::assert_hold(&world.records, "while the clone is filled");
        steps += 1;
    }
    assert!(steps > 1);
    assert_eq!(world.snapshots("l"), []);
    world.delete_locker("l").unwrap();
    world.pass(10 * READ_MS);
    assert_eq!((world.names("m", ""), world.members("m", "x")), (names.clone(), names.clone()));
    names.iter().for_each(|name| assert_eq!(world.get_in("m", name).unwrap(), name.as_bytes()));
    assert_eq!(world.disk.len(), names.len());
    world.assert_no_leak();
}

#[test]
fn a_clone_waits_for_an_object_that_is_being_trimmed() {
    let mut world = World::new();
    world.put("a", &[1; 64 * 3 * STEP_RECORDS]).unwrap();
    world.truncate_in("l", "a", 1).unwrap();
    world.clone_locker("l", "m", LockerOptions::new()).unwrap();
    world.run_jobs();
    assert_eq!(world.locker("m").usage.used_bytes, 1);
    world.assert_no_leak();
}

#[test]
fn a_clone_repeats_no_version_of_a_deleted_locker_of_its_name() {
    let mut world = World::new();
    world.create_locker("m", LockerOptions::new());
    world.put("a", b"of l").unwrap();
    let seen = world.put_in("m", "a", b"of m").unwrap().version;
    world.delete_locker("m").unwrap();
    world.clone_locker("l", "m", LockerOptions::new()).unwrap();
    world.run_jobs();
    assert!(world.open_in("m", "a").unwrap().0.version > seen);
}

#[test]
fn a_clone_that_wants_more_copies_has_repair_look_again_once_it_is_filled() {
    for (replicas, looks) in [(1, 0), (3, 1)] {
        let mut world = World::new();
        world.put("a", b"x").unwrap();
        world.clone_locker("l", "m", LockerOptions::new().replicas(replicas)).unwrap();
        let before = world.state().globals().repair_generation;
        world.run_jobs();
        assert_eq!(world.state().globals().repair_generation - before, looks);
    }
}
