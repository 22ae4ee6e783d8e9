//! Policies and public lockers through the native API: when they bind, and who may set them.

use std::fs;

use crate::wire::Wire;
use berth_client::ErrorKind::{Changed, Denied, Invalid, NoSuchLocker, NotFound};
use berth_client::s3::Entry;
use berth_client::{
    AccessKey, Attributes, AuditFilter, Grant, LifecycleRule, LockerOptions, Permissions, When,
};
use berth_e2e::{Setup, until};
use berth_protocol::metadata::{Message, Query, query};
use berth_protocol::read::{Located, Reading};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::document;
use crate::fixture::{
    STRIPE, connect_as, create_locker, fails_with, noise, refusal, short_lived, start, succeeds,
};

fn statement(effect: &str, principal: &str, action: &str) -> Value {
    json!({
        "Effect": effect, "Principal": {"AWS": principal},
        "Action": action, "Resource": "arn:aws:s3:::data/*",
    })
}

#[tokio::test]
async fn a_changed_policy_binds_the_next_call_and_a_write_that_is_under_way() {
    let (cluster, admin, locker) = start(Setup::new().osds(1)).await;
    let key = admin.create_key("app", [Grant::locker("data", Permissions::read_write())]).await;
    let app = connect_as(&cluster, key.unwrap()).await.locker("data");
    app.object("a").put("one").await.unwrap();
    let (mut source, body) = tokio::io::duplex(STRIPE);
    let long = app.object("long");
    let writing = tokio::spawn(async move { long.put_from(body, Attributes::new()).await });
    source.write_all(&noise(1, 4 * STRIPE)).await.unwrap();

    locker.set_policy(Some(&document([statement("Deny", "app", "s3:*")]))).await.unwrap();
    assert_eq!(refusal(app.object("a").get().await), Denied);
    assert_eq!(refusal(app.object("a").put("two").await), Denied);
    drop(source);
    assert_eq!(refusal(writing.await.unwrap()), Denied);
    assert_eq!(refusal(app.set_policy(None).await), Denied);
    locker.set_policy(None).await.unwrap();
    assert_eq!(app.object("a").get().await.unwrap(), "one");
}

#[tokio::test]
async fn a_long_read_ends_once_the_locker_is_private() {
    let (cluster, admin, locker) = start(short_lived().osds(1).disk_size("256Mi")).await;
    locker.object("long").put(noise(1, 1500 * STRIPE)).await.unwrap();
    admin.update_locker("data", LockerOptions::new().public(true)).await.unwrap();
    let anybody = connect_as(&cluster, AccessKey::anonymous()).await.locker("data");
    let mut reader = anybody.object("long").open(..).await.unwrap();
    reader.next_bytes().await.unwrap().unwrap();
    admin.update_locker("data", LockerOptions::new().public(false)).await.unwrap();
    // The capabilities that it holds last a second.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    assert_eq!(refusal(reader.into_bytes().await), NoSuchLocker);
}

#[tokio::test]
async fn the_admin_can_forbid_all_public_access_and_allow_it_again() {
    let (cluster, admin, locker) = start(Setup::new().osds(1)).await;
    let site = create_locker(&admin, "site", LockerOptions::new().public(true)).await;
    let public = document([statement("Allow", "*", "s3:GetObject")]);
    locker.set_policy(Some(&public)).await.unwrap();
    let anybody = connect_as(&cluster, AccessKey::anonymous()).await;
    let read = async |name: &str| anybody.locker(name).object("a").get().await;
    for locker in [&locker, &site] {
        locker.object("a").put("open").await.unwrap();
        assert_eq!(read(locker.name()).await.unwrap(), "open");
        assert_eq!(refusal(anybody.locker(locker.name()).object("a").put("x").await), Denied);
    }

    succeeds(&cluster, &["public-access", "forbid"]);
    for locker in [&locker, &site] {
        assert_eq!(refusal(read(locker.name()).await), NoSuchLocker);
        assert!(!locker.is_public().await.unwrap());
    }
    assert_eq!(refusal(locker.set_policy(Some(&public)).await), Denied);
    fails_with(&cluster, &["locker", "create", "more", "--public"], "public");
    succeeds(&cluster, &["public-access", "allow"]);
    assert_eq!(read("site").await.unwrap(), "open");
}

#[tokio::test]
async fn a_new_locker_or_key_of_an_old_name_inherits_nothing() {
    let (cluster, admin, locker) = start(Setup::new().osds(1)).await;
    create_locker(&admin, "home", LockerOptions::new()).await;
    let new_guest = async || {
        let key =
            admin.create_key("guest", [Grant::locker("home", Permissions::read_only())]).await;
        connect_as(&cluster, key.unwrap()).await.locker("data").object("a")
    };
    let allow = async || {
        let policy = document([statement("Allow", "guest", "s3:GetObject")]);
        locker.set_policy(Some(&policy)).await.unwrap();
    };
    let guest = new_guest().await;
    locker.object("a").put("for the guest").await.unwrap();
    allow().await;
    guest.get().await.unwrap();

    admin.revoke_key("guest").await.unwrap();
    let guest = new_guest().await;
    assert_eq!(refusal(guest.get().await), NoSuchLocker);
    allow().await;
    guest.get().await.unwrap();

    admin.force_delete_locker("data").await.unwrap();
    create_locker(&admin, "data", LockerOptions::new()).await;
    locker.object("a").put("for nobody").await.unwrap();
    assert_eq!(refusal(guest.get().await), NoSuchLocker);
    assert_eq!(locker.policy().await.unwrap(), None);
}

#[tokio::test]
async fn a_policy_is_kept_as_it_was_saved_or_refused_with_its_fault() {
    let (cluster, _, locker) = start(Setup::new().osds(1)).await;
    let good = document([statement("Allow", "*", "s3:GetObject")]);
    let as_saved = format!("\u{feff}{}\r\n", good.replace(',', ",\r\n"));
    fs::write(cluster.scratch().join("policy.json"), as_saved).unwrap();
    succeeds(&cluster, &["policy", "set", "data", "policy.json"]);
    let kept = locker.policy().await.unwrap();
    let read = |text: &str| serde_json::from_str::<Value>(text).unwrap();
    assert_eq!(read(&succeeds(&cluster, &["policy", "get", "data"])), read(&good));

    for (bad, words) in [
        (document([statement("Allow", "*", "s3:PutObject")]), "PutObject"),
        (document([statement("Allow", "nobody", "s3:GetObject")]), "nobody"),
        (document([statement("Allow", "*", "s3:GetObjekt")]), "GetObjekt"),
        (good.replace("data/", "other/"), "other"),
        (good.clone() + &" ".repeat(20 << 10), "20480"),
    ] {
        let error = locker.set_policy(Some(&bad)).await.unwrap_err();
        assert!(error.kind() == Invalid && error.to_string().contains(words), "{error}");
    }
    assert_eq!(locker.policy().await.unwrap(), kept);
}

#[tokio::test]
async fn a_deny_that_a_key_cannot_remove_holds_against_rules_and_the_audit_log() {
    let (cluster, admin, locker) = start(Setup::new().osds(1)).await;
    let key = admin.create_key("app", [Grant::locker("data", Permissions::all())]).await.unwrap();
    let app = connect_as(&cluster, key).await;
    locker.object("a").put("x").await.unwrap();
    let deny = |actions: &[&str]| {
        let resources = ["arn:aws:s3:::data", "arn:aws:s3:::data/*"];
        document([
            json!({"Effect": "Deny", "Principal": "*", "Action": actions, "Resource": resources}),
        ])
    };
    let take_side_doors = async || {
        locker.create_snapshot("s").await.ok();
        let mut rule = LifecycleRule::new("all");
        rule.expiration = Some(When::Days(1));
        let outcomes = [
            app.locker("data").set_lifecycle(vec![rule]).await,
            app.locker("data").delete_snapshot("s").await,
            app.audit(AuditFilter::new().locker("data")).next().await.map(drop),
        ];
        outcomes.map(|outcome| outcome.map_err(|error| error.kind()))
    };
    locker.set_policy(Some(&deny(&["s3:DeleteObject", "s3:ListBucket"]))).await.unwrap();
    assert_eq!(take_side_doors().await, [Ok(()); 3]);
    let for_good = deny(&["s3:DeleteObject", "s3:ListBucket", "s3:*BucketPolicy"]);
    locker.set_policy(Some(&for_good)).await.unwrap();
    assert_eq!(take_side_doors().await, [Err(Denied); 3]);
    locker.set_policy(None).await.unwrap();
}

#[tokio::test]
async fn a_change_of_no_labels_shows_nothing_that_a_policy_hides() {
    let (cluster, admin, locker) = start(Setup::new().osds(1)).await;
    let key = admin.create_key("app", [Grant::locker("data", Permissions::all())]).await.unwrap();
    let hidden = connect_as(&cluster, key).await.locker("data").object("a");
    locker.object("a").put("x").await.unwrap();
    locker.set_policy(Some(&document([statement("Deny", "app", "s3:GetObject")]))).await.unwrap();
    assert_eq!(refusal(Entry(&hidden).relabel(None, None).await), Denied);
}

/// These requests are of the caller's own making.
#[tokio::test]
async fn an_anonymous_caller_can_neither_keep_old_bytes_nor_have_a_huge_name_matched() {
    let (cluster, _, locker) = start(Setup::new().osds(1)).await;
    locker.set_policy(Some(&document([statement("Allow", "*", "s3:GetObject")]))).await.unwrap();
    let wire = Wire::without_session(&cluster, &AccessKey::anonymous());
    let locate = async |name: &str, resume| {
        let (locker, name) = ("data".into(), name.into());
        let locate = query::Locate { locker, name, range: 0..1, resume, reading: Reading::Decoded };
        wire.call::<Located>(Message::Query(Query::Locate(locate))).await
    };
    locker.object("a").put(noise(1, 8 * STRIPE)).await.unwrap();
    let point = locate("a", None).await.unwrap().point;
    locker.object("a").put("replaced").await.unwrap();
    let has_ended =
        async || locate("a", Some(point)).await.is_err_and(|error| error.kind() == Changed);
    until("the old bytes are not held", has_ended).await;

    assert_eq!(refusal(locate(&"n".repeat(1024), None).await), NotFound);
    assert_eq!(refusal(locate(&"n".repeat(1025), None).await), Invalid);
}
