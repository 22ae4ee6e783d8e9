//! Multipart uploads, and listings with a delimiter.

use berth_protocol::metadata::change;
use berth_types::s3::{Browse, Digest, Labels};

use super::*;

const LIFE_MS: u64 = 3 * READ_MS;
const DIGEST: Digest = Digest { md5: [0; 16], checksums: Vec::new(), upload: None };

impl World {
    pub(super) fn begin(&mut self, name: &str) -> u64 {
        let begin = Change::BeginUpload(change::BeginUpload {
            subject: subject(name),
            labels: Labels::default(),
            checksum: None,
        });
        self.change_with(begin, Some(Choice::UploadLife(LIFE_MS))).unwrap()
    }

    /// Of the object `a`. Gives its number and version.
    pub(super) fn part(&mut self, upload: u64, number: u32, bytes: &[u8]) -> Result<(u32, u64)> {
        let (subject, pieces) = (subject("a"), self.store(bytes));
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
        self.state().enter(&Caller::Admin, "l", &[]).unwrap().info.used_bytes
    }

    /// An upload that takes two steps to complete.
    fn long_upload(&mut self) -> (u64, Vec<(u32, u64)>, Vec<u8>) {
        let (upload, mut all) = (self.begin("a"), Vec::new());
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
    assert!(world.complete(upload, &parts).unwrap().is_some());
    world.pass(2 * LIFE_MS);
    assert!(world.get("a").unwrap() == all);
    assert_eq!((world.disk.len(), world.used_bytes()), (pieces - 2, all.len() as u64));
    let spans = world.state().describe(&Caller::Admin, "l", "a", (2, 1)).unwrap().parts;
    assert_eq!((spans[0].offset, spans[0].size), (100 + 64 * 2500, 200));
    world.assert_no_leak();
}

#[test]
fn a_walk_meets_every_piece_whenever_the_completion_falls_in_it() {
    for before in 0..14 {
        let mut world = World::new();
        let (upload, parts, _) = world.long_upload();
        let (mut walk, mut references, mut met) =
            (Walk::default(), References::default(), BTreeSet::new());
        world.change::<()>(Change::CloseLease(change::CloseLease { lease: world.lease })).unwrap();
        world.pass(500);
        for step in 0..100 {
            if step == before || step == before + 2 {
                world.complete(upload, &parts).unwrap();
            }
            references.gather(&world.state()).unwrap();
            if !walk.ended {
                met.extend(world.state().walk(&mut walk).unwrap().iter().map(|held| held.piece.id));
            }
        }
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
fn pages_with_any_prefix_delimiter_and_marker_agree_with_a_set() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut text = |lens: std::ops::Range<usize>| -> String {
        (0..rng.random_range(lens))
            .map(|_| ['a', '/', '0', '\0', 'é'][rng.random_range(0..5)])
            .collect()
    };
    let mut world = World::new();
    let names: BTreeSet<_> = (0..300).map(|_| text(1..6)).collect();
    names.iter().for_each(|name| _ = world.put(name, b"").unwrap());
    for round in 0..600 {
        let (prefix, delimiter, after) = (text(0..3), text(0..3), text(0..4));
        let rolled = names.iter().filter_map(|name| {
            let found =
                name.strip_prefix(&prefix)?.find(&delimiter).filter(|_| !delimiter.is_empty());
            Some(
                found
                    .map_or(&name[..], |at| &name[..prefix.len() + at + delimiter.len()])
                    .to_owned(),
            )
        });
        let wanted: BTreeSet<_> = rolled.filter(|name| *name > after).collect();
        let mut browse =
            Browse { locker: "l".into(), prefix, delimiter, after, limit: 1 + round % 40 };
        let mut found = Vec::new();
        loop {
            let page = world.state().browse_objects(&Caller::Admin, &browse).unwrap();
            assert!(
                page.items.len() + page.prefixes.len() == browse.limit as usize
                    || page.next.is_none()
            );
            found.extend(page.items.into_iter().map(|info| info.name).chain(page.prefixes));
            let Some(next) = page.next else { break };
            browse.after = next;
        }
        found.sort();
        assert_eq!(found, Vec::from_iter(wanted), "{browse:?}");
    }
}
