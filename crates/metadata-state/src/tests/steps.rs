//! Long work goes in steps, each bounded in bytes.

use berth_protocol::metadata::{Cursor, listing};
use berth_types::attribute::{AttributeEdit, Criterion, Filter};
use berth_types::collection::MemberAction;
use berth_types::limits::{COMMIT_MAX_PIECES, NAME_MAX_BYTES, SPLICE_MAX_EXTENTS};
use berth_types::s3::Labels;

use super::*;
use crate::collection::{lists, maps};
use crate::keyspace::{PAGE_BYTES, STEP_BYTES};

const MEMBERS: u64 = 40;
const FAT_BYTES: usize = 30_000;
/// A step stops after the record that spends its budget.
const STEP_MAX_BYTES: usize = STEP_BYTES + 2 * FAT_BYTES;

fn named(kind: CollectionKind) -> CollectionName {
    CollectionName { locker: "l".into(), kind, name: "c".into() }
}

impl World {
    /// With a list of objects that have large attributes.
    fn with_fat_list(version: FormatVersion) -> Self {
        let mut world = Self::founded_at(version);
        let objects: Vec<_> = (0..MEMBERS).map(|number| number.to_string()).collect();
        for name in &objects {
            let put = change::Put {
                subject: subject(name),
                draft: None,
                pieces: world.store(b"x"),
                attributes: Attributes::new().with("fat", vec![1; FAT_BYTES]),
                s3: None,
                schema: None,
            };
            world.change::<ObjectInfo>(put.into()).unwrap();
        }
        world.create_collection(CollectionKind::List);
        let insert = change::ListInsert { locker: "l".into(), list: "c".into(), objects };
        assert_eq!(world.change(insert.into()), Ok(MEMBERS));
        world
    }

    fn create_collection(&mut self, kind: CollectionKind) {
        let create = change::GetOrCreateCollection { name: named(kind) };
        self.change::<(CollectionInfo, bool)>(create.into()).unwrap();
    }

    /// Runs `command`, and checks the size of the records that it changed, before and after.
    fn in_one_step<T>(&mut self, command: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.records.clone();
        let outcome = command(self);
        let only_in = |these: &BTreeMap<Vec<u8>, Bytes>, others: &BTreeMap<_, _>| -> usize {
            let changed = these.iter().filter(|(key, value)| others.get(*key) != Some(*value));
            changed.map(|(key, value)| key.len() + value.len()).sum()
        };
        let bytes = only_in(&before, &self.records) + only_in(&self.records, &before);
        assert!(bytes <= STEP_MAX_BYTES, "one command changed {bytes} bytes");
        invariants::assert_hold(&self.records, "between steps");
        outcome
    }

    /// Gives how many commands the jobs that are due took.
    fn collect_in_steps(&mut self) -> usize {
        let mut steps = 0;
        while jobs::any_due(self.state().cluster()).unwrap() {
            self.in_one_step(|world| world.act::<()>(Action::Collect)).unwrap();
            steps += 1;
        }
        steps
    }

    fn each_member(&mut self, action: &MemberAction, cursor: Cursor) -> (u64, Cursor) {
        let action = action.clone();
        let step = change::EachMember { locker: "l".into(), list: "c".into(), action, cursor };
        self.change(step.into()).unwrap()
    }

    /// Gives how many members it acted on.
    fn each_member_in_steps(&mut self, action: &MemberAction) -> u64 {
        let mut total = 0;
        let mut cursor = None;
        loop {
            let (count, next) = self.in_one_step(|world| world.each_member(action, cursor));
            total += count;
            if next.is_none() {
                return total;
            }
            cursor = next;
        }
    }

    /// How many members each page of a query has.
    fn pages_with(&self, attribute: &str) -> Vec<usize> {
        let filter = Some(Filter::All(vec![Criterion::has(attribute)]));
        let query = listing::Members { locker: "l".into(), list: "c".into(), filter };
        let mut pages = Vec::new();
        let mut cursor = None;
        while pages.is_empty() || cursor.is_some() {
            let state = self.state();
            let page = lists::members(state.lockers(), &Caller::Admin, query.clone(), cursor, 1000);
            let page = page.unwrap();
            pages.push(page.items.len());
            cursor = page.next;
        }
        pages
    }
}

fn set_seen() -> MemberAction {
    MemberAction::Edit(AttributeEdit {
        remove: Vec::new(),
        set: Attributes::new().with("seen", ""),
    })
}

#[test]
fn each_action_on_large_members_reaches_all_in_bounded_steps() {
    for (action, seen, objects) in [
        (set_seen(), MEMBERS, MEMBERS),
        (MemberAction::Remove, 0, MEMBERS),
        (MemberAction::Delete, 0, 0),
    ] {
        let mut world = World::with_fat_list(FormatVersion::NEWEST);
        assert_eq!(world.each_member_in_steps(&action), MEMBERS);
        assert_eq!(world.pages_with("seen").iter().sum::<usize>() as u64, seen);
        assert_eq!(world.locker("l").usage.objects, objects);
        world.assert_no_leak();
    }
}

#[test]
fn steps_are_bounded_in_bytes_once_version_2_is_active() {
    let mut world = World::with_fat_list(FormatVersion::FIRST);
    assert_eq!(world.each_member(&set_seen(), None), (MEMBERS, None));
    world.act::<()>(Action::Activate(FormatVersion::NEWEST)).unwrap();
    assert_eq!(world.each_member(&set_seen(), None).0, 3);
}

#[test]
fn a_query_reads_a_bounded_page_whatever_it_finds_and_in_any_version() {
    let world = World::with_fat_list(FormatVersion::FIRST);
    let each = PAGE_BYTES.div_ceil(FAT_BYTES);
    assert_eq!(world.pages_with("fat"), [each, each, each, each, MEMBERS as usize - 4 * each]);
    assert_eq!(world.pages_with("absent"), [0; 5]);
}

#[test]
fn a_page_of_entries_with_long_keys_ends_early_and_goes_on() {
    let mut world = World::new();
    world.create_collection(CollectionKind::Map);
    for number in 0..300 {
        let name = format!("{number:0NAME_MAX_BYTES$}");
        let list = CollectionName { name: name.clone(), ..named(CollectionKind::List) };
        let create = change::GetOrCreateCollection { name: list };
        world.change::<(CollectionInfo, bool)>(create.into()).unwrap();
        let list = Some(name.clone());
        let set = change::MapSet { locker: "l".into(), map: "c".into(), key: name, list };
        world.change::<Option<String>>(set.into()).unwrap();
    }
    let mut keys = Vec::new();
    let mut cursor = None;
    while keys.is_empty() || cursor.is_some() {
        let request = listing::Entries { locker: "l".into(), map: "c".into() };
        let page = maps::entries(world.state().lockers(), &Caller::Admin, request, cursor, 1000);
        let page = page.unwrap();
        assert!(page.items.len() <= PAGE_BYTES / (2 * NAME_MAX_BYTES));
        keys.extend(page.items.iter().map(|entry| entry.key.parse::<u32>().unwrap()));
        cursor = page.next;
    }
    assert!(keys.into_iter().eq(0..300));
}

#[test]
fn a_destroyed_list_lets_go_of_large_members_in_bounded_steps() {
    let mut world = World::with_fat_list(FormatVersion::NEWEST);
    let destroy = change::DestroyCollection { name: named(CollectionKind::List) };
    world.change::<()>(destroy.into()).unwrap();
    assert!(world.collect_in_steps() > 1);
    world.assert_no_leak();
}

#[test]
fn a_deleted_lockers_large_objects_and_uploads_go_in_bounded_steps() {
    let mut world = World::with_fat_list(FormatVersion::NEWEST);
    for _ in 0..40 {
        let labels =
            Labels { headers: vec![("x".into(), "y".repeat(10_000))], ..Labels::default() };
        let begin = change::BeginUpload { subject: subject("a"), labels, checksum: None };
        world.change_with::<u64>(begin.into(), Some(LeaderInput::UploadLife(1 << 30))).unwrap();
    }
    world.change::<()>(change::DeleteLocker { name: "l".into(), force: true }.into()).unwrap();
    assert!(world.collect_in_steps() > 1);
    world.act::<()>(Action::CloseSession(Principal::Admin, world.ticket.session)).unwrap();
    world.pass(20 * READ_MS);
    assert!(world.disk.is_empty());
    world.assert_no_record_is_left();
}

#[test]
fn a_completion_of_many_parts_goes_in_bounded_steps() {
    let mut world = World::new();
    let upload = world.begin("a");
    let parts: Vec<_> = (1..=500).map(|number| world.part(upload, number, b"x").unwrap()).collect();
    let mut steps = 1;
    while world.in_one_step(|world| world.complete(upload, &parts)).unwrap().is_none() {
        steps += 1;
    }
    assert!(steps > 1);
    assert_eq!(world.get("a").unwrap(), [b'x'; 500]);
}

#[test]
fn a_longer_list_of_parts_makes_the_steps_larger_and_not_more() {
    let steps_for = |count: u32| {
        let mut world = World::new();
        let upload = world.begin("a");
        let parts: Vec<_> =
            (1..=count).map(|number| world.part(upload, number, b"x").unwrap()).collect();
        let mut steps = 1;
        while world.complete(upload, &parts).unwrap().is_none() {
            steps += 1;
        }
        steps
    };
    assert!(steps_for(1500) <= steps_for(500) + 1);
}

#[test]
fn a_write_replaces_no_more_than_a_bounded_number_of_extents() {
    let mut world = World::new();
    for _ in 0..SPLICE_MAX_EXTENTS / COMMIT_MAX_PIECES {
        let pieces = (0..COMMIT_MAX_PIECES).flat_map(|_| world.store(b"x")).collect();
        let append = change::Splice { subject: subject("a"), offset: None, pieces };
        world.change::<(u64, ObjectInfo)>(append.into()).unwrap();
        world.open_lease();
    }
    world.splice("a", None, b"x").unwrap();
    let refusal = world.splice("a", Some(0), &[1; SPLICE_MAX_EXTENTS + 1]).unwrap_err();
    assert!(refusal.to_string().contains("write it in shorter parts"), "{refusal}");
    world.splice("a", Some(0), &[1; SPLICE_MAX_EXTENTS]).unwrap();
    assert!(world.get("a").unwrap() == [&[1; SPLICE_MAX_EXTENTS][..], b"x"].concat());
}
