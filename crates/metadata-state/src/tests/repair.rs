//! What keeps the data from being called safe.

use super::*;
use crate::cluster::{damage, repair_notes, scrubs};
use crate::keyspace::GLOBALS;
use crate::repair::walk;

#[test]
fn damage_that_cannot_be_noted_is_owed_a_whole_scrub() {
    let mut world = World::new();
    let damaged = (0..=damage::MARKS_MAX).map(PieceId).collect();
    world.act::<()>(Action::Disks(vec![DiskUpdate { damaged, ..update(DISK.0, "n") }])).unwrap();
    for (unchecked_copies, owed) in [(1, true), (0, false)] {
        world.act::<u64>(Action::StartPeriodicScrub).unwrap();
        let mut scrub = scrubs::latest(world.state().cluster()).unwrap();
        (scrub.report.running, scrub.report.unchecked_copies) = (false, unchecked_copies);
        world.act::<()>(Action::Scrubbed(scrub.into())).unwrap();
        assert_eq!(world.state().globals().wanted_scrub.is_some(), owed);
    }
}

impl World {
    /// Plays a leader that takes every note. Gives the pieces that they lead to, by object.
    pub(super) fn take_repair_notes(&mut self) -> Vec<(String, u64)> {
        let mut pieces = Vec::new();
        while self.state().globals().has_repair_notes() {
            let notes = repair_notes::oldest(self.state().cluster()).unwrap();
            let last = notes.last().unwrap().0;
            for (_, mut note) in notes {
                while !note.range.is_empty() {
                    let page = walk::next_noted(self.state().lockers(), &mut note).unwrap();
                    pieces.extend(page.into_iter().map(|owned| (owned.name, owned.offset)));
                }
            }
            self.act::<()>(Action::ForgetRepairNotes(last)).unwrap();
        }
        pieces
    }

    /// Opens a lease that is up to date, for these replicas on these disks.
    fn open_current_lease(&mut self, replicas: u8, disks: &[u64]) {
        let plan = Plan {
            placement_epoch: self.state().globals().placement_epoch,
            replicas,
            stripe_bytes: 64,
            placements: vec![disks.iter().copied().map(DiskId).collect(); PLACEMENTS],
            coding: None,
        };
        let input = Some(LeaderInput::Placement(self.locker("l").id, plan));
        let open = change::OpenLease { locker: "l".into(), object: None };
        self.lease = self.change_with(open.into(), input).unwrap();
        self.taken = 0;
    }

    /// Stores pieces with receipts from just these disks.
    fn store_on(&mut self, disks: &[u64], bytes: &[u8]) -> Vec<Written> {
        let receipt = |disk: &u64| Receipt { disk: DiskId(*disk), mac: vec![] };
        let mut pieces = self.store(bytes);
        for piece in &mut pieces {
            piece.receipts = disks.iter().map(receipt).collect();
        }
        pieces
    }

    fn join_in_zone(&mut self, disk: u64, zone: &str) {
        let mut update = update(disk, &disk.to_string());
        update.entry.zone = Some(zone.into());
        self.act::<()>(Action::Disks(vec![update])).unwrap();
    }

    fn repair_generation(&self) -> u64 {
        self.state().globals().repair_generation
    }

    /// Runs a scrub that reads every copy, and names this many objects as lost.
    fn scrub_finding(&mut self, unreadable_objects: u64) {
        self.act::<u64>(Action::StartPeriodicScrub).unwrap();
        let mut scrub = scrubs::latest(self.state().cluster()).unwrap();
        scrub.report.running = false;
        scrub.report.unreadable_objects = unreadable_objects;
        self.act::<()>(Action::Scrubbed(scrub.into())).unwrap();
    }

    fn owes_a_scrub(&self) -> bool {
        self.state().globals().wanted_scrub.is_some()
    }
}

#[test]
fn from_version_2_a_short_write_is_noted_and_asks_for_no_survey() {
    for (version, rises, noted) in
        [(FormatVersion::FIRST, 1, vec![]), (FormatVersion(2), 0, vec![("a".to_owned(), 640)])]
    {
        let mut world = World::founded_at(version);
        world.open_current_lease(3, &[1, 2, 3]);
        let before = world.repair_generation();
        let whole = world.store_on(&[1, 2, 3], &[1; 640]);
        world.commit("a", None, whole).unwrap();
        let pieces = world.store_on(&[1, 2], b"short");
        let append = change::Splice { subject: subject("a"), offset: None, pieces };
        world.change::<(u64, ObjectInfo)>(append.into()).unwrap();
        assert_eq!(world.repair_generation() - before, rises);
        assert_eq!(world.take_repair_notes(), noted);
    }
}

#[test]
fn a_short_piece_is_noted_in_the_object_that_its_draft_or_its_part_becomes() {
    let mut world = World::new();
    world.open_current_lease(3, &[1, 2, 3]);
    let pieces = world.store_on(&[1, 2], &[1; 64 * 300]);
    let stage = change::Stage { subject: subject("staged"), draft: None, pieces };
    let draft = world.change(stage.into()).unwrap();
    world.commit("staged", Some(draft), Vec::new()).unwrap();
    assert_eq!(world.take_repair_notes().len(), 300);

    let upload = world.begin("a");
    let part = change::PutPart {
        subject: subject("a"),
        upload,
        number: 1,
        draft: None,
        pieces: world.store_on(&[1, 2], b"short"),
        digest: super::multipart::DIGEST,
    };
    let part: ObjectInfo = world.change(part.into()).unwrap();
    world.complete(upload, &[(1, part.version)]).unwrap().unwrap();
    assert_eq!(world.take_repair_notes(), [("a".to_owned(), 0)]);
}

#[test]
fn a_write_that_finds_the_queue_of_notes_full_asks_for_a_survey() {
    let mut world = World::new();
    world.open_current_lease(3, &[1, 2, 3]);
    let mut globals = world.state().globals().clone();
    globals.repair_notes = Some(0..repair_notes::NOTES_MAX);
    world.records.insert(vec![GLOBALS.tag], encode(&globals).into());
    let pieces = world.store_on(&[1, 2], b"short");
    world.commit("a", None, pieces).unwrap();
    assert_eq!(world.repair_generation(), globals.repair_generation + 1);
    assert_eq!(world.state().globals().repair_notes, globals.repair_notes);
}

#[test]
fn a_write_is_noted_if_it_is_in_fewer_zones_than_the_cluster_has() {
    let mut world = World::new();
    world.join_in_zone(1, "x");
    world.join_in_zone(2, "x");
    let count_noted = |world: &mut World, disks: &[u64]| {
        world.open_current_lease(2, disks);
        let pieces = world.store_on(disks, b"whole");
        world.commit("a", None, pieces).unwrap();
        world.take_repair_notes().len()
    };
    assert_eq!(count_noted(&mut world, &[1, 2]), 0);
    world.join_in_zone(3, "y");
    assert_eq!(count_noted(&mut world, &[1, 2]), 1);
    assert_eq!(count_noted(&mut world, &[1, 3]), 0);
}

#[test]
fn after_a_restore_a_disk_that_joins_is_searched_for_what_is_lost() {
    let mut world = World::new();
    world.scrub_finding(1);
    world.join_in_zone(1, "x");
    assert!(!world.owes_a_scrub(), "without a restore, the records know every piece's disks");

    world.replace_with_backup(world.records.clone());
    world.act::<u64>(Action::StartPeriodicScrub).unwrap();
    world.join_in_zone(2, "x");
    world.scrub_finding(0);
    assert!(world.owes_a_scrub(), "the disk joined during the scrub");

    world.scrub_finding(1);
    assert!(!world.owes_a_scrub());
    world.join_in_zone(3, "x");
    assert!(world.owes_a_scrub(), "the disk joined after a scrub that named an object");

    world.scrub_finding(0);
    world.join_in_zone(4, "x");
    assert!(!world.owes_a_scrub(), "nothing is lost");
}
