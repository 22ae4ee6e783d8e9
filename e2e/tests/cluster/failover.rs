//! One server fails, and its clients see no error.

use std::time::Instant;

use berth_client::Safety;
use berth_e2e::{Setup, Signal, until};

use crate::crashes::has_purged;
use crate::fixture::{
    leader, start, three_members, until_disks_up, until_safety, until_three_vote,
};
use crate::load::Load;

/// More than can have been under way at a fault, so that some began after it.
const FRESH_STEPS: usize = 20;

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_and_appends_land_once_when_the_leader_is_killed() {
    let (mut cluster, client, locker) = start(three_members()).await;
    let load = Load::start(&locker);
    for _ in 0..2 {
        until_three_vote(&client).await;
        let leader = leader(&cluster, &client).await;
        load.advance(50).await;
        let killed = Instant::now();
        cluster.metadata[leader].kill();
        load.advance(FRESH_STEPS).await;
        println!("writes went on {:.2?} after the leader was killed", killed.elapsed());
        cluster.metadata[leader].start();
    }
    load.finish().await.verify(&locker).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_leader_is_replaced_and_does_no_harm_when_it_wakes() {
    let (cluster, client, locker) = start(three_members()).await;
    let frozen = cluster.metadata[leader(&cluster, &client).await].process();
    let load = Load::start(&locker);
    load.advance(50).await;
    let stopped = Instant::now();
    frozen.signal(Signal::STOP);
    load.advance(FRESH_STEPS).await;
    println!("writes went on {:.2?} after the leader was frozen", stopped.elapsed());
    frozen.signal(Signal::CONT);
    load.advance(50).await;
    until_three_vote(&client).await;
    load.finish().await.verify(&locker).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_member_rejoins_as_a_new_one_and_counts_towards_a_majority() {
    let (mut cluster, client, locker) =
        start(three_members().env("BERTH_SNAPSHOT_AFTER", "200")).await;
    let load = Load::start(&locker);
    while !cluster.metadata.iter().all(has_purged) {
        load.advance(50).await;
    }
    let ledger = load.finish().await;
    let before = client.status().await.unwrap();

    // The first member is the one that might take itself for a founder.
    cluster.metadata[0].kill();
    std::fs::remove_dir_all(cluster.metadata[0].dir().join("data")).unwrap();
    cluster.metadata[0].start();
    let replaced = async || {
        let members = client.status().await.unwrap().members;
        members.iter().all(|member| member.id != before.members[0].id)
    };
    until("its old id is gone", replaced).await;
    until_three_vote(&client).await;

    let another = leader(&cluster, &client).await.max(1);
    cluster.metadata[another].kill();
    let load = Load::resume(&locker, ledger);
    load.advance(FRESH_STEPS).await;
    load.finish().await.verify(&locker).await;
    assert_eq!(client.status().await.unwrap().id, before.id);
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_and_writes_go_on_with_one_osd_node_killed() {
    let (mut cluster, client, locker) = start(Setup::new().disk_size("128Mi")).await;
    let load = Load::start(&locker);
    load.advance(50).await;
    cluster.osds[0].kill();
    load.advance(50).await;
    let ledger = load.finish().await;
    ledger.verify(&locker).await;
    until_disks_up(&client, 2).await;
    until_safety(&client, Safety::Degraded).await;

    // What was written on two disks outlives the loss of either.
    cluster.osds[0].start();
    cluster.osds[1].kill();
    ledger.verify(&locker).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_and_writes_go_on_with_one_osd_node_frozen() {
    let (cluster, client, locker) = start(Setup::new().disk_size("128Mi")).await;
    let load = Load::start(&locker);
    load.advance(50).await;
    let stopped = Instant::now();
    cluster.osds[0].process().signal(Signal::STOP);
    load.advance(FRESH_STEPS).await;
    println!("writes went on {:.2?} after the osd-node was frozen", stopped.elapsed());
    let ledger = load.finish().await;
    ledger.verify(&locker).await;

    cluster.osds[0].process().signal(Signal::CONT);
    until_disks_up(&client, 3).await;
    let load = Load::resume(&locker, ledger);
    load.advance(FRESH_STEPS).await;
    load.finish().await.verify(&locker).await;
}
