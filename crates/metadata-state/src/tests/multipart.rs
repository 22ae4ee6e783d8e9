//! Multipart uploads.

use berth_protocol::metadata::change;
use berth_types::s3::{Digest, Labels};

use super::*;
use crate::object::labels;
use crate::repair::orphans::References;
use crate::repair::walk;

pub(super) const LIFE_MS: u64 = 3 * READ_MS;
pub(super) const DIGEST: Digest = Digest { md5: [0; 16], checksums: Vec::new(), upload: None };

impl World {
    pub(super) fn begin(&mut self, name: &str) -> u64 {
        let begin = Change::BeginUpload(change::BeginUpload {
            subject: subject(name),
            labels: Labels::default(),
            checksum: None,
        });
        self.change_with(begin, Some(LeaderInput::UploadLife(LIFE_MS))).unwrap()
    }

    /// Of the object `a`. Gives its number and version.
    pub(super) fn part(&mut self, upload: u64, number: u32, bytes: &[u8]) -> Result<(u32, u64)> {
        let subject = subject("a");
        let pieces = self.store(bytes);
        let part = Change::PutPart(change::PutPart {
            subject,
            upload,
            number,
            draft: None,
            pieces,
            digest: DIGEST,
        });
        self.change(part).map(|info: ObjectInfo| (number, info.version))
    }

    pub(super) fn complete(
        &mut self,
        upload: u64,
        parts: &[(u32, u64)],
    ) -> Result<Option<ObjectInfo>> {
        self.change(Change::CompleteUpload(change::CompleteUpload {
            subject: subject("a"),
            upload,
            parts: parts.into(),
            digest: DIGEST,
        }))
    }

    fn used_bytes(&self) -> u64 {
        self.locker("l").info().used_bytes
    }

    /// An upload that takes several steps to complete.
    fn long_upload(&mut self) -> (u64, Vec<(u32, u64)>, Vec<u8>) {
        let upload = self.begin("a");
        let mut all = Vec::new();
        let parts = [(1, 100), (2, 64 * 2500), (7, 200), (9, 0)].map(|(number, len)| {
            let bytes: Vec<u8> = (0..len).map(|at| (at / 61 + number) as u8).collect();
            all.extend(&bytes);
            self.part(upload, number, &bytes).unwrap()
        });
        (upload, parts.into(), all)
    }
}

#[test]
fn a_completion_in_steps_shows_nothing_until_its_last_and_copies_no_piece() {
    let mut world = World::new();
    world.put("a", b"old").unwrap();
    let (upload, parts, all) = world.long_upload();
    world.part(upload, 8, b"left out").unwrap();
    let pieces = world.disk.len();
    assert_eq!(world.complete(upload, &parts), Ok(None));
    assert_eq!(world.get("a").unwrap(), b"old");
    assert_eq!(world.complete(upload, &parts[..2]).unwrap_err().kind(), ErrorKind::Changed);
    while world.complete(upload, &parts).unwrap().is_none() {
        assert_eq!(world.get("a").unwrap(), b"old");
    }
    world.pass(2 * LIFE_MS);
    assert!(world.get("a").unwrap() == all);
    assert_eq!((world.disk.len(), world.used_bytes()), (pieces - 2, all.len() as u64));
    let describe = query::Describe { locker: "l".into(), name: "a".into(), parts: (2, 1) };
    let spans = labels::describe(world.state().lockers(), &Caller::Admin, describe).unwrap().parts;
    assert_eq!((spans[0].offset, spans[0].size), (100 + 64 * 2500, 200));
    world.assert_no_leak();
}

#[test]
fn a_walk_meets_every_piece_whenever_the_completion_falls_in_it() {
    for before in 0..14 {
        let mut world = World::new();
        let (upload, parts, _) = world.long_upload();
        let mut walk = Walk::default();
        let mut references = References::default();
        let mut met = BTreeSet::new();
        world.change::<()>(Change::CloseLease(change::CloseLease { lease: world.lease })).unwrap();
        world.pass(500);
        let mut is_complete = false;
        for step in 0..100 {
            // The completion starts slowly, and then overtakes the walk.
            let steps = match step - before {
                0 => 1,
                2 => 5,
                4 => usize::MAX,
                _ => 0,
            };
            is_complete |= (0..steps).any(|_| world.complete(upload, &parts).unwrap().is_some());
            references.gather(&world.state()).unwrap();
            if !walk.ended {
                met.extend(
                    walk::next_page(world.state().lockers(), &mut walk)
                        .unwrap()
                        .iter()
                        .map(|owned| owned.piece.id),
                );
            }
        }
        assert!(is_complete);
        assert!(met.iter().eq(world.disk.keys()), "after {before} pages");
        assert!(met.iter().all(|piece| references.contains(piece.0)), "after {before} pages");
    }
}

#[test]
fn an_upload_that_ends_in_any_other_way_leaves_nothing() {
    for (half_done, end) in [false, true]
        .into_iter()
        .flat_map(|half| ["abort", "expire", "purge"].map(|end| (half, end)))
    {
        let mut world = World::new();
        let (upload, parts, _) = world.long_upload();
        if half_done {
            world.complete(upload, &parts).unwrap();
        }
        if end == "abort" {
            world
                .change::<()>(Change::AbortUpload(change::AbortUpload {
                    subject: subject("a"),
                    upload,
                }))
                .unwrap();
        }
        if end != "purge" {
            world.pass(if end == "abort" { 2 * READ_MS } else { LIFE_MS + 2 * READ_MS });
            assert_eq!((world.disk.len(), world.used_bytes()), (0, 0), "{end}");
            assert_eq!(world.complete(upload, &parts).unwrap_err().kind(), ErrorKind::NotFound);
        }
        world.assert_no_leak();
    }
}

#[test]
fn each_part_puts_off_the_expiry_and_a_replaced_one_cannot_be_completed() {
    let mut world = World::new();
    let upload = world.begin("a");
    let mut parts = Vec::new();
    for byte in 0..4 {
        world.pass(LIFE_MS - READ_MS);
        parts.push(world.part(upload, 1, &[byte]).unwrap());
    }
    assert_eq!(world.complete(upload, &parts[..1]).unwrap_err().kind(), ErrorKind::Changed);
    world.complete(upload, &parts[3..]).unwrap();
    assert_eq!((world.get("a").unwrap(), world.used_bytes()), (vec![3], 1));
    world.assert_no_leak();
}

#[test]
fn a_staged_part_needs_no_room_in_the_quota_beside_the_one_that_it_replaces() {
    let mut world = World::new();
    let options = LockerOptions::new().quota_bytes(Some(1000));
    world.change::<LockerInfo>(change::UpdateLocker { name: "l".into(), options }.into()).unwrap();
    let upload = world.begin("a");
    world.part(upload, 1, &[1; 900]).unwrap();
    let stage = |world: &mut World, number, draft, len| {
        let pieces = world.store(&vec![2; len]);
        let stage = change::StagePart { subject: subject("a"), upload, number, draft, pieces };
        world.change::<ExtentMapId>(stage.into()).map_err(|error| error.kind())
    };
    assert_eq!(stage(&mut world, 2, None, 101), Err(ErrorKind::QuotaExceeded));
    assert_eq!(stage(&mut world, 0, None, 1), Err(ErrorKind::Invalid));
    let draft = Some(stage(&mut world, 1, None, 900).unwrap());
    assert_eq!(stage(&mut world, 1, draft, 101), Err(ErrorKind::QuotaExceeded));

    let pieces = world.store(&[2; 100]);
    let put =
        change::PutPart { subject: subject("a"), upload, number: 1, draft, pieces, digest: DIGEST };
    let part: ObjectInfo = world.change(put.into()).unwrap();
    world.complete(upload, &[(1, part.version)]).unwrap();
    assert_eq!(world.get("a").unwrap(), [2; 1000]);
    assert_eq!(world.used_bytes(), 1000);
    assert_eq!(stage(&mut world, 1, None, 1), Err(ErrorKind::NotFound));
    world.assert_no_leak();
}
