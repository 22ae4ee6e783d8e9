//! The version gate, as far as this build alone can show it. `released` has two builds meet.

use std::path::Path;

use berth_client::Client;
use berth_e2e::{Setup, until};
use serde_json::{Value, json};

use crate::fixture::{fails_with, json, refusal, start, succeeds};
use crate::stored::{self, ARCHIVES, LOCKERS};

fn column(servers: &Value, name: &str) -> Value {
    servers.as_array().unwrap().iter().map(|server| server[name].clone()).collect()
}

async fn until_servers(client: &Client, count: usize) {
    let listed = async || client.upgrade_status().await.unwrap().servers.len() == count;
    until(&format!("{count} servers are listed"), listed).await;
}

#[tokio::test]
async fn a_new_cluster_starts_at_the_newest_version_and_lists_every_server() {
    let (mut cluster, client, _) = start(Setup::new().metadata(3).osds(1)).await;
    until_servers(&client, 5).await;
    let status = json(&cluster, &["upgrade", "status"]);
    assert_eq!([&status["active"], &status["target"]], [2, 2]);
    let member = "metadata-server";
    assert_eq!(
        column(&status["servers"], "kind"),
        json!([member, member, member, "osd-node", "s3-gateway"])
    );
    assert_eq!(column(&status["servers"], "supports"), json!([2, 2, 2, 2, 2]));
    assert_eq!(succeeds(&cluster, &["upgrade", "finish"]), "version 2 is active\n");

    cluster.gateways[0].stop();
    until_servers(&client, 4).await;
    let grant = berth_client::Grant::locker("data", [berth_client::Permission::Read]);
    let key = client.create_key("tenant", [grant]).await.unwrap();
    let tenant = crate::fixture::connect_as(&cluster, key).await;
    assert_eq!(refusal(tenant.upgrade_status().await), berth_client::ErrorKind::Denied);
    assert_eq!(refusal(tenant.finish_upgrade().await), berth_client::ErrorKind::Denied);
}

#[tokio::test]
async fn dev_opens_an_old_directory_and_leaves_it_at_its_version_until_told() {
    let newer = Setup::new().osds(1).start();
    let backup = newer.scratch().join("backup");
    succeeds(&newer, &["backup", backup.to_str().unwrap()]);

    let mut cluster = stored::unpack(&Path::new(ARCHIVES).join("1.tar.zst"));
    cluster.restart();
    assert!(cluster.dev_log().contains("`berth upgrade finish`"));
    assert_eq!(json(&cluster, &["upgrade", "status"])["active"], 1);
    assert!(succeeds(&cluster, &["status"]).contains("upgrade   not finished"));
    fails_with(&cluster, &["restore", backup.to_str().unwrap()], "run `berth upgrade finish`");
    stored::check(&cluster, &LOCKERS[..1]).await;
    succeeds(&cluster, &["locker", "create", "new", "--iops", "none", "--max-objects", "none"]);
    for setting in ["--iops", "--max-objects"] {
        let update = ["locker", "update", "new", setting, "1"];
        fails_with(&cluster, &update, "run `berth upgrade finish`");
    }
    // A copy moves its bytes, and a rename is refused.
    succeeds(&cluster, &["touch", "new/a"]);
    succeeds(&cluster, &["cp", "new/a", "new/b"]);
    fails_with(&cluster, &["mv", "new/b", "new/c"], "run `berth upgrade finish`");
    fails_with(&cluster, &["snapshot", "create", "new@a"], "run `berth upgrade finish`");
    succeeds(&cluster, &["key", "create", "whole", "--grant", "new:read-write"]);
    for (command, name, flag) in [
        ("create", "part", "--grant=new/a/:read"),
        ("create", "brief", "--expires=1d"),
        ("update", "whole", "--create-lockers=1"),
    ] {
        fails_with(&cluster, &["key", command, name, flag], "run `berth upgrade finish`");
    }
    let add_rule = ["lifecycle", "add", "new", "a", "--expire", "1d"];
    fails_with(&cluster, &add_rule, "run `berth upgrade finish`");
    succeeds(&cluster, &["lifecycle", "clear", "new"]);
    assert_eq!(json(&cluster, &["rm", "-r", "new/"])["objects"], 2);
    succeeds(&cluster, &["locker", "delete", "new"]);

    // The node may still serve for some seconds, and nothing says that it has been upgraded.
    cluster.osds[0].kill();
    let client = cluster.client().await;
    let unheard = async || !client.upgrade_status().await.unwrap().behind().is_empty();
    until("the node is not heard from", unheard).await;
    fails_with(&cluster, &["upgrade", "finish"], "osd-node osd-0 at");
    cluster.osds[0].start();
    succeeds(&cluster, &["upgrade", "finish"]);

    cluster.restart();
    assert!(!cluster.dev_log().contains("upgrade"));
    assert_eq!(json(&cluster, &["upgrade", "status"])["active"], 2);
    stored::check(&cluster, &LOCKERS[1..]).await;
}
