//! The overhead allowance: what counts against it, what it refuses, and counting older records.

use berth_types::attribute::{AttributeEdit, Target};
use berth_types::error::is_overloaded;
use berth_types::key::{Grant, Permissions};

use super::*;
use crate::keyspace::ANSWER_COUNTS;

const PAGE: u64 = 4096;

impl World {
    fn configure(&mut self, options: LockerOptions) {
        let update = change::UpdateLocker { name: "l".into(), options };
        self.change::<LockerInfo>(update.into()).unwrap();
    }

    fn with_allowance(bytes: u64) -> Self {
        let mut world = Self::new();
        world.configure(LockerOptions::new().max_overhead_bytes(Some(bytes)));
        world
    }

    fn overhead(&self) -> Overhead {
        self.locker("l").usage.overhead.unwrap()
    }

    fn remove(&mut self, name: &str) {
        self.change::<()>(change::Delete { subject: subject(name) }.into()).unwrap();
    }

    fn is_counting(&self) -> bool {
        self.state().globals().uncounted_from.is_some()
    }

    /// Commits one piece that is said to have `len` bytes, under a lease with large stripes.
    fn put_sized(&mut self, name: &str, len: u32) -> Result<ObjectInfo> {
        if self.taken.is_multiple_of(LEASE_PIECES) {
            let placements = vec![vec![DISK]; PLACEMENTS];
            let plan = Plan {
                placement_epoch: 0,
                replicas: 1,
                stripe_bytes: 16 << 20,
                placements,
                coding: None,
            };
            let input = Some(LeaderInput::Placement(self.locker("l").id, plan));
            let open = change::OpenLease { locker: "l".into(), object: None };
            self.lease = self.change_with(open.into(), input)?;
            self.taken = 0;
        }
        let mut pieces = self.store(b"x");
        pieces[0].piece.len = len;
        self.commit(name, None, pieces)
    }
}

/// One way to make a locker hold more, which gets a new name each time.
type Growth = fn(&mut World, String) -> Result<()>;

const GROWTHS: &[(&str, Growth)] = &[
    ("empty objects", |world, name| world.put(&name, b"").map(drop)),
    ("objects of one byte", |world, name| world.put(&name, b"x").map(drop)),
    ("appends of one byte", |world, _| world.splice("a", None, b"x").map(drop)),
    ("uploads that are only begun", |world, name| {
        let labels = Default::default();
        let begin = change::BeginUpload { subject: subject(&name), labels, checksum: None };
        world.change_with::<u64>(begin.into(), Some(LeaderInput::UploadLife(1))).map(drop)
    }),
    ("drafts", |world, name| {
        let stage =
            change::Stage { subject: subject(&name), draft: None, pieces: world.store(b"x") };
        world.change::<ExtentMapId>(stage.into()).map(drop)
    }),
    ("leases", |world, _| {
        let plan = Plan {
            placement_epoch: 0,
            replicas: 1,
            stripe_bytes: 64,
            placements: vec![],
            coding: None,
        };
        let input = Some(LeaderInput::Placement(world.locker("l").id, plan));
        let open = change::OpenLease { locker: "l".into(), object: None };
        world.change_with::<LeaseId>(open.into(), input).map(drop)
    }),
    ("lists", |world, name| {
        let name = CollectionName { locker: "l".into(), kind: CollectionKind::List, name };
        let create = change::GetOrCreateCollection { name };
        world.change::<(CollectionInfo, bool)>(create.into()).map(drop)
    }),
    ("attributes", |world, name| {
        let set = Attributes::new().with(name.as_str(), vec![0; 1000]);
        let edit = AttributeEdit { remove: Vec::new(), set };
        let target = Target::Object("l".into(), "a".into());
        world.change(change::EditAttributes { target, edit }.into())
    }),
];

#[test]
fn each_kind_of_growth_is_refused_at_the_allowance_and_a_delete_still_goes_on() {
    let allowance = 5 * PAGE;
    for (kind, grow) in GROWTHS {
        let mut world = World::with_allowance(allowance);
        world.put("a", b"x").unwrap();
        let refusal = (0..500).find_map(|number| grow(&mut world, number.to_string()).err());
        let refusal = refusal.unwrap_or_else(|| panic!("{kind} are not bounded"));
        assert_eq!(refusal.kind(), ErrorKind::QuotaExceeded, "{kind}: {refusal}");
        let used = world.overhead().total_bytes();
        assert!((allowance - 2 * PAGE..=allowance).contains(&used), "{kind}: {used}");

        world.configure(LockerOptions::new().max_overhead_bytes(Some(1)));
        world.remove("a");
        invariants::assert_hold(&world.records, kind);
    }
}

#[test]
fn a_locker_with_no_quota_has_no_allowance() {
    assert_eq!(World::new().locker("l").overhead_allowance_bytes(), None);
}

#[test]
fn objects_of_1_kib_fill_a_quota_within_the_part_of_the_allowance_that_grows_with_it() {
    let mut world = World::new();
    world.configure(LockerOptions::new().quota_bytes(Some(0)));
    let base = world.locker("l").overhead_allowance_bytes().unwrap();
    world.configure(LockerOptions::new().quota_bytes(Some(200 << 10)));
    for number in 0..200 {
        world.put_sized(&format!("{number:0500}"), 1024).unwrap();
    }
    let allowance = world.locker("l").overhead_allowance_bytes().unwrap();
    assert!(world.overhead().total_bytes() <= allowance - base, "{:?}", world.overhead());
}

#[test]
fn a_writer_waits_for_replaced_pieces_to_be_freed_and_its_retry_then_succeeds() {
    let quota = 16 << 20;
    let mut world = World::new();
    world.configure(LockerOptions::new().quota_bytes(Some(quota.into())));
    let wait = (0..20).find_map(|_| world.put_sized("checkpoint", quota).err()).unwrap();
    assert!(is_overloaded(&wait), "{wait}");
    let retry = world.log.last().unwrap().clone();

    world.pass(READ_MS);
    assert_eq!(world.overhead().freeing_bytes, 0);
    let answer: Answer = decode(&apply(&mut world.records, &retry).unwrap()).unwrap();
    answer.unwrap();
}

#[test]
fn a_replaced_object_counts_for_as_long_as_a_read_holds_it() {
    let mut world = World::with_allowance(15 * PAGE);
    world.put("a", &[1; 640]).unwrap();
    let opened = world.open("a").unwrap();
    world.remove("a");
    for _ in 0..6 {
        world.pass(READ_MS / 2);
        world.read("a", &opened).unwrap();
    }
    assert_eq!(world.put("a", &[2; 640]).unwrap_err().kind(), ErrorKind::QuotaExceeded);
    world.pass(3 * READ_MS);
    world.put("a", &[2; 640]).unwrap();
}

#[test]
fn the_remnant_of_a_piece_counts_as_the_whole_piece() {
    let mut world = World::new();
    world.put_sized("a", 1 << 20).unwrap();
    assert_eq!(world.overhead().disk_bytes, 0);
    let truncate = change::Truncate { subject: subject("a"), size: 1 };
    world.change::<ObjectInfo>(truncate.into()).unwrap();
    assert_eq!(world.overhead().disk_bytes, (1 << 20) - 1);
}

#[test]
fn all_overhead_is_given_back_once_a_locker_is_empty() {
    let mut world = World::new();
    let empty = world.overhead();
    world.put("small", b"x").unwrap();
    world.put("large", &[1; 640]).unwrap();
    world.remove("small");
    world.remove("large");
    assert!(world.overhead().freeing_bytes >= 11 * PAGE);
    world.pass(10 * READ_MS);
    assert_eq!(world.overhead(), empty);
}

#[test]
fn a_key_with_too_many_remembered_answers_can_use_only_the_first_slots_of_a_session() {
    let mut world = World::new();
    let grants = vec![Grant::every_locker(Permissions::all())];
    let create = change::CreateKey { name: "k".into(), grants };
    world.change_with::<String>(create.into(), Some(LeaderInput::KeyId("K".into()))).unwrap();
    let key = Principal::Key("K".into());
    let session = world.act::<SessionTerms>(Action::OpenSession(key.clone())).unwrap().id;
    let delete_in = |world: &mut World, slot| {
        let change = change::Delete { subject: subject(&"\u{1}".repeat(1024)) }.into();
        let ticket = Ticket { session, slot, sequence: 1 };
        let action = Action::Change {
            principal: key.clone(),
            ticket,
            change,
            input: None,
            origin: None,
            narrowing: None,
        };
        world.act::<()>(action).unwrap_err()
    };
    assert!(delete_in(&mut world, 100).to_string().len() > 1024);
    assert_eq!(delete_in(&mut world, 100).to_string().len(), 512);
    invariants::assert_hold(&world.records, "with one counted answer");

    world.records.insert(vec![ANSWER_COUNTS.tag, b'K'], encode(&131_071u64).into());
    assert_eq!(delete_in(&mut world, 101).kind(), ErrorKind::NotFound);
    assert!(is_overloaded(&delete_in(&mut world, 102)));
    assert_eq!(delete_in(&mut world, 0).kind(), ErrorKind::NotFound);
}

#[test]
fn records_of_version_1_are_counted_in_steps_while_clients_change_them() {
    for seed in 0..2 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut overwrite = |world: &mut World| {
            if world.taken > LEASE_PIECES - 120 {
                world.open_lease();
            }
            for _ in 0..60 {
                let bytes = vec![2; rng.random_range(1..100)];
                world.splice("long", Some(rng.random_range(0..32_000)), &bytes).unwrap();
            }
        };
        let mut world = World::founded_at(FormatVersion::FIRST);
        world.put("long", &[1; 32_000]).unwrap();
        (0..300).for_each(|number| _ = world.put(&number.to_string(), b"x").unwrap());
        (0..5).for_each(|_| overwrite(&mut world));
        let upload = world.begin("a");
        world.part(upload, 1, &[3; 640]).unwrap();
        assert_eq!(world.locker("l").usage.overhead, None);

        world.act::<()>(Action::Activate(FormatVersion::NEWEST)).unwrap();
        let mut steps = 0;
        while world.is_counting() {
            world.act::<()>(Action::Collect).unwrap();
            invariants::assert_hold(&world.records, &format!("seed {seed}, step {steps}"));
            overwrite(&mut world);
            world.remove(&(steps * 7).to_string());
            steps += 1;
        }
        assert!(world.overhead().disk_bytes > 500 * PAGE);
        world.assert_no_leak();
    }
}

#[test]
fn a_locker_of_version_1_that_is_past_the_default_allowance_can_still_fill_its_quota() {
    const OBJECT: &[u8] = &[1; 64 * 2500];
    const QUOTA: u64 = 15 * OBJECT.len() as u64;
    let mut world = World::founded_at(FormatVersion::FIRST);
    world.configure(LockerOptions::new().quota_bytes(Some(QUOTA)));
    for number in 0..5 {
        world.open_lease();
        world.put(&number.to_string(), OBJECT).unwrap();
    }

    world.act::<()>(Action::Activate(FormatVersion::NEWEST)).unwrap();
    while world.is_counting() {
        world.act::<()>(Action::Collect).unwrap();
    }
    let counted = world.overhead().lasting_bytes();
    assert!(counted > 4 * QUOTA + (32 << 20));

    // The operator sends this for a Locker that names no overhead.
    world.configure(LockerOptions::new().max_overhead_bytes(None));
    world.put("more", b"x").unwrap();
    let allowance = world.locker("l").overhead_allowance_bytes().unwrap();
    assert!((3 * counted..4 * counted).contains(&allowance), "{allowance} for {counted}");

    world.configure(LockerOptions::new().max_overhead_bytes(Some(counted)));
    assert_eq!(world.put("too much", b"x").unwrap_err().kind(), ErrorKind::QuotaExceeded);
}

#[test]
fn a_restored_backup_of_either_version_is_counted() {
    for version in [FormatVersion::FIRST, FormatVersion::NEWEST] {
        let mut old = World::founded_at(version);
        old.put("a", &[1; 640]).unwrap();
        let mut world = World::new();
        world.restore(&old).unwrap();
        world.pass(500);
        assert!(!world.is_counting());
        assert_eq!(world.overhead().disk_bytes, 10 * PAGE - 640);
        invariants::assert_hold(&world.records, "after the count");
    }
}
