//! A disk that is alive and slow, and a node that keeps stalling. `berth-measure slow-disk` times
//! what clients see of them.

use std::time::Duration;

use berth_client::{Client, Locker, Safety};
use berth_e2e::{Cluster, Setup, Signal, Throttle, until};
use futures_util::future::{join_all, try_join_all};
use tokio::time::sleep;

use crate::fixture::{
    STRIPE, assert_same, disks, json, loop_device, noise, start, succeeds, until_copies,
    until_safety,
};

const CRAWL: Throttle = Throttle { bytes_per_s: 0, requests_per_s: 4 };
const STALL: Duration = Duration::from_secs(2);
/// The pieces of one object.
const PIECES: u64 = 16;

async fn put(locker: &Locker, seed: u64) {
    locker.object(seed.to_string()).put(noise(seed, PIECES as usize * STRIPE)).await.unwrap();
}

async fn check(locker: &Locker, seed: u64) {
    let found = locker.object(seed.to_string()).get().await.unwrap();
    assert_same(&found, &noise(seed, PIECES as usize * STRIPE), "an object");
}

async fn is_first_slow(client: &Client) -> bool {
    disks(client).await[0].slow
}

/// Keeps reading and writing until the first disk is called slow.
async fn work_until_first_is_slow(client: &Client, locker: &Locker) {
    // The loop may be cut off in its first put, and the callers read this object afterwards.
    put(locker, 0).await;
    let work = async {
        loop {
            put(locker, 0).await;
            check(locker, 0).await;
        }
    };
    tokio::select! {
        () = work => {}
        () = until("the disk is slow", async || is_first_slow(client).await) => {}
    }
}

/// The bytes of clients' pieces that the first node has written.
fn written_by_first(cluster: &Cluster) -> f64 {
    cluster.osds[0].metric("berth_osd_bytes_total{direction=\"write\"}").unwrap()
}

/// A new client has no lease yet, so its pieces go where the leader would have them now.
async fn new_locker(cluster: &Cluster) -> Locker {
    cluster.client().await.locker("data")
}

async fn until_first_is_used_again(cluster: &Cluster, client: &Client) {
    until("the disk is no longer slow", async || !is_first_slow(client).await).await;
    until_safety(client, Safety::Safe).await;
    let before = written_by_first(cluster);
    let takes_pieces = async || {
        put(&new_locker(cluster).await, 9).await;
        written_by_first(cluster) > before
    };
    until("the disk takes pieces", takes_pieces).await;
}

#[tokio::test]
async fn a_slow_disk_is_named_and_avoided_and_used_again_when_it_recovers() {
    let Some(device) = loop_device() else { return };
    let setup = Setup::new().osds(5).disk_size("512Mi").devices(&device.paths);
    let (cluster, client, locker) = start(setup).await;
    put(&locker, 1).await;
    device.hold(cluster.osds[0].process().id());
    device.throttle(0, CRAWL);
    work_until_first_is_slow(&client, &locker).await;

    assert!(succeeds(&cluster, &["status"]).contains("on osd-0 is slow"));
    assert_eq!(json(&cluster, &["status"])["disks"][0]["slow"], true);
    let shown = async || cluster.metadata[0].metric("berth_disks_slow") >= Some(1.0);
    until("the metric shows it", shown).await;

    // A write that is placed on a slow disk leaves it out, so none of these was placed on it.
    let left_out = || {
        let each = cluster.osds.iter().map(|osd| osd.metric("berth_osd_copies_left_out_total"));
        each.sum::<Option<f64>>().unwrap()
    };
    let locker = new_locker(&cluster).await;
    put(&locker, 2).await;
    let before = left_out();
    put(&locker, 3).await;
    assert_eq!(left_out(), before);
    check(&locker, 1).await;

    device.throttle(0, Throttle::default());
    until_first_is_used_again(&cluster, &client).await;
    join_all((0..4).map(|seed| check(&locker, seed))).await;
}

#[tokio::test]
async fn with_no_other_disk_a_write_leaves_the_slow_one_out_and_repair_makes_up_its_copy() {
    let Some(device) = loop_device() else { return };
    let setup = Setup::new().disk_size("512Mi").devices(&device.paths);
    let (mut cluster, client, locker) = start(setup).await;
    device.hold(cluster.osds[0].process().id());
    device.throttle(0, CRAWL);
    work_until_first_is_slow(&client, &locker).await;

    // The slow disk would take more than a minute over these pieces.
    let bytes = noise(1, 400 * STRIPE);
    let before = written_by_first(&cluster);
    locker.object("large").put(bytes.clone()).await.unwrap();
    assert!(written_by_first(&cluster) - before < bytes.len() as f64);
    until_safety(&client, Safety::Degraded).await;

    device.throttle(0, Throttle::default());
    until_safety(&client, Safety::Safe).await;
    cluster.osds[1].kill();
    cluster.osds[2].kill();
    assert_same(&locker.object("large").get().await.unwrap(), &bytes, "from that disk alone");
}

#[tokio::test]
async fn a_node_that_keeps_stalling_is_named_and_used_again_when_it_stops() {
    let (cluster, client, locker) = start(Setup::new().osds(5).disk_size("512Mi")).await;
    let node = cluster.osds[0].process();
    let stall = async {
        loop {
            node.signal(Signal::STOP);
            sleep(STALL).await;
            node.signal(Signal::CONT);
            sleep(STALL).await;
        }
    };
    tokio::select! {
        () = stall => {}
        () = work_until_first_is_slow(&client, &locker) => {}
    }
    node.signal(Signal::CONT);
    until_first_is_used_again(&cluster, &client).await;
    check(&locker, 0).await;
}

#[tokio::test]
async fn a_write_that_meets_a_stall_goes_on_with_its_majority() {
    let (cluster, client, locker) = start(Setup::new()).await;
    put(&locker, 1).await;
    until_copies(&client, 3 * PIECES).await;
    // The lease from before the stall still names the node, both first and last.
    cluster.osds[0].process().signal(Signal::STOP);
    put(&locker, 2).await;
    check(&locker, 1).await;
    let left_out =
        |osd: usize| cluster.osds[osd].metric("berth_osd_copies_left_out_total").unwrap();
    assert!(left_out(1) + left_out(2) > 0.0);
    cluster.osds[0].process().signal(Signal::CONT);
    until_safety(&client, Safety::Safe).await;
    check(&locker, 2).await;
}

#[tokio::test]
async fn a_disk_that_is_only_flooded_is_not_slow_and_misses_no_copy() {
    const RATE: u64 = 1_000_000;
    let Some(device) = loop_device() else { return };
    let setup = Setup::new().devices(&device.paths).env("BERTH_DISK_SPEED", RATE.to_string());
    let (cluster, _, locker) = start(setup).await;
    device.hold(cluster.osds[0].process().id());
    device.throttle(0, Throttle { bytes_per_s: RATE, requests_per_s: 0 });

    // Its peers keep up at once, and it has a queue of several seconds.
    let flood = (0..128).map(async |n| locker.object(n.to_string()).put(noise(n, STRIPE)).await);
    try_join_all(flood).await.unwrap();
    assert!(!cluster.metadata[0].log().contains("is slow"));
    for osd in &cluster.osds {
        assert_eq!(osd.metric("berth_osd_copies_left_out_total"), Some(0.0));
    }
}
