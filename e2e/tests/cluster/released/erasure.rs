//! Erasure coding waits for the upgrade, and then the released client uses a coded locker.

use std::fs;

use berth_e2e::{Cluster, built, until};

use super::old_berth;
use crate::fixture::{
    assert_same, fails_with, noise, scrub, short_lived, succeeds, until_copies, until_disks_up,
};

const STRIPE: usize = 512 << 10;

#[tokio::test]
#[ignore = "needs the released build: run e2e/released/test"]
async fn a_scheme_waits_for_version_2_and_then_serves_the_released_client() {
    let mut cluster = short_lived().program(old_berth()).start();
    let mut bytes = noise(1, 2 * STRIPE).to_vec();
    fs::write(cluster.scratch().join("file"), &bytes).unwrap();
    succeeds(&cluster, &["locker", "create", "data", "--stripe-size", "512Ki"]);
    succeeds(&cluster, &["put", "file", "data/early"]);

    cluster.set_program(&built());
    cluster.restart();
    let commands: [&[&str]; 3] = [
        &["locker", "update", "data", "--erasure", "2+1"],
        &["locker", "create", "new", "--erasure", "2+1"],
        &["locker", "update", "data", "--cold-erasure", "2+1"],
    ];
    commands.iter().for_each(|command| fails_with(&cluster, command, "version 2"));
    succeeds(&cluster, &["upgrade", "finish"]);
    commands[..2].iter().for_each(|command| _ = succeeds(&cluster, command));
    succeeds(&cluster, &["put", "file", "data/new"]);

    cluster.set_program(&old_berth());
    succeeds(&cluster, &["put", "file", "data/old"]);
    let client = cluster.client().await;
    let is_coded = async || scrub(&client).await.bytes == (3 * bytes.len() * 3 / 2) as u64;
    until("what either client wrote is coded", is_coded).await;
    until_copies(&client, 3 * 2 * 3).await;
    for command in [&["status"][..], &["locker", "list"], &["locker", "show", "data"], &["scrub"]] {
        succeeds(&cluster, command);
    }

    let get = |cluster: &Cluster, name: &str| {
        succeeds(cluster, &["get", &format!("data/{name}"), "got"]);
        fs::read(cluster.scratch().join("got")).unwrap()
    };
    assert_same(&get(&cluster, "new"), &bytes, "with every node up");
    cluster.osds[0].kill();
    for name in ["early", "new", "old"] {
        assert_same(&get(&cluster, name), &bytes, name);
    }
    until_disks_up(&client, 2).await;
    succeeds(&cluster, &["put", "file", "data/new", "--offset", "1000"]);
    bytes = [&bytes[..1000], &bytes].concat();
    assert_same(&get(&cluster, "new"), &bytes, "after an offset write");
}
