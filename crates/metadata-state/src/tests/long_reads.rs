//! A read keeps its version's bytes for as long as it goes on, whatever is done to the object.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// Longer than a read fetches at once.
const LONG: u64 = 100_000;

fn resize(world: &mut World, size: u64) -> Result<ObjectInfo> {
    world.change(Change::Truncate(change::Truncate { subject: subject("a"), size }))
}

fn delete(world: &mut World) {
    world.change::<()>(Change::Delete(change::Delete { subject: subject("a") })).unwrap();
}

/// An object of two extents, which are in its record, and then a hole.
fn put_inline(world: &mut World) {
    world.put("a", &[1; 128]).unwrap();
    resize(world, LONG).unwrap();
}

fn overhead_on_disks(world: &World) -> u64 {
    world.locker("l").usage.overhead.unwrap().disk_bytes
}

#[test]
fn a_read_of_few_extents_outlasts_each_kind_of_change_and_pins_nothing_afterwards() {
    let changes: [fn(&mut World); 5] = [
        |world| _ = world.put("a", b"new").unwrap(),
        delete,
        |world| _ = resize(world, 0).unwrap(),
        |world| _ = resize(world, 10).unwrap(),
        |world| _ = world.splice("a", Some(0), &[2; 100]).unwrap(),
    ];
    for change in changes {
        let mut world = World::new();
        put_inline(&mut world);
        let opened = world.open("a").unwrap();
        let wanted = world.get("a").unwrap();
        change(&mut world);
        for _ in 0..10 {
            world.pass(READ_MS / 2);
            assert!(world.read("a", &opened).unwrap() == wanted);
        }
        let while_held = overhead_on_disks(&world);
        world.pass(3 * READ_MS);
        assert_eq!(world.read("a", &opened).unwrap_err().kind(), ErrorKind::Changed);
        assert!(overhead_on_disks(&world) < while_held);
        _ = world.change::<()>(Change::Delete(change::Delete { subject: subject("a") }));
        world.assert_no_leak();
    }
}

#[test]
fn reads_of_many_versions_each_keep_their_own_bytes() {
    for seed in 0..4 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut world = World::new();
        world.put("a", &[1; 640]).unwrap();
        let mut reads = Vec::new();
        for step in 2..50 {
            if rng.random_bool(0.3) {
                reads.push((world.open("a").unwrap(), world.get("a").unwrap()));
            }
            let bytes = vec![step; rng.random_range(1..200)];
            match rng.random_range(0..10) {
                0 => _ = world.put("a", &[step; 640]).unwrap(),
                1 | 2 => _ = resize(&mut world, rng.random_range(1..900)).unwrap(),
                _ => _ = world.splice("a", Some(rng.random_range(0..800)), &bytes).unwrap(),
            }
            world.pass(READ_MS / 2);
            reads.retain(|_| rng.random_bool(0.9));
            for (opened, wanted) in &reads {
                assert!(world.read("a", opened).unwrap() == *wanted, "seed {seed}, step {step}");
            }
        }
        delete(&mut world);
        world.assert_no_leak();
    }
}

#[test]
fn a_read_does_not_resume_across_a_change_that_left_no_record() {
    let mut world = World::new();
    world.put("a", &[1; 64 * 300]).unwrap();
    let opened = world.open("a").unwrap();
    world.splice("a", Some(0), b"kept").unwrap();
    world.splice("a", Some(0), &[2; 64 * 290]).unwrap();
    world.splice("a", Some(0), b"kept").unwrap();
    assert_eq!(world.read("a", &opened).unwrap_err().kind(), ErrorKind::Changed);
    delete(&mut world);
    assert_eq!(world.read("a", &opened).unwrap_err().kind(), ErrorKind::Changed);
}
