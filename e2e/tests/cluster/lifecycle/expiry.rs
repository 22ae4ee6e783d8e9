//! The leader's loop deletes what is due, and tells clients when that will be.

use berth_client::s3::{Entry, Labels};
use berth_client::{
    ErrorKind, Grant, LifecycleRule, LockerOptions, Noncurrent, Permission, VersionId,
};
use berth_e2e::until;
use futures_util::{StreamExt, stream};

use super::{expire, short_days, until_names};
use crate::backups::start_empty;
use crate::fixture::{
    connect_as, create_locker, leader, refusal, start, succeeds, until_copies, until_three_vote,
};

#[tokio::test]
async fn rules_clear_out_objects_versions_markers_and_uploads_and_spare_a_locked_version() {
    let (cluster, client, locker) = start(short_days().osds(1)).await;
    let vault = create_locker(&client, "vault", LockerOptions::new().object_lock()).await;
    for name in ["tmp/a", "stays"] {
        locker.object(name).put("bytes").await.unwrap();
        vault.object(name).put("bytes").await.unwrap();
    }
    let held = vault.object("tmp/held");
    let id = held.put("bytes").await.unwrap().version_id.unwrap();
    held.set_legal_hold(true).await.unwrap();
    let unfinished = locker.object("tmp/unfinished");
    let upload = Entry(&unfinished).begin_upload(Labels::default(), None).await.unwrap();
    until_copies(&client, 5).await;

    let mut rule = expire("tmp/", 1);
    rule.noncurrent_expiration = Some(Noncurrent::new(1, None));
    rule.abort_uploads_after_days = Some(1);
    locker.set_lifecycle(vec![rule.clone()]).await.unwrap();
    vault.set_lifecycle(vec![rule]).await.unwrap();
    until_names(&locker, &["stays"]).await;
    let is_gone = async || vault.versions("tmp/a").collect().await.unwrap().is_empty();
    until("the name has no version or marker left", is_gone).await;
    until_copies(&client, 3).await;
    assert_eq!(held.at_version(id).get().await.unwrap(), "bytes");
    assert_eq!(refusal(Entry(&unfinished).parts(upload, 0, 1).await), ErrorKind::NotFound);

    let done = |action| {
        cluster.metadata[0].metric(&format!("berth_lifecycle_actions_total{{action=\"{action}\""))
    };
    let actions = ["expire-object", "expire-version", "expire-marker", "abort-upload"];
    until("the leader has counted them", async || actions.map(done) == [3., 1., 1., 1.].map(Some))
        .await;
}

#[tokio::test]
async fn writes_and_reads_give_the_expiry_among_a_thousand_rules_and_follow_a_change() {
    let (cluster, client, locker) = start(short_days().osds(1)).await;
    let mut rules = Vec::from_iter((0..1000).map(|n| expire(&format!("{n:0>240}/"), 100_000)));
    rules[999] = expire("a", 100_000);
    rules[0] = expire("ab", 50_000);
    rules[0].filter.tags.push(("short".into(), "lived".into()));
    locker.set_lifecycle(rules.clone()).await.unwrap();
    assert_eq!(locker.lifecycle().await.unwrap(), rules);

    let object = locker.object("ab");
    let written = object.put("x").await.unwrap();
    let expiry = written.expiry.clone().unwrap();
    assert_eq!(expiry.unix_ms, (written.modified_unix_ms / 1000 + 100_001) * 1000);
    assert_eq!(object.stat().await.unwrap(), written);
    assert_eq!(object.open(..).await.unwrap().info(), &written);
    assert_eq!(Entry(&object).describe(0, 0).await.unwrap().info, written);
    assert_eq!(object.clone().at_version(VersionId::NULL).stat().await.unwrap().expiry, None);
    let tags = Some(rules[0].filter.tags.clone());
    for (info, wanted) in [
        (object.append("y").await.unwrap().1, Some("expire a")),
        (Entry(&object).relabel(None, tags).await.unwrap(), Some("expire ab")),
        (object.copy_to(&locker.object("abc")).await.unwrap(), Some("expire ab")),
        (locker.object("abc").move_to(&locker.object("ac")).await.unwrap(), Some("expire a")),
        (locker.object("b").put("x").await.unwrap(), None),
    ] {
        assert_eq!(info.expiry.map(|expiry| expiry.rule_id).as_deref(), wanted, "{}", info.name);
    }

    use Permission::{GetAttr, Read, SetAttr, Write};
    let grant = Grant::locker("data", [Read, Write, GetAttr, SetAttr]);
    let writer = connect_as(&cluster, client.create_key("writer", [grant]).await.unwrap()).await;
    let as_writer = writer.locker("data");
    assert_eq!(refusal(as_writer.set_lifecycle(vec![expire("", 1)]).await), ErrorKind::Denied);
    assert_eq!(refusal(as_writer.clear_lifecycle().await), ErrorKind::Denied);
    locker.set_lifecycle(vec![expire("", 70_000)]).await.unwrap();
    assert_eq!(as_writer.object("ab").stat().await.unwrap().expiry.unwrap().rule_id, "expire ");
}

#[tokio::test]
async fn a_new_leader_finishes_the_work() {
    let (mut cluster, client, locker) = start(short_days().osds(1).metadata(3)).await;
    until_three_vote(&client).await;
    let touch = async |number| locker.object(format!("tmp/{number}")).get_or_create().await;
    stream::iter(0..600).for_each_concurrent(32, async |n| _ = touch(n).await.unwrap()).await;
    locker.object("z").put("stays").await.unwrap();
    let first = leader(&cluster, &client).await;
    locker.set_lifecycle(vec![expire("tmp/", 1)]).await.unwrap();
    until("some have expired", async || locker.info().await.unwrap().objects < 601).await;
    cluster.metadata[first].kill();
    until_names(&locker, &["z"]).await;
}

#[tokio::test]
async fn a_backup_restores_the_rules_and_they_go_on_acting() {
    let (mut cluster, _, locker) = start(short_days().osds(1)).await;
    let rules: Vec<LifecycleRule> = vec![expire("tmp/", 1)];
    locker.object("stays").put("bytes").await.unwrap();
    locker.set_lifecycle(rules.clone()).await.unwrap();
    succeeds(&cluster, &["backup", "saved"]);
    start_empty(&mut cluster);
    succeeds(&cluster, &["restore", "saved"]);
    cluster.restart();

    let locker = cluster.client().await.locker("data");
    assert_eq!(locker.lifecycle().await.unwrap(), rules);
    locker.object("tmp/a").put("bytes").await.unwrap();
    until_names(&locker, &["stays"]).await;
}
