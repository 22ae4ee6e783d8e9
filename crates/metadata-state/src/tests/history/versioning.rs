//! Versions and delete markers, at the edges that S3 defines.

use berth_protocol::metadata::change::Deletion;
use berth_types::s3::Browse;

use super::*;
use crate::listing::versions::browse;

const NULL: VersionId = VersionId::NULL;

impl World {
    fn put_version(&mut self, name: &str, bytes: &[u8]) -> VersionId {
        self.put(name, bytes).unwrap().version_id.unwrap()
    }
}

#[test]
fn an_object_from_before_versioning_is_the_null_version() {
    let mut world = World::new();
    assert_eq!(world.put("a", b"before").unwrap().version_id, None);
    world.set_versioning("l", Versioning::On).unwrap();
    assert_eq!(world.get_in("l@=null", "a").unwrap(), b"before");
    let after = world.put_version("a", b"after");
    assert_eq!(world.version_ids("l", ""), [after, NULL]);
    assert_eq!(world.get_in("l@=null", "a").unwrap(), b"before");
    world.delete_version("l", "a", after).unwrap();
    assert_eq!(world.get("a").unwrap(), b"before");
    world.delete_version("l", "a", NULL).unwrap();
    assert_eq!(refusal(world.delete_version("l", "a", NULL)), ErrorKind::NotFound);
    assert_eq!(world.locker("l").usage.used_bytes, 0);
    world.assert_no_leak();
}

#[test]
fn while_suspended_each_write_and_marker_replaces_the_null_version_and_no_other() {
    let mut world = World::new();
    world.put("a", b"first null").unwrap();
    world.set_versioning("l", Versioning::On).unwrap();
    let kept = world.put_version("a", b"kept");
    world.set_versioning("l", Versioning::Suspended).unwrap();
    for bytes in [b"second", b"third!"] {
        assert_eq!(world.put_version("a", bytes), NULL);
        assert_eq!(world.version_ids("l", ""), [NULL, kept]);
    }
    world.delete_in("l", "a").unwrap();
    let versions = world.versions("l", "");
    assert_eq!((versions.len(), versions[0].id, &versions[0].object), (2, NULL, &None));
    assert_eq!(world.locker("l").usage.used_bytes, 4);
    world.delete_version("l", "a", NULL).unwrap();
    assert_eq!(world.get("a").unwrap(), b"kept");
    world.assert_no_leak();
}

#[test]
fn an_append_extends_the_version_and_what_destroys_bytes_keeps_it() {
    let mut world = World::versioned();
    let first = world.put_version("a", b"ab");
    assert_eq!(world.splice_in("l", "a", None, b"cd").unwrap().version_id, Some(first));
    world.splice_in("l", "a", Some(1), b"X").unwrap();
    world.truncate_in("l", "a", 2).unwrap();
    let ids = world.version_ids("l", "");
    let read = |id| world.get_in(&at("l", id), "a").unwrap();
    assert_eq!(Vec::from_iter(ids.into_iter().map(read)), [&b"aX"[..], b"aXcd", b"abcd"]);
    world.assert_no_leak();
}

#[test]
fn a_condition_takes_a_marker_for_no_object() {
    let mut world = World::versioned();
    let version = world.put("a", b"old").unwrap().version;
    world.delete_in("l", "a").unwrap();
    assert_eq!(
        refusal(world.get_in(&at("l", world.version_ids("l", "")[0]), "a")),
        ErrorKind::NotFound
    );
    let mut put_if = |condition| {
        let pieces = world.store(b"new");
        world.commit_to(Subject { condition, ..subject("a") }, pieces)
    };
    assert_eq!(refusal(put_if(Condition::Version(version))), ErrorKind::VersionMismatch);
    put_if(Condition::Absent).unwrap();
    assert_eq!(refusal(put_if(Condition::Absent)), ErrorKind::AlreadyExists);
    assert_eq!(world.versions("l", "").len(), 3);
}

#[test]
fn a_listing_meets_each_version_once_while_the_listed_ones_are_deleted() {
    for limit in 1..5 {
        let mut world = World::versioned();
        for name in ["a", "b", "a", "c", "b", "a"] {
            world.put(name, b"x").unwrap();
        }
        world.delete_in("l", "b").unwrap();
        let all = world.version_ids("l", "");
        let listing = listing::Versions { locker: "l".into(), prefix: String::new() }.into();
        let mut request = query::List { listing, cursor: None, limit };
        let mut met = Vec::new();
        while met.is_empty() || request.cursor.is_some() {
            let page = world.page::<ObjectVersion>(&request).unwrap();
            for version in page.items {
                world.delete_version("l", &version.name, version.id).unwrap();
                met.push(version.id);
            }
            request.cursor = page.next;
        }
        assert_eq!(met, all, "pages of {limit}");
        assert_eq!(world.locker("l").info().history, None);
    }
}

#[test]
fn names_with_zero_bytes_keep_their_order_and_their_own_versions() {
    let names = ["a", "a\0", "a\0\0", "a\0\0\0\0\0\0\0\0\0\0", "a\0b", "a\u{1}", "ab"];
    let mut world = World::versioned();
    names.iter().for_each(|name| _ = world.put(name, name.as_bytes()).unwrap());
    world.take_snapshot("l", "s").unwrap();
    names.iter().for_each(|name| world.delete_in("l", name).unwrap());
    for prefix in ["", "a", "a\0", "a\0\0", "b"] {
        let wanted = Vec::from_iter(names.into_iter().filter(|name| name.starts_with(prefix)));
        assert_eq!(world.names("l@s", prefix), wanted);
        let versions = world.versions("l", prefix);
        let listed = versions.iter().map(|version| (&*version.name, version.is_latest));
        assert!(listed.eq(wanted.iter().flat_map(|name| [(*name, true), (*name, false)])));
        for version in versions.iter().filter(|version| version.object.is_some()) {
            let bytes = world.get_in(&at("l", version.id), &version.name).unwrap();
            assert_eq!(bytes, version.name.as_bytes());
        }
    }
    world.assert_no_leak();
}

#[test]
fn a_rolled_up_name_hides_its_versions_and_no_others_even_with_zero_bytes() {
    let mut world = World::versioned();
    for name in ["a", "a\0", "a\0\0", "a\0b", "a\u{1}", "b\0"] {
        world.put(name, b"x").unwrap();
        world.delete_in("l", name).unwrap();
    }
    for limit in 1..8 {
        let delimiter = "\0".into();
        let first = Browse {
            locker: "l".into(),
            prefix: String::new(),
            delimiter,
            after: String::new(),
            limit,
        };
        let mut request = query::BrowseVersions { browse: first, after_version: None };
        let mut met = Vec::new();
        loop {
            let found = browse(world.state().lockers(), &Caller::Admin, request.clone()).unwrap();
            met.extend(found.page.items.into_iter().map(|version| version.name));
            met.extend(found.page.prefixes);
            let Some(next) = found.page.next else { break };
            request.browse.after = next;
            request.after_version = found.next_version;
        }
        met.sort();
        assert_eq!(met, ["a", "a", "a\0", "a\u{1}", "a\u{1}", "b\0"], "pages of {limit}");
    }
}

#[test]
fn markers_for_absent_names_and_tags_of_old_versions_leave_nothing_behind() {
    let mut world = World::versioned();
    let old = world.put_version("a", b"old");
    world.take_snapshot("l", "s").unwrap();
    let mut delete = |name, marks_absent| {
        let request = change::DeleteV2 { subject: subject(name), marks_absent };
        world.change::<Deletion>(request.into()).unwrap()
    };
    assert_eq!(delete("b", false), Deletion::Unmarked);
    let deletions = [delete("a", false), delete("a", true), delete("b", true)];
    let ids = world.version_ids("l", "");
    assert_eq!(deletions, [ids[1], ids[0], ids[3]].map(Deletion::Marked));

    let tags = vec![("key".into(), "value".into())];
    let tag = change::TagVersion { locker: "l".into(), name: "a".into(), version: old, tags };
    world.change::<ObjectInfo>(tag.into()).unwrap();
    invariants::assert_hold(&world.records, "after tagging an old version");
    assert_eq!(world.names("l@s", ""), ["a"]);
    world.assert_no_leak();
}

#[test]
fn a_locker_with_only_old_versions_is_not_empty() {
    let mut world = World::versioned();
    world.put("a", b"x").unwrap();
    world.delete_in("l", "a").unwrap();
    let delete = change::DeleteLocker { name: "l".into(), force: false };
    assert_eq!(refusal(world.change::<()>(delete.into())), ErrorKind::NotEmpty);
}

#[test]
fn an_object_that_is_being_trimmed_becomes_an_old_version_only_afterwards() {
    let mut world = World::versioned();
    world.put("a", &[1; 64 * (STEP_RECORDS + 5)]).unwrap();
    assert_waits(world.truncate_in("l", "a", 1));
    while world.collect_once() {}
    world.truncate_in("l", "a", 1).unwrap();
    assert_waits(world.delete_in("l", "a"));
    world.run_jobs();
    world.delete_in("l", "a").unwrap();
    assert_eq!(world.locker("l").usage.used_bytes, 64 * (STEP_RECORDS as u64 + 5) + 1);
    world.assert_no_leak();
}
