//! Which rules can be set, and by whom.

use berth_types::key::{Permission, Permissions};
use berth_types::lifecycle::DAY_MS as REAL_DAY_MS;

use super::*;
use crate::lifecycle::{items, judge};
use crate::tests::reservations::measure;

#[test]
fn a_rule_that_s3_refuses_is_refused_with_its_cause() {
    use StorageClass::{GlacierIr, StandardIa};
    type Edit = fn(&mut LifecycleRule);
    fn to(days: u32, class: StorageClass) -> Transition<When> {
        Transition::new(When::Days(days), class)
    }
    fn tag(key: &str) -> (String, String) {
        (key.into(), String::new())
    }
    let faults: [(&str, Edit); 20] = [
        ("at least one action", |it| it.expiration = None),
        ("not 0", |it| it.expiration = Some(When::Days(0))),
        ("not 2147483648", |it| it.expiration = Some(When::Days(1 << 31))),
        ("midnight", |it| it.expiration = Some(When::Date(REAL_DAY_MS + 1))),
        ("year 10000", |it| it.expiration = Some(When::Date(3_000_000 * REAL_DAY_MS))),
        ("256 characters", |it| it.id = "é".repeat(256)),
        ("1025 bytes in a prefix", |it| it.filter.prefix = "p".repeat(1025)),
        ("twice", |it| it.filter.tags = vec![tag("a"), tag("a")]),
        ("cannot be empty", |it| it.filter.tags = vec![tag("")]),
        ("11 tags", |it| it.filter.tags = (0..11).map(|n| tag(&n.to_string())).collect()),
        ("must be above", |it| it.filter.smaller_than_bytes = Some(0)),
        ("use two rules", |it| it.expires_lone_markers = true),
        ("uploads takes 1 to", |it| it.abort_uploads_after_days = Some(0)),
        ("no tags or size", |it| {
            it.abort_uploads_after_days = Some(1);
            it.filter.larger_than_bytes = Some(0);
        }),
        ("expiry must come after", |it| it.transitions = vec![to(9, GlacierIr)]),
        ("two transitions", |it| it.transitions = vec![to(1, GlacierIr), to(2, GlacierIr)]),
        ("GLACIER_IR must come after", |it| {
            it.transitions = vec![to(1, GlacierIr), to(2, StandardIa)];
        }),
        ("mix", |it| it.transitions = vec![Transition::new(When::Date(0), GlacierIr)]),
        ("noncurrent versions, the expiry takes", |it| {
            it.noncurrent_expiration = Some(Noncurrent::new(0, None));
        }),
        ("not 101", |it| it.noncurrent_expiration = Some(Noncurrent::new(1, Some(101)))),
    ];
    let mut world = World::new();
    for (cause, edit) in faults {
        let mut faulty = expire_after(9);
        edit(&mut faulty);
        let error = world.set_rules("l", &[faulty]).unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(cause), "{error}");
    }
    assert_eq!(world.rules_of("l"), []);
}

#[test]
fn a_locker_has_up_to_a_thousand_rules_each_with_an_id_of_its_own() {
    let mut world = World::new();
    let mut rules = vec![expire_after(1); 1000];
    rules[1].id = "rule-1".into();
    rules[2].id = "é".repeat(255);
    world.set_rules("l", &rules).unwrap();
    let ids = BTreeSet::from_iter(world.rules_of("l").into_iter().map(|rule| rule.id));
    assert_eq!((ids.len(), world.locker("l").info().lifecycle_rules), (1000, Some(1000)));

    let in_force = world.locker("l").usage.lifecycle;
    world.set_rules("l", &rules).unwrap();
    assert_eq!(world.locker("l").usage.lifecycle, in_force, "the same rules were set anew");

    let too_long = vec![under(&"p".repeat(1024), expire_after(1)); 1000];
    let twice = vec![rules[1].clone(); 2];
    for refused in [vec![expire_after(1); 1001], too_long, twice] {
        assert_eq!(world.set_rules("l", &refused).unwrap_err().kind(), ErrorKind::Invalid);
    }
    world.assert_no_leak();
}

#[test]
fn only_a_key_that_could_do_what_rules_do_may_set_them() {
    let world = World::new();
    for lacking in Permission::ALL {
        let others = Permission::ALL.iter().copied().filter(|held| held != lacking);
        let grants = vec![(None, Permissions::from_iter(others))];
        let key = Caller::of_key(KeyRecord { name: "k".into(), grants, ..KeyRecord::default() });
        let request = change::SetLifecycle { locker: "l".into(), rules: vec![expire_after(1)] };
        let outcome = stored_rules::set(world.state().lockers_mut(), &key, request);
        let is_needed =
            [Permission::Write, Permission::Remove, Permission::SetAttr].contains(lacking);
        assert_eq!(outcome.err().map(|it| it.kind()), is_needed.then_some(ErrorKind::Denied));
    }
}

#[test]
fn a_tenant_cannot_take_the_faster_disks_by_a_transition() {
    let mut world = World::new();
    world.add_tiers();
    let refusal = |world: &World, class| {
        let grants = vec![(None, Permissions::all())];
        let key = Caller::of_key(KeyRecord { name: "k".into(), grants, ..KeyRecord::default() });
        let request =
            change::SetLifecycle { locker: "l".into(), rules: vec![move_after(1, class)] };
        stored_rules::set(world.state().lockers_mut(), &key, request).err().map(|it| it.kind())
    };
    assert_eq!(refusal(&world, StorageClass::StandardIa), Some(ErrorKind::Denied));
    assert_eq!(refusal(&world, StorageClass::GlacierIr), None);
    world.update_locker("l", LockerOptions::new().tier(Some(Tier::Ssd))).unwrap();
    assert_eq!(refusal(&world, StorageClass::StandardIa), None);
}

#[test]
fn a_transition_needs_its_tier_on_enough_nodes_and_no_reservation() {
    let mut world = World::new();
    let cold = [move_after(1, StorageClass::GlacierIr)];
    assert_eq!(world.set_rules("l", &cold).unwrap_err().kind(), ErrorKind::TooFewDisks);
    world.add_tiers();
    world.create_locker("two", LockerOptions::new().replicas(2));
    assert_eq!(world.set_rules("two", &cold).unwrap_err().kind(), ErrorKind::TooFewDisks);

    for id in 0..3 {
        world.report(DiskUpdate { measure: measure(100), ..update(id, &id.to_string()) });
    }
    let floor = LockerOptions::new().iops(Some(1));
    world.set_rules("l", &cold).unwrap();
    let error = world.update_locker("l", floor.clone()).unwrap_err();
    assert!(error.to_string().contains("remove that rule first"), "{error}");
    world.set_rules("l", &[expire_after(1)]).unwrap();
    world.update_locker("l", floor).unwrap();
    let error = world.set_rules("l", &cold).unwrap_err();
    assert!(error.to_string().contains("has a reservation"), "{error}");
}

#[test]
fn an_objects_expiry_is_the_first_midnight_that_any_enabled_rule_gives_it() {
    let mut world = World::new();
    world.unix_ms = 10 * DAY_MS + 1;
    let off = rule(|rule| {
        rule.enabled = false;
        rule.expiration = Some(When::Days(1));
    });
    let rules = [off, expire_after(5), under("a", expire_after(3)), under("a", expire_after(3))];
    world.set_rules("l", &rules).unwrap();
    for (name, days, id) in [("ab", 14, "rule-3"), ("b", 16, "rule-2")] {
        let info = world.put(name, b"x").unwrap();
        let locker = world.locker("l");
        assert_eq!(info.under_rules_of, Some(locker.id));
        let item = items::current(world.state().lockers(), &locker, name, info.version);
        let expiry = judge::expiry(&world.rules_of("l"), &item.unwrap().unwrap(), DAY_MS).unwrap();
        assert_eq!((expiry.unix_ms, expiry.rule_id.as_str()), (days * DAY_MS, id));
    }
}
