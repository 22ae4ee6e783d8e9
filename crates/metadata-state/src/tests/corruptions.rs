//! The checker of invariants can fail: for each one, a state is corrupted so as to break it.

use berth_types::id::{ClusterTime, CollectionId, LockerId};

use super::reservations::measure;
use super::tables::group;
use super::*;
use crate::invariants::INVARIANTS;
use crate::keyspace::{
    BOOKINGS, COLLECTION_NAMES, CONTENTS, DAMAGED_COPIES, EXTENTS, EXTRA_REFERENCES, FREE_ORDERS,
    GLOBALS, JOBS, Key, LOCKERS, OBJECTS, OfLockers, Records, SESSIONS, SHARES, UPLOADS,
};

/// An id that nothing has.
const STRAY: u64 = 999_999;

/// A sound state with one of most things, which a test then damages.
struct Victim<'a> {
    world: &'a World,
    records: Records<'a>,
}

fn sound_world() -> World {
    let mut world = World::new();
    world.put("split", &[1; 64]).unwrap();
    world.splice("split", Some(10), b"x").unwrap();
    world.put("long", &[2; 640]).unwrap();
    world.put_table(&[Some(group(3, 8)), Some(group(3, 8))]).unwrap();
    let upload = world.begin("a");
    world.part(upload, 1, b"part").unwrap();
    let name = CollectionName { locker: "l".into(), kind: CollectionKind::List, name: "c".into() };
    world.change::<(CollectionInfo, bool)>(change::GetOrCreateCollection { name }.into()).unwrap();
    let insert =
        change::ListInsert { locker: "l".into(), list: "c".into(), objects: vec!["long".into()] };
    world.change::<u64>(insert.into()).unwrap();
    for id in 0..4 {
        let mut disk = DiskUpdate { measure: measure(100), ..update(id, &id.to_string()) };
        disk.entry.zone = Some(id.min(2).to_string());
        world.report(disk);
    }
    world.reserve("reserved", 10).unwrap();
    world
}

impl Victim<'_> {
    fn edit<O, T: Encodable + Decodable>(&mut self, key: Key<O, T>, edit: impl FnOnce(&mut T)) {
        let mut record = self.records.referred(&key).unwrap();
        edit(&mut record);
        self.records.put(key, &record);
    }

    fn locker(&self) -> LockerId {
        self.world.locker("l").id
    }

    fn object_key(&self, name: &str) -> Key<OfLockers, Object> {
        OBJECTS.key(self.locker()).bytes(name)
    }

    fn object(&self, name: &str) -> Object {
        self.records.referred(&self.object_key(name)).unwrap()
    }

    fn edit_object(&mut self, name: &str, edit: impl FnOnce(&mut Object)) {
        self.edit(self.object_key(name), edit);
    }

    /// The three extents of the object `split`. The first and the last share a piece.
    fn edit_split_extents(&mut self, edit: impl FnOnce(&mut Vec<Extent>)) {
        self.edit_object("split", |object| edit(object.extent_map.inline.as_mut().unwrap()));
    }

    fn split_piece(&self) -> PieceId {
        self.object("split").extent_map.inline.unwrap()[0].piece.id
    }

    fn list(&self) -> CollectionId {
        self.object("long").lists[0].0
    }
}

/// The invariant that a corruption breaks, and the corruption.
type Corruption = (&'static str, fn(&mut Victim));

const CORRUPTIONS: &[Corruption] = &[
    ("cluster_counts_its_lockers_and_keys", |victim| {
        victim.edit(GLOBALS.key(), |globals| globals.lockers += 1);
    }),
    ("marks_and_notes_are_counted", |victim| {
        victim.records.put(DAMAGED_COPIES.key(DISK).number(STRAY), &());
    }),
    ("sessions_are_counted", |victim| {
        victim.edit(SESSIONS.key(victim.world.ticket.session), |session| session.open_count += 1);
    }),
    ("lockers_count_their_contents", |victim| {
        victim.edit(LOCKERS.key("l"), |locker| locker.usage.lists = 0);
    }),
    ("lockers_sum_their_bytes", |victim| {
        victim.edit(LOCKERS.key("l"), |locker| locker.usage.used_bytes -= b"part".len() as u64);
    }),
    ("collections_count_their_contents", |victim| {
        let key = CONTENTS.key(victim.list()).number(1);
        victim.records.delete(key);
    }),
    ("counters_are_ahead_of_all_ids", |victim| {
        victim.edit(LOCKERS.key("l"), |locker| locker.usage.last_version = 1);
    }),
    ("extent_maps_sum_their_bytes", |victim| {
        let key = EXTENTS.key(victim.object("long").extent_map.id).number(128);
        victim.records.delete(key);
    }),
    ("extents_are_in_order", |victim| victim.edit_split_extents(|extents| extents[0].len += 1)),
    ("extents_end_within_their_object", |victim| {
        victim.edit_object("long", |object| object.size -= 1);
    }),
    ("row_indexes_sum_their_row_groups", |victim| {
        victim.edit_object("t", |table| table.extent_map.row_index.as_mut().unwrap()[0].bytes += 1);
    }),
    ("lockers_sum_their_overhead", |victim| {
        victim.edit(LOCKERS.key("l"), |locker| locker.usage.overhead = Some(Overhead::default()));
    }),
    ("extent_maps_sum_their_records_and_pieces", |victim| {
        victim.edit_object("long", |long| long.extent_map.totals.as_mut().unwrap().piece_bytes = 0);
    }),
    ("extent_records_have_an_owner", |victim| {
        let key = victim.object_key("long");
        victim.records.delete(key);
    }),
    ("objects_and_parts_have_an_owner", |victim| {
        victim.records.take(&UPLOADS.all(), 1).unwrap();
    }),
    ("locker_records_have_a_locker", |victim| victim.records.delete(LOCKERS.key("l"))),
    ("session_records_have_a_session", |victim| {
        victim.records.take(&SESSIONS.all(), 1).unwrap();
    }),
    ("contents_have_a_collection", |victim| {
        victim.records.put(CONTENTS.key(CollectionId(STRAY)).number(1), &"long".to_owned());
    }),
    ("contents_have_a_collection", |victim| {
        victim.records.take(&COLLECTION_NAMES.all(), 1).unwrap();
    }),
    ("memberships_are_recorded_on_both_sides", |victim| {
        victim.edit_object("long", |object| object.lists.clear());
    }),
    // A repair has changed only one of a piece's extents.
    ("extents_of_a_piece_agree", |victim| {
        victim.edit_split_extents(|extents| extents[0].piece.disks.push(DiskId(0)));
    }),
    ("split_pieces_count_their_extents", |victim| {
        let key = EXTRA_REFERENCES.key(victim.split_piece());
        victim.records.delete(key);
    }),
    // The walk looks extents up by their ends, and so passes over one that is stored under 0.
    ("repair_meets_every_live_piece", |victim| {
        let map = victim.object("long").extent_map.id;
        let (_, first) = victim.records.take(&EXTENTS.key(map), 1).unwrap().remove(0);
        victim.records.put(EXTENTS.key(map).number(0), &first);
    }),
    // The search reads every record that holds pieces, so it can miss only one that is malformed:
    // here, a job whose range of pieces is empty.
    ("orphan_search_meets_every_piece", |victim| {
        let first = victim.world.lease.0 + LEASE_PIECES;
        victim.edit(GLOBALS.key(), |globals| globals.last_piece_block = first + LEASE_PIECES);
        let garbage = Garbage::new(first + 1..first + 1, vec![DISK]);
        victim.records.put(JOBS.key(ClusterTime(0)).number(STRAY), &Job::Free(vec![garbage]));
    }),
    ("no_copy_in_use_is_to_be_freed", |victim| {
        let PieceId(id) = victim.split_piece();
        let garbage = Garbage::new(id..id + 1, vec![DISK]);
        victim.records.put(JOBS.key(ClusterTime(0)).number(STRAY), &Job::Free(vec![garbage]));
    }),
    ("no_copy_in_use_is_to_be_freed", |victim| {
        let PieceId(id) = victim.split_piece();
        let order = StoredFreeOrder { due: ClusterTime(0), pieces: vec![0..1, id - 1..id + 1] };
        victim.records.put(FREE_ORDERS.key(DISK).number(STRAY), &order);
    }),
    ("bookings_match_reservations", |victim| victim.records.delete(SHARES.key(DiskId(0)))),
    ("disks_are_not_overbooked", |victim| {
        victim.edit(SHARES.key(DiskId(0)), |owners| owners[0].1 = 1_000_000);
    }),
    // Two of the three copies are booked in one zone, though on two nodes.
    ("bookings_are_spread_like_copies", |victim| {
        let locker = victim.world.locker("reserved");
        let rates = [1, 2, 3].map(|disk| (DiskId(disk), locker.reserved_bytes_per_s));
        victim.edit(BOOKINGS.key(locker.id), |booking| booking.rates = rates.into());
    }),
];

#[test]
fn each_corruption_is_reported_under_the_invariant_that_it_breaks() {
    let world = sound_world();
    invariants::assert_hold(&world.records, "before any corruption");
    let mut unnoticed = Vec::new();
    for (invariant, corrupt) in CORRUPTIONS {
        let mut victim = Victim { world: &world, records: Records::new(&world.records) };
        corrupt(&mut victim);
        let mut corrupted = world.records.clone();
        for (key, value) in victim.records.finish().unwrap() {
            match value {
                Some(value) => corrupted.insert(key, value.into()),
                None => corrupted.remove(&key),
            };
        }
        let broken = invariants::broken(&corrupted).unwrap();
        if !broken.iter().any(|(name, _)| name == invariant) {
            unnoticed.push((invariant, broken));
        }
    }
    assert!(unnoticed.is_empty(), "{unnoticed:#?}");
}

#[test]
fn each_invariant_has_a_corruption() {
    let covered: BTreeSet<_> = CORRUPTIONS.iter().map(|(invariant, _)| *invariant).collect();
    let all: BTreeSet<_> = INVARIANTS.iter().map(|invariant| invariant.name).collect();
    assert_eq!(covered, all);
}
