//! Nothing destroys or alters the bytes of a locked version.

use std::time::Duration;

use berth_protocol::metadata::Cursor;
use berth_types::collection::MemberAction;
use berth_types::key::Permissions;
use berth_types::lock::{DefaultRetention, LockInfo, RETENTION_MAX};

use super::*;
use crate::history::locks;

const PERIOD_MS: u64 = 10_000;

/// A locker with an empty snapshot `s`, and then the object `a` under a retention.
fn retained(mode: RetentionMode) -> (World, VersionId) {
    let mut world = World::new();
    world.update_locker("l", LockerOptions::new().object_lock()).unwrap();
    world.take_snapshot("l", "s").unwrap();
    world.put("a", b"locked").unwrap();
    let id = world.retain("l", "a", mode, PERIOD_MS).unwrap().version_id.unwrap();
    (world, id)
}

fn delete_bypassing(world: &mut World, version: VersionId) -> Result<()> {
    let delete = change::DeleteVersion { subject: subject("a"), version, bypass_governance: true };
    world.change::<bool>(delete.into()).map(drop)
}

#[track_caller]
fn assert_locked(world: &mut World, id: VersionId) {
    assert_eq!(refusal(world.delete_version("l", "a", id)), ErrorKind::Locked);
    assert_eq!(refusal(world.delete_locker("l")), ErrorKind::Locked);
    assert_eq!(world.get_in(&at("l", id), "a").unwrap(), b"locked");
}

#[test]
fn each_kind_of_change_leaves_a_locked_version_as_it_is() {
    let changes: [fn(&mut World); 10] = [
        |world| _ = world.put("a", b"new").unwrap(),
        |world| _ = world.splice("a", None, b"more").unwrap(),
        |world| _ = world.splice("a", Some(0), b"x").unwrap(),
        |world| _ = world.truncate_in("l", "a", 0).unwrap(),
        |world| _ = world.truncate_in("l", "a", 100).unwrap(),
        |world| world.delete_in("l", "a").unwrap(),
        |world| _ = world.move_object(("l", "a"), ("l", "b")).unwrap(),
        |world| _ = world.copy(("l", "a"), ("l", "a")).unwrap(),
        |world| world.restore_snapshot("l", "s").unwrap(),
        |world| {
            world.add_members("l", "x", &["a"]).unwrap();
            let action = MemberAction::Delete;
            let each =
                change::EachMember { locker: "l".into(), list: "x".into(), action, cursor: None };
            world.change::<(u64, Cursor)>(each.into()).unwrap();
        },
    ];
    for change in changes {
        let (mut world, id) = retained(RetentionMode::Compliance);
        change(&mut world);
        world.wait(PERIOD_MS - 500);
        assert_locked(&mut world, id);
        assert_eq!(refusal(delete_bypassing(&mut world, id)), ErrorKind::Locked);
        world.wait(500);
        world.delete_version("l", "a", id).unwrap();
        world.assert_no_leak();
    }
}

#[test]
fn a_locked_versions_headers_stay_and_so_does_versioning() {
    let (mut world, _) = retained(RetentionMode::Governance);
    let relabel = change::Relabel { subject: subject("a"), headers: Some(Vec::new()), tags: None };
    assert_eq!(refusal(world.change::<ObjectInfo>(relabel.into())), ErrorKind::Locked);
    assert_eq!(refusal(world.set_versioning("l", Versioning::Suspended)), ErrorKind::Invalid);
}

#[test]
fn neither_clock_alone_ends_a_retention() {
    let (mut world, id) = retained(RetentionMode::Compliance);
    world.unix_ms += 100 * PERIOD_MS;
    assert_locked(&mut world, id);
    // A date that is just ahead of the wrong clock does not shorten the span.
    world.retain("l", "a", RetentionMode::Compliance, 1).unwrap();
    world.wait(PERIOD_MS / 2);
    assert_locked(&mut world, id);

    let (mut world, id) = retained(RetentionMode::Compliance);
    world.pass(2 * PERIOD_MS);
    assert_locked(&mut world, id);
}

#[test]
fn a_retention_only_grows_stronger_unless_the_admin_bypasses_governance() {
    let (mut world, id) = retained(RetentionMode::Governance);
    let mut retain = |mode, ms| world.retain("l", "a", mode, ms).map(drop).map_err(|it| it.kind());
    assert_eq!(retain(RetentionMode::Compliance, PERIOD_MS - 1), Err(ErrorKind::Locked));
    assert_eq!(retain(RetentionMode::Governance, PERIOD_MS + 1), Ok(()));
    assert_eq!(retain(RetentionMode::Compliance, PERIOD_MS + 1), Ok(()));
    assert_eq!(retain(RetentionMode::Governance, 2 * PERIOD_MS), Err(ErrorKind::Locked));
    let longest_ms = RETENTION_MAX.as_millis() as u64;
    assert_eq!(retain(RetentionMode::Compliance, longest_ms + 1), Err(ErrorKind::Invalid));
    assert_eq!(retain(RetentionMode::Compliance, longest_ms), Ok(()));
    let lift = LockEdit::Retention { retention: None, bypass_governance: true };
    assert_eq!(refusal(world.set_lock("l", "a", Some(id), lift)), ErrorKind::Locked);

    let (mut world, id) = retained(RetentionMode::Governance);
    assert_locked(&mut world, id);
    let grants = vec![(None, Permissions::all())];
    let key = Caller::of_key(KeyRecord { name: "k".into(), grants, ..KeyRecord::default() });
    assert_eq!(refusal(locks::may_bypass(&key, true)), ErrorKind::Denied);
    delete_bypassing(&mut world, id).unwrap();
    world.assert_no_leak();
}

#[test]
fn a_legal_hold_outlasts_a_retention_a_bypass_and_a_restored_backup() {
    let (mut world, id) = retained(RetentionMode::Governance);
    world.set_lock("l", "a", None, LockEdit::LegalHold(true)).unwrap();
    world.delete_in("l", "a").unwrap();
    world.replace_with_backup(world.records.clone());
    world.open_session();
    world.wait(2 * PERIOD_MS);
    assert_locked(&mut world, id);
    assert_eq!(refusal(delete_bypassing(&mut world, id)), ErrorKind::Locked);
    world.set_lock("l", "a", Some(id), LockEdit::LegalHold(false)).unwrap();
    world.delete_locker("l").unwrap();
}

fn with_default_retention() -> LockerOptions {
    let period = Duration::from_millis(PERIOD_MS);
    let default = DefaultRetention::new(RetentionMode::Compliance, period);
    LockerOptions::new().object_lock().default_retention(Some(default))
}

#[test]
fn an_append_gets_the_default_retention_though_its_object_has_none() {
    let mut world = World::new();
    world.put("a", b"lock").unwrap();
    world.update_locker("l", with_default_retention()).unwrap();
    let id = world.splice_in("l", "a", None, b"ed").unwrap().version_id.unwrap();
    assert_locked(&mut world, id);
}

#[test]
fn a_clones_objects_get_its_default_retention() {
    let mut world = World::new();
    world.put("a", b"x").unwrap();
    world.clone_locker("l", "m", with_default_retention()).unwrap();
    world.run_jobs();
    assert_eq!(refusal(world.delete_version("m", "a", VersionId::NULL)), ErrorKind::Locked);
    assert_eq!(refusal(world.delete_locker("m")), ErrorKind::Locked);
    world.wait(PERIOD_MS);
    world.assert_no_leak();
}

#[test]
fn a_retention_that_comes_with_a_write_takes_the_place_of_the_default() {
    let mut world = World::new();
    let default = DefaultRetention::new(RetentionMode::Compliance, RETENTION_MAX);
    let options = LockerOptions::new().object_lock().default_retention(Some(default));
    world.update_locker("l", options).unwrap();
    let mut lock = LockInfo::default();
    lock.retention = Some(Retention::new(RetentionMode::Compliance, world.unix_ms + PERIOD_MS));

    let begin =
        change::BeginUpload { subject: subject("a"), labels: Default::default(), checksum: None };
    let life = Some(LeaderInput::UploadLife(PERIOD_MS));
    let upload = world.change_with(change::BeginLockedUpload { begin, lock }.into(), life).unwrap();
    let part = world.part(upload, 1, b"locked").unwrap();
    let joined = world.complete(upload, &[part]).unwrap().unwrap();
    let copy = change::CopyObject {
        source: subject("a"),
        target: subject("a"),
        labels: None,
        lock: Some(lock),
    };
    let copied = world.change::<Option<ObjectInfo>>(copy.into()).unwrap().unwrap();
    let pieces = world.store(b"locked");
    let attributes = Attributes::new();
    let put = change::Put {
        subject: subject("a"),
        draft: None,
        pieces,
        attributes,
        s3: None,
        schema: None,
    };
    let put: ObjectInfo = world.change(change::PutLocked { put, lock }.into()).unwrap();

    invariants::assert_hold(&world.records, "after locked writes");
    for info in [joined, copied, put] {
        assert_eq!(info.lock, Some(lock));
        assert_locked(&mut world, info.version_id.unwrap());
    }
    world.wait(PERIOD_MS);
    world.delete_locker("l").unwrap();
}

#[test]
fn each_new_version_gets_the_default_retention_from_its_own_time() {
    let mut world = World::new();
    world.update_locker("l", with_default_retention()).unwrap();
    let first = world.put("a", b"locked").unwrap().version_id.unwrap();
    world.wait(PERIOD_MS / 2);
    let copy = world.copy(("l", "a"), ("l", "a")).unwrap().unwrap().version_id.unwrap();
    assert_locked(&mut world, first);
    world.wait(PERIOD_MS / 2);
    world.delete_version("l", "a", first).unwrap();
    assert_locked(&mut world, copy);
    world.wait(PERIOD_MS / 2);
    world.assert_no_leak();
}
