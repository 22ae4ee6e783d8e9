//! What rules delete, when, and what they must leave.

use berth_protocol::metadata::change::LockEdit;
use berth_types::lifecycle::DAY_MS as REAL_DAY_MS;
use berth_types::lock::RetentionMode;

use super::*;
use crate::keyspace::UPLOADS;

const NONE: [&str; 0] = [];

#[test]
fn an_object_goes_at_the_first_midnight_after_its_days_and_a_write_renews_it() {
    let mut world = World::new();
    world.set_rules("l", &[expire_after(2)]).unwrap();
    world.put("a", b"x").unwrap();
    world.put("appended", b"x").unwrap();
    assert_eq!(world.names_after(2), ["a", "appended"]);
    world.splice("appended", None, b"y").unwrap();
    world.unix_ms = 3 * DAY_MS - 1;
    assert_eq!(world.names_after(0), ["a", "appended"]);
    world.unix_ms += 1;
    assert_eq!(world.names_after(0), ["appended"]);
    assert_eq!(world.names_after(2), NONE);
    world.assert_no_leak();
}

#[test]
fn an_object_must_meet_every_condition_of_a_filter() {
    let mut world = World::new();
    let mut filtered = under("in/", expire_after(1));
    filtered.filter.tags = vec![("a".into(), "1".into()), ("b".into(), String::new())];
    filtered.filter.larger_than_bytes = Some(1);
    filtered.filter.smaller_than_bytes = Some(3);
    world.set_rules("l", &[filtered]).unwrap();
    let both = [("c", "3"), ("b", ""), ("a", "1")];
    for (name, size, tags) in [
        ("in", 2, &both[..]),
        ("in/all", 2, &both),
        ("in/large", 3, &both),
        ("in/one tag", 2, &both[2..]),
        ("in/other value", 2, &[("a", "2"), ("b", "")]),
        ("in/small", 1, &both),
    ] {
        world.put(name, &vec![1; size]).unwrap();
        world.tag(name, tags);
    }
    assert_eq!(
        world.names_after(2),
        ["in", "in/large", "in/one tag", "in/other value", "in/small"]
    );
}

#[test]
fn neither_clock_alone_expires_anything() {
    let by_date = rule(|rule| rule.expiration = Some(When::Date(REAL_DAY_MS)));
    for rule in [expire_after(5), by_date] {
        for jumps in [true, false] {
            let mut world = World::new();
            world.unix_ms = REAL_DAY_MS - 5 * DAY_MS;
            world.put("a", b"x").unwrap();
            world.set_rules("l", std::slice::from_ref(&rule)).unwrap();
            if jumps {
                world.unix_ms += 1000 * REAL_DAY_MS;
            } else {
                world.pass(20 * DAY_MS);
            }
            assert_eq!(world.names_after(4), ["a"]);
            assert_eq!(world.names_after(2), NONE);
        }
    }
}

#[test]
fn an_object_of_version_1_is_as_old_as_the_wall_clock_said_when_the_rules_were_set() {
    let mut world = World::founded_at(FormatVersion::FIRST);
    world.put("old", b"x").unwrap();
    world.unix_ms += 100 * DAY_MS;
    world.put("young", b"x").unwrap();
    world.stamp = FormatVersion::NEWEST;
    world.act::<()>(Action::Activate(FormatVersion::NEWEST)).unwrap();
    world.run_jobs();
    world.set_rules("l", &[expire_after(5)]).unwrap();
    world.unix_ms += 100 * DAY_MS;
    assert_eq!(world.names_after(4), ["young"]);
    assert_eq!(world.names_after(1), NONE);
}

#[test]
fn what_changes_between_the_look_and_the_commit_is_not_expired() {
    let mut world = World::new();
    let mut tagged = expire_after(1);
    tagged.filter.tags = vec![("temp".into(), "yes".into())];
    world.set_rules("l", &[tagged]).unwrap();
    for name in ["deleted", "replaced", "retagged", "unchanged"] {
        world.put(name, b"x").unwrap();
        world.tag(name, &[("temp", "yes")]);
    }
    world.wait(2 * DAY_MS);
    let step = world.plan_step("l", &Position::Object(String::new()));
    assert_eq!(step.due.len(), 4);
    world.delete_in("l", "deleted").unwrap();
    world.put("replaced", b"x").unwrap();
    world.tag("replaced", &[("temp", "yes")]);
    world.tag("retagged", &[("temp", "no")]);
    assert_eq!(world.take_step(step).unwrap().expired_objects, 1);
    assert_eq!(world.names("l", ""), ["replaced", "retagged"]);

    world.wait(2 * DAY_MS);
    let step = world.plan_step("l", &Position::Object(String::new()));
    world.set_rules("l", &[expire_after(100)]).unwrap();
    assert_eq!(world.take_step(step).unwrap_err().kind(), ErrorKind::Changed);
}

#[test]
fn a_version_that_a_delete_brings_among_the_newest_is_not_expired_by_an_earlier_look() {
    let mut world = World::versioned();
    world.set_rules("l", &[expire_noncurrent(1, Some(1))]).unwrap();
    let ids = [(); 4].map(|()| world.new_version("a"));
    world.wait(2 * DAY_MS);
    let step = world.plan_step("l", &Position::Version(String::new(), u64::MAX));
    assert_eq!(step.due.len(), 2);
    world.delete_version("l", "a", ids[3]).unwrap();
    world.take_step(step).unwrap();
    assert_eq!(world.version_ids("l", ""), [ids[2], ids[1]]);
}

#[test]
fn a_version_ages_from_when_it_was_replaced_and_the_newest_are_kept() {
    let mut world = World::versioned();
    world.set_rules("l", &[expire_noncurrent(2, Some(2))]).unwrap();
    let first = world.new_version("a");
    world.wait(10 * DAY_MS);
    let later = [(); 3].map(|()| world.new_version("a"));
    world.names_after(2);
    assert_eq!(world.version_ids("l", "").last(), Some(&first));
    world.names_after(10);
    assert_eq!(world.version_ids("l", ""), [later[2], later[1], later[0]]);

    // The marker is the newest version, and so is not one of the two that are kept.
    world.delete_in("l", "a").unwrap();
    world.names_after(10);
    assert_eq!(world.version_ids("l", "")[1..], [later[2], later[1]]);
    world.assert_no_leak();
}

#[test]
fn a_covered_marker_ages_from_when_it_was_covered() {
    let mut world = World::versioned();
    world.set_rules("l", &[expire_noncurrent(2, None)]).unwrap();
    world.new_version("a");
    world.delete_in("l", "a").unwrap();
    world.names_after(10);
    let current = world.new_version("a");
    world.names_after(2);
    assert_eq!(world.version_ids("l", "").len(), 2);
    world.names_after(1);
    assert_eq!(world.version_ids("l", ""), [current]);
}

#[test]
fn with_versioning_an_object_goes_by_way_of_a_marker_which_goes_last() {
    let lone_markers = rule(|rule| rule.expires_lone_markers = true);
    for versioning in [Versioning::On, Versioning::Suspended] {
        for last_rule in [expire_after(1), lone_markers.clone()] {
            let mut world = World::versioned();
            let id = world.new_version("a");
            world.set_versioning("l", versioning).unwrap();
            world.set_rules("l", &[expire_after(1), lone_markers.clone()]).unwrap();
            assert_eq!(world.names_after(2), NONE);
            world.names_after(10);
            assert_eq!(world.version_ids("l", "")[1..], [id]);

            world.set_rules("l", &[expire_noncurrent(1, None)]).unwrap();
            world.names_after(0);
            world.names_after(10);
            assert_eq!(world.version_ids("l", "").len(), 1);
            world.set_rules("l", &[last_rule]).unwrap();
            world.names_after(0);
            assert_eq!(world.version_ids("l", ""), []);
            world.assert_no_leak();
        }
    }
}

#[test]
fn a_locked_version_gets_a_marker_and_stays_until_its_lock_ends() {
    let mut world = World::new();
    world.update_locker("l", LockerOptions::new().object_lock()).unwrap();
    world.set_rules("l", &[expire_after(1), expire_noncurrent(1, None)]).unwrap();
    let [held, retained, late] = ["held", "retained", "late"].map(|name| world.new_version(name));
    world.set_lock("l", "held", None, LockEdit::LegalHold(true)).unwrap();
    world.retain("l", "retained", RetentionMode::Governance, 10 * DAY_MS).unwrap();
    assert_eq!(world.names_after(2), NONE);

    world.wait(2 * DAY_MS);
    let step = world.plan_step("l", &Position::Version(String::new(), u64::MAX));
    assert_eq!(step.due.len(), 1);
    world.set_lock("l", "late", Some(late), LockEdit::LegalHold(true)).unwrap();
    assert_eq!(world.take_step(step), Ok(LifecycleTally::default()));

    let left = |world: &World| {
        let versions = world.versions("l", "").into_iter();
        Vec::from_iter(versions.filter(|it| it.object.is_some()).map(|it| it.id))
    };
    world.names_after(5);
    assert_eq!(left(&world), [held, late, retained]);
    world.set_lock("l", "late", Some(late), LockEdit::LegalHold(false)).unwrap();
    world.names_after(1);
    assert_eq!(left(&world), [held]);
}

#[test]
fn a_snapshot_keeps_what_expires_and_a_restore_makes_it_young() {
    let mut world = World::new();
    world.set_rules("l", &[expire_after(1)]).unwrap();
    world.put("a", b"kept").unwrap();
    world.add_members("l", "list", &["a"]).unwrap();
    world.take_snapshot("l", "s").unwrap();
    assert_eq!(world.names_after(5), NONE);
    assert_eq!(world.members("l", "list"), NONE);

    let step = world.plan_step("l", &Position::Object(String::new()));
    world.restore_snapshot("l", "s").unwrap();
    assert_eq!(world.take_step(step).unwrap_err().kind(), ErrorKind::Changed);
    assert_eq!(world.names_after(1), ["a"]);
    assert_eq!(world.get("a").unwrap(), b"kept");
    world.assert_no_leak();
}

#[test]
fn an_upload_is_aborted_by_its_start_though_parts_keep_coming() {
    let mut world = World::new();
    world.set_rules("l", &[under("a", rule(|it| it.abort_uploads_after_days = Some(1)))]).unwrap();
    world.put("an object", b"x").unwrap();
    let upload = world.begin("a");
    world.begin("b");
    world.names_after(1);
    world.part(upload, 1, b"part").unwrap();
    assert_eq!(world.names_after(1), ["an object"]);
    let left = world.state().lockers().scan(&UPLOADS.all(), &[], 9).unwrap();
    assert_eq!(Vec::from_iter(left.into_iter().map(|(_, it)| it.header.name)), ["b"]);
    world.assert_no_leak();
}

#[test]
fn a_pass_goes_in_bounded_steps_and_reads_only_under_the_rules_prefixes() {
    let mut world = World::versioned();
    for number in 0..140 {
        world.put(&format!("é\0a/{number}"), b"").unwrap();
        world.put(&format!("z/{number}"), b"").unwrap();
        world.put("é\0b", b"").unwrap();
    }
    let rules = [under("é\0a/", expire_after(1)), under("é\0b", expire_noncurrent(1, Some(100)))];
    world.set_rules("l", &rules).unwrap();
    // Two pages each of objects and of versions, and none of uploads.
    assert_eq!(world.make_pass("l"), 5);

    world.wait(2 * DAY_MS);
    let step = world.plan_step("l", &Position::Object(String::new()));
    assert!((1..=64).contains(&world.take_step(step).unwrap().expired_objects));
    assert_eq!(world.names_after(0).len(), 141);
    assert_eq!(world.version_ids("l", "é\0b").len(), 101);
}
