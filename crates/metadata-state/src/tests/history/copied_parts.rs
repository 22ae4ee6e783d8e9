//! Parts of an upload that share the pieces of a range of another object.

use std::ops::Range;

use berth_protocol::metadata::change::PartCopy;
use berth_types::s3::{Labels, PART_MAX_BYTES};

use super::*;
use crate::locker::objects;
use crate::tests::multipart::{DIGEST, LIFE_MS};

/// An upload to one name, and the parts that it has so far.
pub struct Upload {
    pub subject: Subject,
    pub id: u64,
    pub parts: Vec<(u32, u64)>,
}

impl Upload {
    pub fn begin(world: &mut World, locker: &str, name: &str) -> Self {
        let subject = subject_in(locker, name);
        let labels = Labels::default();
        let begin = change::BeginUpload { subject: subject.clone(), labels, checksum: None };
        let id = world.change_with(begin.into(), Some(LeaderInput::UploadLife(LIFE_MS))).unwrap();
        Self { subject, id, parts: Vec::new() }
    }

    fn next_number(&self) -> u32 {
        self.parts.len() as u32 + 1
    }

    pub fn put(&mut self, world: &mut World, bytes: &[u8]) {
        let part = change::PutPart {
            subject: self.subject.clone(),
            upload: self.id,
            number: self.next_number(),
            draft: None,
            pieces: world.store_for(&self.subject.locker, bytes, 8),
            digest: DIGEST,
        };
        self.parts.push((part.number, world.change::<ObjectInfo>(part.into()).unwrap().version));
    }

    /// The first step of copying the next part, from a name in a view.
    pub fn to_copy(
        &self,
        world: &mut World,
        from: (&str, &str),
        range: Range<u64>,
    ) -> change::CopyPart {
        let condition = Condition::Version(world.open_in(from.0, from.1).unwrap().0.version);
        change::CopyPart {
            source: Subject { condition, ..subject_in(from.0, from.1) },
            range,
            subject: self.subject.clone(),
            upload: self.id,
            number: self.next_number(),
            digest: DIGEST,
            resumes: None,
        }
    }

    /// Takes a step of `copy`, and says whether that was the last.
    pub fn step(&mut self, world: &mut World, copy: &mut change::CopyPart) -> Result<bool> {
        let outcome = world.change(copy.clone().into())?;
        invariants::assert_hold(&world.records, "after a step of a part's copy");
        match &outcome {
            PartCopy::Unlike => panic!("the pieces were not shared"),
            PartCopy::Unfinished(map) => copy.resumes = Some(*map),
            PartCopy::Done(part) => self.parts.push((copy.number, part.version)),
        }
        Ok(matches!(outcome, PartCopy::Done(_)))
    }

    pub fn copy(&mut self, world: &mut World, from: (&str, &str), range: Range<u64>) {
        let mut copy = self.to_copy(world, from, range);
        while !self.step(world, &mut copy).unwrap() {}
    }

    pub fn complete(self, world: &mut World) -> ObjectInfo {
        let Self { subject, id: upload, parts } = self;
        let complete = change::CompleteUpload { subject, upload, parts, digest: DIGEST };
        loop {
            let outcome = world.change(complete.clone().into()).unwrap();
            invariants::assert_hold(&world.records, "after a step of a completion");
            if let Some(info) = outcome {
                return info;
            }
        }
    }

    pub fn abort(self, world: &mut World) {
        let abort = change::AbortUpload { subject: self.subject, upload: self.id };
        world.change::<()>(abort.into()).unwrap();
    }
}

fn counting(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8 + 1).collect()
}

#[test]
fn ranges_that_cut_and_repeat_pieces_take_no_piece_and_outlive_their_source() {
    let mut world = World::new();
    world.create_locker("m", LockerOptions::new());
    let bytes = counting(640);
    world.put("a", &bytes).unwrap();
    let mut upload = Upload::begin(&mut world, "m", "b");
    let ranges = [70..600, 3..9, 0..0, 5..130];
    for range in ranges.clone() {
        upload.copy(&mut world, ("l", "a"), range);
    }
    upload.complete(&mut world);
    assert_eq!(world.disk.len(), 10);

    world.delete_locker("l").unwrap();
    world.pass(10 * READ_MS);
    let wanted = ranges.map(|range| &bytes[range.start as usize..range.end as usize]).concat();
    assert_eq!(world.get_in("m", "b").unwrap(), wanted);
    world.assert_no_leak();
}

#[test]
fn an_object_pays_only_once_for_a_piece_that_its_parts_have_cut() {
    let piece_bytes_after = |part_bytes: usize| {
        let mut world = World::new();
        world.put("a", &counting(640)).unwrap();
        let mut upload = Upload::begin(&mut world, "l", "b");
        for start in (0..640).step_by(part_bytes) {
            upload.copy(&mut world, ("l", "a"), start..start + part_bytes as u64);
        }
        upload.complete(&mut world);
        let copy = objects::existing(world.state().lockers(), &world.locker("l"), "b").unwrap();
        copy.extent_map.totals.unwrap().piece_bytes
    };
    assert_eq!(piece_bytes_after(40), piece_bytes_after(640));
}

#[test]
fn a_completion_in_steps_keeps_the_holes_of_its_parts() {
    let mut world = World::new();
    let mut bytes = counting(64 * 400);
    world.put("a", &bytes).unwrap();
    world.truncate_in("l", "a", 64 * 500).unwrap();
    bytes.resize(64 * 500, 0);
    let mut upload = Upload::begin(&mut world, "l", "b");
    upload.copy(&mut world, ("l", "a"), 64 * 450..64 * 460);
    let mut copy = upload.to_copy(&mut world, ("l", "a"), 1..64 * 500);
    // The checker would take long over so many steps.
    while let PartCopy::Unfinished(map) = world.change(copy.clone().into()).unwrap() {
        copy.resumes = Some(map);
    }
    upload.parts.push((2, world.locker("l").usage.last_version));
    upload.put(&mut world, b"end");

    assert_eq!(upload.complete(&mut world).used_bytes, 64 * 400 - 1 + 3);
    assert!(world.get("b").unwrap() == [&[0; 640], &bytes[1..], b"end"].concat());
    world.assert_no_leak();
}

#[test]
fn a_copy_in_steps_ends_if_its_source_changes_or_its_part_is_sent_again() {
    let mut world = World::new();
    world.put_long("l", "a").unwrap();
    let mut upload = Upload::begin(&mut world, "l", "b");
    let mut first = upload.to_copy(&mut world, ("l", "a"), 0..70);
    let mut second = first.clone();
    assert_eq!(upload.step(&mut world, &mut first), Ok(false));
    assert_eq!(upload.step(&mut world, &mut second), Ok(false));
    assert_eq!(refusal(upload.step(&mut world, &mut first)), ErrorKind::Changed);
    world.put("a", b"x").unwrap();
    assert_eq!(refusal(upload.step(&mut world, &mut second)), ErrorKind::VersionMismatch);

    upload.put(&mut world, b"bytes");
    assert_eq!(world.locker("l").usage.used_bytes, 1 + 5);
    upload.complete(&mut world);
    assert_eq!(world.get("b").unwrap(), b"bytes");
    world.assert_no_leak();
}

#[test]
fn a_copied_part_counts_against_the_quota_and_has_a_range_within_the_limits() {
    let mut world = World::new();
    world.put("a", &counting(100)).unwrap();
    world.truncate_in("l", "a", 2 * PART_MAX_BYTES).unwrap();
    world.update_locker("l", LockerOptions::new().quota_bytes(Some(150))).unwrap();
    let mut upload = Upload::begin(&mut world, "l", "b");
    let mut try_range = |range| {
        let mut copy = upload.to_copy(&mut world, ("l", "a"), range);
        upload.step(&mut world, &mut copy).map_err(|error| error.kind())
    };
    assert_eq!(try_range(0..51), Err(ErrorKind::QuotaExceeded));
    assert_eq!(try_range(100..101 + PART_MAX_BYTES), Err(ErrorKind::Invalid));
    assert_eq!(try_range(2 * PART_MAX_BYTES..2 * PART_MAX_BYTES + 1), Err(ErrorKind::Invalid));
    assert_eq!(try_range(50..50 + PART_MAX_BYTES), Ok(true));
}

#[test]
fn a_part_shares_nothing_with_a_locker_that_stores_differently() {
    let mut world = World::new();
    world.create_locker("m", LockerOptions::new().replicas(2));
    world.put("a", b"x").unwrap();
    let copy = Upload::begin(&mut world, "m", "b").to_copy(&mut world, ("l", "a"), 0..1);
    assert_eq!(world.change(copy.into()), Ok(PartCopy::Unlike));
}

#[test]
fn an_upload_from_a_backup_gives_up_its_references_and_frees_nothing() {
    let mut world = World::new();
    world.put("a", b"bytes").unwrap();
    let mut upload = Upload::begin(&mut world, "l", "b");
    upload.copy(&mut world, ("l", "a"), 1..3);
    world.delete_in("l", "a").unwrap();
    world.replace_with_backup(world.records.clone());
    world.open_session();
    world.pass(2 * READ_MS);
    upload.abort(&mut world);
    world.pass(10 * READ_MS);
    invariants::assert_hold(&world.records, "after the abort");
    assert_eq!((world.walk().len(), world.disk.len()), (0, 1));
}
