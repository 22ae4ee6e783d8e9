//! Which pieces a transition marks for another tier.

use berth_types::lifecycle::StorageClass::{GlacierIr, StandardIa};

use super::*;
use crate::object::labels;

/// One that is inline, and one with extent records.
const SIZES: [usize; 2] = [20, 60];
const HDD: [Option<Tier>; 1] = [Some(Tier::Hdd)];
const UNMARKED: [Option<Tier>; 1] = [None];

fn with_rules(rules: &[LifecycleRule]) -> World {
    let mut world = World::new();
    world.add_tiers();
    world.set_rules("l", rules).unwrap();
    world
}

impl World {
    /// The tiers that an object's pieces are marked with.
    fn marks(&self, view: &str, name: &str) -> Vec<Option<Tier>> {
        let Ok(Lookup::Found(found)) = self.locate(view, name, 0..u64::MAX, None) else {
            panic!("{name} cannot be read");
        };
        let tiers = BTreeSet::from_iter(found.extents.iter().map(|extent| extent.piece.tier));
        Vec::from_iter(tiers)
    }

    fn class(&self, view: &str, name: &str) -> Option<StorageClass> {
        let query = query::Describe { locker: view.into(), name: name.into(), parts: (0, 0) };
        let described = labels::describe(self.state().lockers(), &Caller::Admin, query).unwrap();
        described.labels.storage_class().map(|class| class.parse().unwrap())
    }
}

#[test]
fn an_object_moves_down_the_classes_and_repair_is_told_of_each_piece_once() {
    let mut world = with_rules(&[move_after(1, StandardIa), move_after(3, GlacierIr)]);
    let written = world.put("a", &[1; 64 * 600]).unwrap();
    world.take_repair_notes();
    world.names_after(1);
    assert_eq!(world.class("l", "a"), None);
    for (class, tier) in [(StandardIa, Tier::Ssd), (GlacierIr, Tier::Hdd)] {
        world.wait(2 * DAY_MS);
        assert!(world.make_pass("l") > 4, "the object was marked in too few steps");
        assert!(world.walk().iter().all(|owned| owned.piece.tier == Some(tier)));
        assert_eq!((world.class("l", "a"), world.take_repair_notes().len()), (Some(class), 600));
    }
    assert_eq!(world.plan_step("l", &Position::Object(String::new())).due, []);
    let info = world.open("a").unwrap().0;
    assert_eq!((info.version, info.modified_unix_ms), (written.version, written.modified_unix_ms));
    world.assert_no_leak();
}

#[test]
fn a_small_object_moves_only_if_the_filter_names_a_size() {
    let mut any_size = move_after(0, GlacierIr);
    any_size.filter.larger_than_bytes = None;
    let mut world = with_rules(&[any_size]);
    for (name, size) in [("small", (128 << 10) - 1), ("large", 128 << 10)] {
        world.put(name, b"x").unwrap();
        world.truncate_in("l", name, size).unwrap();
    }
    world.names_after(1);
    assert_eq!([world.class("l", "small"), world.class("l", "large")], [None, Some(GlacierIr)]);
}

#[test]
fn no_transition_goes_to_faster_disks_than_the_lockers_own() {
    let mut world = with_rules(&[move_after(0, StandardIa)]);
    world.update_locker("l", LockerOptions::new().tier(Some(Tier::Hdd))).unwrap();
    world.put("a", b"x").unwrap();
    world.names_after(1);
    assert_eq!(world.marks("l", "a"), HDD);
}

#[test]
fn shared_pieces_move_once_every_holder_has_had_a_transition_or_has_gone() {
    let cold = |prefix| under(prefix, move_after(0, GlacierIr));
    let endings: [fn(&mut World); 2] = [
        |world| world.delete_in("other", "hot").unwrap(),
        |world| {
            world.set_rules("other", &[move_after(0, GlacierIr)]).unwrap();
            world.make_pass("other");
        },
    ];
    for (size, ending) in SIZES.into_iter().flat_map(|size| endings.map(|it| (size, it))) {
        let mut world = with_rules(&[cold("a"), cold("b")]);
        world.create_locker("other", LockerOptions::new());
        world.put_in("l", "a", &vec![1; size]).unwrap();
        for target in [("l", "b"), ("l", "a gone"), ("other", "hot")] {
            world.copy(("l", "a"), target).unwrap().unwrap();
        }
        world.names_after(1);
        // The consent of a holder that has gone must not be taken for that of the hot one.
        world.delete_in("l", "a gone").unwrap();
        world.names_after(3);
        assert_eq!(world.class("l", "a"), Some(GlacierIr));
        assert_eq!(world.marks("other", "hot"), UNMARKED);

        ending(&mut world);
        world.names_after(3);
        assert_eq!(world.marks("l", "a"), HDD);
        world.assert_no_leak();
    }
}

#[test]
fn an_old_version_moves_only_the_pieces_that_the_current_one_lacks() {
    let noncurrent = rule(|rule| {
        rule.filter.larger_than_bytes = Some(0);
        rule.noncurrent_transitions.push(Transition::new(Noncurrent::new(1, None), GlacierIr));
    });
    for size in SIZES {
        let mut world = with_rules(std::slice::from_ref(&noncurrent));
        world.set_versioning("l", Versioning::On).unwrap();
        let old = world.put_in("l", "a", &vec![1; size]).unwrap().version_id.unwrap();
        let old = format!("l@={old}");
        world.splice_in("l", "a", Some(0), &[2; 8]).unwrap();
        world.take_repair_notes();
        world.names_after(3);
        assert_eq!([world.class(&old, "a"), world.class("l", "a")], [Some(GlacierIr), None]);
        assert_eq!(world.marks(&old, "a"), [None, Some(Tier::Hdd)]);
        assert_eq!(world.marks("l", "a"), UNMARKED);
        assert_eq!(world.take_repair_notes().len(), 1);
        world.assert_no_leak();
    }
}

#[test]
fn deleting_for_good_comes_before_a_transition_and_that_before_a_marker() {
    let mut world = with_rules(&[expire_after(1), move_after(1, GlacierIr)]);
    world.put("a", b"x").unwrap();
    assert!(world.names_after(2).is_empty());

    world.set_versioning("l", Versioning::On).unwrap();
    world.put("a", &[1; 64 * 300]).unwrap();
    assert_eq!(world.names_after(2), ["a"]);
    assert!(world.walk().iter().all(|owned| owned.piece.tier == Some(Tier::Hdd)));
    assert!(world.names_after(0).is_empty());
}

#[test]
fn later_writes_follow_at_the_next_transition_and_a_put_starts_afresh() {
    let mut world = with_rules(&[move_after(1, GlacierIr)]);
    world.put("a", b"x").unwrap();
    world.splice("a", None, b"y").unwrap();
    world.names_after(2);
    world.take_repair_notes();
    world.merge("a").unwrap();
    assert_eq!((world.marks("l", "a"), world.take_repair_notes().len()), (HDD.into(), 1));

    world.splice("a", None, b"z").unwrap();
    world.names_after(1);
    assert_eq!(world.marks("l", "a"), [None, Some(Tier::Hdd)]);
    world.names_after(1);
    assert_eq!(world.marks("l", "a"), HDD);
    assert_eq!(world.put("a", b"new").unwrap().tier, None);
    assert_eq!((world.class("l", "a"), world.marks("l", "a")), (None, UNMARKED.into()));
}

#[test]
fn only_a_copy_that_keeps_the_class_shares_moved_pieces() {
    let mut world = with_rules(&[move_after(0, GlacierIr)]);
    world.put("a", b"x").unwrap();
    world.names_after(1);
    assert_eq!(world.copy(("l", "a"), ("l", "b")).unwrap().unwrap().tier, Some(Tier::Hdd));
    assert_eq!(world.marks("l", "b"), HDD);

    let labels = Some(Labels::default());
    let standard =
        change::CopyObject { source: subject("a"), target: subject("c"), labels, lock: None };
    assert_eq!(world.change(standard.into()), Ok(None::<ObjectInfo>));
    let relabel = change::Relabel { subject: subject("a"), headers: Some(Vec::new()), tags: None };
    assert!(world.change::<ObjectInfo>(relabel.into()).is_err());
    world.tag("a", &[("tags", "can change")]);
    assert_eq!(world.class("l", "a"), Some(GlacierIr));
}
