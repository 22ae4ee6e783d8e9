//! The cap on a locker's objects.

use berth_types::s3::Labels;

use super::*;

impl World {
    fn cap_objects(&mut self, max: Option<u64>) {
        let update = change::UpdateLocker {
            name: "l".into(),
            options: LockerOptions::new().max_objects(max),
        };
        self.change::<LockerInfo>(change::UpdateLockerV2(update).into()).unwrap();
    }

    fn begin_upload_of(&mut self, name: &str) -> Result<u64> {
        let begin = change::BeginUpload {
            subject: subject(name),
            labels: Labels::default(),
            checksum: None,
        };
        self.change_with(begin.into(), Some(LeaderInput::UploadLife(READ_MS)))
    }
}

fn assert_too_many<T: std::fmt::Debug>(outcome: Result<T>) {
    let refusal = outcome.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::QuotaExceeded);
    assert!(refusal.to_string().contains("max-objects"), "{refusal}");
}

#[test]
fn every_way_to_make_an_object_stops_at_the_cap() {
    let mut world = World::new();
    world.cap_objects(Some(1));
    world.put("a", b"x").unwrap();

    assert_too_many(world.put("t", b"x"));
    assert_too_many(world.splice("t", None, b"x"));
    assert_too_many(world.splice("t", Some(5), b"x"));
    assert_too_many(world.put_table(&[Some(Default::default())]));
    assert_too_many(world.begin_upload_of("t"));
    let create = change::GetOrCreate { locker: "l".into(), name: "t".into() };
    assert_too_many(world.change::<(ObjectInfo, bool)>(create.into()));
    let stage = change::Stage { subject: subject("t"), draft: None, pieces: world.store(b"x") };
    assert_too_many(world.change::<ExtentMapId>(stage.into()));

    world.cap_objects(None);
    world.put("t", b"x").unwrap();
    world.assert_no_leak();
}

#[test]
fn a_locker_past_its_cap_still_replaces_and_deletes() {
    let mut world = World::new();
    world.put("a", b"x").unwrap();
    world.put("b", b"x").unwrap();
    world.cap_objects(Some(1));
    world.put("a", b"new").unwrap();
    world.splice("a", None, b"er").unwrap();
    world.begin_upload_of("a").unwrap();
    for name in ["a", "b"] {
        assert_too_many(world.put("c", b"x"));
        world.change::<()>(change::Delete { subject: subject(name) }.into()).unwrap();
    }
    world.put("c", b"x").unwrap();
}

#[test]
fn an_upload_that_finds_the_locker_full_completes_once_there_is_room() {
    let mut world = World::new();
    world.cap_objects(Some(1));
    let upload = world.begin("a");
    let parts = [world.part(upload, 1, b"part").unwrap()];

    world.put("b", b"x").unwrap();
    assert_too_many(world.complete(upload, &parts));
    world.change::<()>(change::Delete { subject: subject("b") }.into()).unwrap();
    world.complete(upload, &parts).unwrap();
    assert_eq!(world.get("a").unwrap(), b"part");
}
