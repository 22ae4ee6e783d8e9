//! Old versions, bringing them back, and locking them.

use std::time::{SystemTime, UNIX_EPOCH};

use berth_client::{Attributes, ErrorKind, Locker, VersionId};
use berth_e2e::{Setup, until};
use serde_json::json;

use super::{berth, fails_with, json};
use crate::fixture::{names, refusal, start};

async fn put(locker: &Locker, name: &str, text: &'static str) -> VersionId {
    locker.object(name).put(text).await.unwrap().version_id.unwrap()
}

fn now_unix_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

/// A time after every change so far, and before any that follows.
async fn between_changes() -> u64 {
    let time = now_unix_ms();
    until("the clock has moved on", async || now_unix_ms() > time).await;
    time
}

#[tokio::test]
async fn deletes_and_overwrites_are_undone() {
    let (cluster, _, locker) = start(Setup::new().osds(1)).await;
    locker.object("d/early").put("from before").await.unwrap();
    fails_with(&cluster, "undelete -r data/d", "has no versioning");
    berth(&cluster, "locker update data --versioning on");
    let first = put(&locker, "d/a", "one").await;
    put(&locker, "d/ab", "other").await;
    let then_ms = between_changes().await;
    // This makes no version, so going back must leave the object alone.
    locker.object("d/early").append("!").await.unwrap();
    put(&locker, "d/a", "two").await;
    put(&locker, "d/late", "late").await;
    berth(&cluster, "rm -r data/d");

    let listed = json(&cluster, "ls data/d/a --versions");
    let markers =
        Vec::from_iter(listed.as_array().unwrap().iter().map(|it| it["delete_marker"] == true));
    assert_eq!(markers, [true, false, false, true, false]);
    assert_eq!(berth(&cluster, &format!("get data/d/a - --version {first}")), "one");
    assert_eq!(json(&cluster, "stat data/d/early --version null")["size"], 12);
    let old = locker.object("d/a").at_version(first);
    let refusals = [old.put("x").await.map(drop), old.attributes().set(Attributes::new()).await];
    for error in refusals.map(Result::unwrap_err) {
        assert!(error.to_string().starts_with(&format!("version {first} of")), "{error}");
    }

    fails_with(&cluster, "undelete data/d", "add -r");
    berth(&cluster, "undelete data/d/a");
    assert_eq!(names(locker.objects("")).await, ["d/a"]);
    let used_bytes = locker.info().await.unwrap().used_bytes;
    assert_eq!(locker.undelete("d/").run().await.unwrap(), 3);
    assert_eq!(locker.info().await.unwrap().used_bytes, used_bytes);

    let back = format!("undelete -r data/d --at @{}.{:03}", then_ms / 1000, then_ms % 1000);
    let plan = berth(&cluster, &format!("{back} --dry-run"));
    assert!(
        plan.contains("restore") && plan.contains("d/late") && !plan.contains("d/ab"),
        "{plan}"
    );
    assert_eq!(locker.object("d/a").get().await.unwrap(), "two");
    let before_ms = between_changes().await;
    assert!(berth(&cluster, &back).contains("put back 2 objects"));
    assert_eq!(names(locker.objects("")).await, ["d/a", "d/ab", "d/early"]);
    assert_eq!(locker.object("d/a").get().await.unwrap(), "one");

    // Going back is undone in turn, but for a name that is written after it was listed.
    let mut plan = locker.undelete("d/").at(before_ms);
    let step = plan.next().await.unwrap().unwrap();
    put(&locker, "d/a", "meanwhile").await;
    assert!(step.name() == "d/a" && !step.apply().await.unwrap());
    assert_eq!(plan.run().await.unwrap(), 1);
    assert_eq!(berth(&cluster, "get data/d/a -"), "meanwhile");
    assert_eq!(berth(&cluster, "get data/d/late -"), "late");

    berth(&cluster, &format!("cp data/d/a data/first --version {first}"));
    berth(&cluster, &format!("rm data/d/a --version {first}"));
    assert_eq!(refusal(old.get().await), ErrorKind::NotFound);
    assert_eq!(berth(&cluster, "get data/first -"), "one");
    berth(&cluster, "locker update data --versioning suspended");
    fails_with(&cluster, &back, "is suspended");
}

#[tokio::test]
async fn a_locked_version_stays_and_a_manifest_resets_no_setting() {
    let (cluster, client, _) = start(Setup::new().osds(1)).await;
    let manifest =
        "apiVersion: berth.dev/v1alpha1\nkind: Locker\nmetadata: {name: vault}\nspec: {}\n";
    std::fs::write(cluster.scratch().join("vault.yaml"), manifest).unwrap();
    berth(&cluster, "apply -f vault.yaml");
    let name = client.lockers().collect().await.unwrap().into_iter().find(|it| it.owner.is_some());
    let name = name.unwrap().name;
    let settings = "--default-retention governance:1d --snapshot-every 1h --snapshot-keep 2";
    berth(&cluster, &format!("locker update {name} --object-lock {settings}"));
    berth(&cluster, "apply -f vault.yaml");
    let shown = json(&cluster, &format!("locker show {name}"));
    assert_eq!((&shown["versioning"], &shown["object_lock"]), (&json!("on"), &json!(true)));
    assert_eq!(
        shown["default_retention"],
        json!({ "mode": "governance", "period_ms": 86_400_000 })
    );
    assert_eq!(shown["snapshot_schedule"], json!({ "every_ms": 3_600_000, "keep": 2 }));

    let vault = client.locker(&name);
    let governed = format!("{name}/a --version {}", put(&vault, "a", "one").await);
    let complying = format!("{name}/a --version {}", put(&vault, "a", "two").await);
    berth(&cluster, &format!("retention set {name}/a --mode compliance --until 2d"));
    berth(&cluster, &format!("rm {name}/a"));
    fails_with(&cluster, &format!("rm {governed}"), "governance mode");
    fails_with(&cluster, &format!("rm {complying} --bypass-governance"), "compliance mode");
    fails_with(&cluster, &format!("retention clear {complying} --bypass-governance"), "compliance");
    assert_eq!(refusal(client.force_delete_locker(&name).await), ErrorKind::Locked);

    assert_eq!(json(&cluster, &format!("legal-hold set {governed}"))["legal_hold"], true);
    fails_with(&cluster, &format!("rm {governed} --bypass-governance"), "legal hold");
    berth(&cluster, &format!("legal-hold clear {governed}"));
    berth(&cluster, &format!("rm {governed} --bypass-governance"));
    assert_eq!(berth(&cluster, &format!("get {complying} -")), "two");
}
