//! The checker of invariants can fail: for each one, a state is corrupted so as to break it.

use berth_protocol::metadata::change::LockEdit;
use berth_types::id::{ClusterTime, CollectionId, DataKeyId};
use berth_types::lock::RetentionMode;

use super::reservations::measure;
use super::tables::group;
use super::*;
use crate::invariants::INVARIANTS;
use crate::keyspace::{
    AUDIT_STREAMS, BOOKINGS, BORROWERS, COLLECTION_NAMES, CONTENTS, DAMAGED_COPIES, DUPLICATES,
    EXTENTS, EXTRA_REFERENCES, FILLS, FREE_ORDERS, GLOBALS, JOBS, KEPT, Key, LENDERS,
    LIFECYCLE_PASSES, LOCKERS, NULL_VERSIONS, OBJECTS, OLD_VERSIONS, OVERWRITES, OfLockers,
    POLICY_DOCUMENTS, Records, SESSIONS, SHARED_MAPS, SHARED_PIECES, SHARES, SNAPSHOT_NAMES,
    SNAPSHOTS, SWEEPS, UPLOADS,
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
    add_history(&mut world);
    world
}

/// Adds the locker `past`, which has a history, and the locker `clone`, which is yet to be filled.
fn add_history(world: &mut World) {
    world.create_locker("past", LockerOptions::new());
    world.put_in("past", "gone", b"null").unwrap();
    world.update_locker("past", LockerOptions::new().object_lock()).unwrap();
    world.put_long("past", "long").unwrap();
    world.take_snapshot("past", "s").unwrap();
    world.set_attribute("past", "long", 1).unwrap();
    world.delete_in("past", "gone").unwrap();
    world.set_lock("past", "long", None, LockEdit::LegalHold(true)).unwrap();
    world.retain("past", "long", RetentionMode::Governance, 1000).unwrap();
    // This one has to wait for a duplicate.
    world.splice_in("past", "long", Some(0), b"x").unwrap_err();
    world.create_locker("borrower", LockerOptions::new());
    world.copy(("past@s", "gone"), ("borrower", "copy")).unwrap();
    world.clone_locker("past@s", "clone", LockerOptions::new()).unwrap();
    world.splice("long", Some(0), b"x").unwrap();
}

impl Victim<'_> {
    fn edit<O, T: Encodable + Decodable>(&mut self, key: Key<O, T>, edit: impl FnOnce(&mut T)) {
        let mut record = self.records.referred(&key).unwrap();
        edit(&mut record);
        self.records.put(key, &record);
    }

    fn edit_first<O, T: Encodable + Decodable>(
        &mut self,
        prefix: Key<O, T>,
        edit: impl FnOnce(&mut T),
    ) {
        let (first, _) = self.records.scan(&prefix, &[], 1).unwrap().remove(0);
        self.edit(prefix.bytes(first.0), edit);
    }

    fn delete_first<O, T: Decodable>(&mut self, prefix: Key<O, T>) {
        assert_eq!(self.records.take(&prefix, 1).unwrap().len(), 1);
    }

    fn edit_history(&mut self, edit: impl FnOnce(&mut History)) {
        self.edit(LOCKERS.key("past"), |locker| edit(&mut locker.usage.history));
    }

    /// Edits the old version of `gone` that is no marker.
    fn edit_old_object(&mut self, edit: impl FnOnce(&mut Object)) {
        let (key, _) = self.records.scan(&OLD_VERSIONS.all(), &[], 2).unwrap().remove(1);
        self.edit(OLD_VERSIONS.all().bytes(key.0), |old| edit(old.object.as_mut().unwrap()));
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
        let first = victim.world.state().globals().last_piece_block + LEASE_PIECES;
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
    ("no_copy_in_use_is_to_be_freed", |victim| {
        let (key, _) = victim.records.scan(&SHARED_PIECES.all(), &[], 1).unwrap().remove(0);
        let garbage = Garbage::new(key.number()..key.number() + 1, vec![DISK]);
        victim.records.put(JOBS.key(ClusterTime(0)).number(STRAY), &Job::Free(vec![garbage]));
    }),
    ("overwrites_have_their_jobs", |victim| {
        let (_, overwrite) = victim.records.take(&OVERWRITES.all(), 1).unwrap().remove(0);
        victim.records.put(OVERWRITES.key(ExtentMapId(STRAY)).number(1), &overwrite);
    }),
    ("shared_pieces_count_their_references", |victim| {
        victim.edit_first(SHARED_PIECES.all(), |shared| shared.references -= 1);
    }),
    ("shared_pieces_count_their_references", |victim| {
        victim.edit_first(SHARED_PIECES.all(), |shared| shared.references += 1);
    }),
    ("repair_meets_every_live_piece", |victim| victim.delete_first(SHARED_PIECES.all())),
    ("shared_maps_count_their_references", |victim| {
        victim.edit_first(SHARED_MAPS.all(), |shared| shared.references -= 1);
    }),
    ("only_current_objects_hold_anything_private", |victim| {
        let private = victim.object("split").extent_map;
        victim.edit_old_object(|object| object.extent_map = private);
    }),
    ("holders_are_homes_or_borrowers", |victim| victim.delete_first(BORROWERS.all())),
    ("holders_are_homes_or_borrowers", |victim| {
        victim.delete_first(BORROWERS.all());
        victim.delete_first(LENDERS.all());
    }),
    ("locker_records_have_a_locker", |victim| {
        victim.records.put(NULL_VERSIONS.key(LockerId(STRAY)).bytes("a"), &1);
    }),
    ("lockers_count_their_old_versions", |victim| {
        victim.edit_history(|history| history.old_version_bytes += 1);
    }),
    // The first old version is the marker.
    ("versions_are_in_order", |victim| victim.delete_first(OLD_VERSIONS.all())),
    ("versions_are_in_order", |victim| victim.delete_first(NULL_VERSIONS.all())),
    ("lockers_count_their_locks", |victim| victim.edit_history(|history| history.legal_holds = 0)),
    ("lockers_count_their_locks", |victim| {
        victim.edit_history(|history| history.retained_until.unix_ms -= 1);
    }),
    ("snapshots_are_named_and_counted", |victim| victim.delete_first(SNAPSHOT_NAMES.all())),
    ("snapshots_are_named_and_counted", |victim| {
        victim.edit_first(SNAPSHOTS.all(), |snapshot| snapshot.readers = 0);
    }),
    ("snapshots_are_named_and_counted", |victim| {
        victim.edit_history(|history| history.last_snapshot = None);
    }),
    // The bytes of the deleted object count nowhere, though all the sums agree.
    ("kept_bytes_count_against_the_quota", |victim| {
        victim
            .edit_first(KEPT.all(), |kept| kept.common_bytes = std::mem::take(&mut kept.own_bytes));
        victim.edit_history(|history| history.snapshot_bytes = 0);
    }),
    ("kept_bytes_count_against_the_quota", |victim| {
        victim.edit_history(|history| history.snapshot_bytes += 1);
    }),
    ("kept_records_serve_a_snapshot", |victim| victim.delete_first(SNAPSHOTS.all())),
    ("unfinished_work_has_its_job", |victim| {
        victim.records.put(SWEEPS.key(victim.locker()), &Sweep::default());
    }),
    ("unfinished_work_has_its_job", |victim| victim.delete_first(FILLS.all())),
    ("unfinished_work_has_its_job", |victim| {
        victim.edit_first(DUPLICATES.all(), |duplicate| duplicate.job = None);
    }),
    ("lockers_count_their_rules", |victim| {
        victim.records.put(LIFECYCLE_PASSES.key(victim.locker()), &LifecyclePass::beginning_at(0));
    }),
    ("marks_follow_transitions", |victim| {
        victim.edit_first(SHARED_PIECES.all(), |shared| shared.piece.tier = Some(Tier::Hdd));
    }),
    ("policies_have_their_lockers", |victim| {
        victim.records.put(POLICY_DOCUMENTS.key(victim.locker()), &"{}".to_owned());
    }),
    ("encrypted_pieces_have_their_key", |victim| {
        victim.edit(LOCKERS.key("l"), |locker| locker.data_key = Some(DataKeyId(STRAY)));
    }),
    ("audit_history_sums_its_chunks", |victim| victim.records.put(AUDIT_STREAMS.key(STRAY), &1)),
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
