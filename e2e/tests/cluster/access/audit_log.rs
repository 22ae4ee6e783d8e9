//! Who did what: the lines for a collector, and the history for `berth audit`.

use std::collections::BTreeSet;
use std::fs;

use berth_client::{
    AccessKey, AuditEvent, AuditFilter, Call, Client, Grant, LockerOptions, Permissions,
    TemporaryKeyOptions, Trigger, Versioning,
};
use berth_e2e::{Cluster, Setup, until};
use futures_util::future::join_all;
use serde_json::Value;

use super::connect_with;
use crate::backups::start_empty;
use crate::fixture::{connect_as, create_locker, leader, noise, start, succeeds, three_members};

async fn history(client: &Client, filter: AuditFilter) -> Vec<AuditEvent> {
    let mut events = client.audit(filter);
    let mut all = Vec::new();
    while let Some(event) = events.next().await.unwrap() {
        all.push(event);
    }
    all
}

/// Each event as `KEY ACTION NAME RESULT`, sorted.
async fn summary(client: &Client, filter: AuditFilter) -> Vec<String> {
    let line = |AuditEvent { key, action, name, result, .. }| {
        format!("{key} {action} {} {result}", name.as_deref().unwrap_or("-"))
    };
    let mut lines: Vec<_> = history(client, filter).await.into_iter().map(line).collect();
    lines.sort();
    lines
}

/// All that the members have written for a collector.
fn text(cluster: &Cluster) -> String {
    let read = |member: &berth_e2e::Server| fs::read_to_string(member.dir().join("audit.log"));
    cluster.metadata.iter().map(|member| read(member).unwrap()).collect()
}

/// The whole lines among those.
fn lines(cluster: &Cluster) -> Vec<Value> {
    let text = text(cluster);
    let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap()).collect()
}

async fn tenant(cluster: &Cluster, admin: &Client, name: &str, grant: Grant) -> Client {
    connect_as(cluster, admin.create_key(name, [grant]).await.unwrap()).await
}

#[tokio::test]
async fn every_change_and_refusal_is_there_and_reads_where_asked() {
    let (cluster, admin, _) = start(Setup::new().osds(1)).await;
    create_locker(&admin, "docs", LockerOptions::new().versioning(Versioning::On)).await;
    let app = tenant(&cluster, &admin, "app", Grant::locker("docs", Permissions::all())).await;
    let docs = app.locker("docs");
    let written = docs.object("a").put("x").await.unwrap();
    docs.object("b").put("x").await.unwrap();
    docs.object("a").get().await.unwrap();
    admin.update_locker("docs", LockerOptions::new().audit_reads(true)).await.unwrap();
    docs.object("b").get().await.unwrap();
    docs.list("both").get_or_create().await.unwrap();
    docs.list("both").insert(["a", "b"]).await.unwrap();
    docs.list("both").delete_members().await.unwrap();
    app.locker("data").object("theirs").get().await.unwrap_err();
    app.locker("data").object("theirs").delete().await.unwrap_err();
    app.revoke_key("app").await.unwrap_err();

    let of_app = AuditFilter::new().key("app");
    assert_eq!(
        summary(&admin, of_app.clone()).await,
        [
            "app AddToList a ok",
            "app AddToList b ok",
            "app CreateCollection both ok",
            "app DeleteObject a ok",
            "app DeleteObject b ok",
            "app DeleteObject theirs no-such-locker",
            "app GetObject b ok",
            "app GetObject theirs no-such-locker",
            "app PutObject a ok",
            "app PutObject b ok",
            "app RevokeKey app denied",
        ]
    );
    let events = history(&admin, of_app).await;
    let put = events.iter().find(|event| event.action == "PutObject").unwrap();
    assert_eq!(put.version, written.version_id.map(|id| id.to_string()));
    assert!(events.iter().all(|event| event.address.is_some_and(|from| from.is_loopback())));

    succeeds(&cluster, &["backup", "saved"]);
    let of_admin = summary(&admin, AuditFilter::new().key("(admin)")).await;
    for act in ["Backup - ok", "CreateKey app ok", "CreateLocker - ok", "UpdateLocker - ok"] {
        assert!(of_admin.contains(&format!("(admin) {act}")), "{act} is not in {of_admin:?}");
    }
}

#[tokio::test]
async fn a_tenant_sees_only_its_own_and_nothing_of_an_earlier_locker_of_its_name() {
    let (cluster, admin, data) = start(Setup::new().osds(1)).await;
    let earlier = create_locker(&admin, "docs", LockerOptions::new()).await;
    earlier.object("earlier").put("x").await.unwrap();
    admin.force_delete_locker("docs").await.unwrap();
    create_locker(&admin, "docs", LockerOptions::new()).await;
    let owner = tenant(&cluster, &admin, "owner", Grant::locker("docs", Permissions::all())).await;
    let team =
        tenant(&cluster, &admin, "team", Grant::under("docs", "t/", Permissions::all())).await;
    data.object("elsewhere").put("x").await.unwrap();
    owner.locker("docs").object("private").put("x").await.unwrap();
    team.locker("docs").object("t/a").put("x").await.unwrap();

    assert_eq!(summary(&team, AuditFilter::new()).await, ["team PutObject t/a ok"]);
    assert_eq!(
        summary(&owner, AuditFilter::new()).await,
        ["(admin) CreateLocker - ok", "owner PutObject private ok", "team PutObject t/a ok"]
    );
    assert!(owner.audit(AuditFilter::new().locker("data")).next().await.is_err());
    let anybody = connect_as(&cluster, AccessKey::anonymous()).await;
    assert!(anybody.audit(AuditFilter::new()).next().await.is_err());
}

#[tokio::test]
async fn a_name_forges_no_line_and_no_line_holds_a_secret() {
    let (cluster, admin, _) = start(Setup::new().osds(1)).await;
    let key = admin.create_key("app", [Grant::locker("data", Permissions::all())]).await.unwrap();
    let app = connect_as(&cluster, key.clone()).await;
    let temporary = app.temporary_key(TemporaryKeyOptions::new("job")).await.unwrap();
    let session = connect_with(&cluster, temporary.clone()).await;
    let name = "a\"}\n{\"key\":\"forged\"}\u{2028}\u{85}\r\x1b[2J";
    session.locker("data").object(name).put("x").await.unwrap();
    let wrong = AccessKey::new(key.id(), "not-the-secret-of-this-key");
    assert!(Client::connect(cluster.config().access_key(wrong.clone())).await.is_err());

    let has = |field: &str, value: &str| lines(&cluster).iter().any(|line| line[field] == value);
    let are_written = async || has("name", name) && has("result", "unauthenticated");
    until("both lines are written", are_written).await;
    assert!(has("session", "job") && has("action", "AssumeRole") && !has("key", "forged"));
    let shown = succeeds(&cluster, &["audit"]);
    assert_eq!(shown.lines().filter(|line| line.contains("forged")).count(), 1);
    let admins = cluster.variable("BERTH_SECRET_ACCESS_KEY").unwrap();
    for text in [text(&cluster), shown] {
        assert!(!text.contains(['\u{2028}', '\u{85}', '\r', '\x1b']), "{text}");
        for secret in
            [key.secret(), temporary.key.secret(), &temporary.token, wrong.secret(), &admins]
        {
            assert!(!text.contains(secret));
        }
    }
}

#[tokio::test]
async fn answered_changes_keep_their_events_through_a_failover_and_a_restore() {
    let (mut cluster, admin, locker) = start(three_members().osds(1)).await;
    let mut wanted = Vec::new();
    for round in 0..2 {
        let old_leader = leader(&cluster, &admin).await;
        for number in 0..10 {
            let name = format!("{round}-{number}");
            locker.object(&name).get_or_create().await.unwrap();
            wanted.push(format!("(admin) PutObject {name} ok"));
        }
        cluster.metadata[old_leader].kill();
        locker.info().await.unwrap();
        cluster.metadata[old_leader].start();
    }
    let puts = async |client: &Client| {
        let mut all = summary(client, AuditFilter::new().locker("data")).await;
        all.retain(|line| line.contains("PutObject"));
        all
    };
    assert_eq!(puts(&admin).await, wanted);
    let names = || {
        let all = lines(&cluster);
        all.iter()
            .filter_map(|line| Some(line["name"].as_str()?.to_owned()))
            .collect::<BTreeSet<_>>()
    };
    until("each has its line", async || names().len() == wanted.len()).await;

    succeeds(&cluster, &["backup", "saved"]);
    start_empty(&mut cluster);
    succeeds(&cluster, &["restore", "saved"]);
    cluster.restart();
    let admin = cluster.client().await;
    admin.locker("data").object("after").get_or_create().await.unwrap();
    wanted.push("(admin) PutObject after ok".into());
    assert_eq!(puts(&admin).await, wanted);
}

#[tokio::test]
async fn a_flood_is_counted_and_pushes_out_only_its_own_history() {
    const HISTORY_BYTES: f64 = (256 << 10) as f64;
    let (cluster, admin, quiet) =
        start(Setup::new().osds(1).env("BERTH_AUDIT_HISTORY", "256Ki")).await;
    quiet.object("kept").put("x").await.unwrap();
    create_locker(&admin, "loud", LockerOptions::new()).await;
    let loud =
        tenant(&cluster, &admin, "loud", Grant::under("loud", "a/", Permissions::all())).await;
    let metric = |series| cluster.metadata[0].metric(series).unwrap();
    let mut sent = 0;
    while sent < 2000 || metric("berth_audit_dropped_total{from=\"both\"}") == 0.0 {
        assert!(sent < 100_000, "nothing is ever dropped");
        let refused = (sent..sent + 250).map(async |number| {
            let name: String =
                noise(number, 500).iter().map(|byte| format!("{byte:02x}")).collect();
            loud.locker("loud").object(name).stat().await.unwrap_err();
        });
        join_all(refused).await;
        sent += 250;
    }

    let accounted = || {
        let count = |line: &Value| match (line["action"].as_str(), line["detail"].as_str()) {
            (Some("Dropped"), Some(detail)) => detail.split(' ').next().unwrap().parse().unwrap(),
            _ => u64::from(line["key"] == "loud"),
        };
        lines(&cluster).iter().map(count).sum::<u64>()
    };
    until("each refusal has a line or is counted", async || accounted() == sent).await;
    until("the history is cut", async || metric("berth_audit_history_bytes") <= HISTORY_BYTES)
        .await;
    let kept = summary(&admin, AuditFilter::new().locker("data")).await;
    assert!(kept.contains(&"(admin) PutObject kept ok".into()), "{kept:?}");
}

#[tokio::test]
async fn requests_errors_and_bytes_are_counted_by_locker() {
    let (cluster, admin, locker) = start(Setup::new().osds(1)).await;
    let reader =
        tenant(&cluster, &admin, "reader", Grant::locker("data", Permissions::read_only())).await;
    locker.object("a").put(noise(1, 5000)).await.unwrap();
    reader.locker("data").object("a").read(..3000).await.unwrap();
    reader.locker("data").object("a").delete().await.unwrap_err();
    reader.locker("never-made").object("a").get().await.unwrap_err();

    let member = &cluster.metadata[0];
    let counted =
        |what: &str| member.metric(&format!("berth_locker_{what}_total{{locker=\"data\"}}"));
    let is_counted = async || {
        ["bytes_in", "bytes_out", "errors"].map(counted) == [5000.0, 3000.0, 1.0].map(Some)
    };
    until("the calls are counted", is_counted).await;
    assert!(counted("requests") >= Some(3.0));
    assert!(!member.page("/metrics").unwrap().1.contains("never-made"));
}

#[tokio::test]
async fn a_move_or_a_copy_between_lockers_is_an_event_in_both() {
    let (_cluster, admin, data) = start(Setup::new().osds(1)).await;
    let other = create_locker(&admin, "other", LockerOptions::new()).await;
    data.object("a").put("x").await.unwrap();
    data.object("a").copy_to(&other.object("copy")).await.unwrap();
    data.object("a").move_to(&other.object("moved")).await.unwrap();
    // The second time changes nothing.
    for _ in 0..2 {
        other.attachments().attach(Call::new("zstd"), Trigger::Write).await.unwrap();
    }
    for (locker, wanted) in [
        ("data", &["CopyFromObject to other/copy", "MoveObject to other/moved"][..]),
        ("other", &["CopyObject from data/a", "MoveObject from data/a", "AttachFunction zstd"]),
    ] {
        let events = history(&admin, AuditFilter::new().locker(locker)).await;
        let described = events
            .into_iter()
            .skip(1)
            .filter_map(|it| Some(format!("{} {}", it.action, it.detail?)));
        assert_eq!(Vec::from_iter(described), wanted);
    }
}
