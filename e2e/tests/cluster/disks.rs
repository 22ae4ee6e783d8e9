//! Which disks a node takes, and which of them a piece goes to.

use std::fs;
use std::io::Write;
use std::process::Command;
use std::time::Duration;

use berth_client::{Client, ErrorKind, LockerOptions, Tier};
use berth_e2e::Setup;

use crate::fixture::{
    STRIPE, assert_same, create_locker, disks, noise, refusal, start, until_copies, until_disks_up,
};

async fn copies_on(client: &Client, node: &str) -> Vec<u64> {
    disks(client).await.iter().filter(|disk| disk.node == node).map(|disk| disk.pieces).collect()
}

#[tokio::test]
async fn with_too_few_disks_a_write_fails_with_the_reason_and_reads_go_on() {
    let (mut cluster, client, locker) = start(Setup::new()).await;
    let wide = create_locker(&client, "wide", LockerOptions::new().replicas(7)).await;
    let error = wide.object("a").put("x").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooFewDisks);
    assert!(error.to_string().contains("needs 4 nodes"), "{error}");

    locker.object("a").put("old").await.unwrap();
    cluster.osds[0].kill();
    cluster.osds[1].kill();
    until_disks_up(&client, 1).await;
    let hasty = Client::connect(cluster.config().timeout(Duration::from_secs(2))).await.unwrap();
    let error = hasty.locker("data").object("a").put("new").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains("1 of 3 are up"), "{error}");
    assert_eq!(locker.object("a").get().await.unwrap(), "old");

    cluster.osds[0].start();
    locker.object("a").put("new").await.unwrap();
}

#[tokio::test]
async fn a_node_uses_all_its_disks_and_holds_one_copy_of_a_piece() {
    let (mut cluster, client, locker) = start(Setup::new().osds(2)).await;
    cluster.add_osd(&["--disk", "first.disk", "--disk", "second.disk", "--io", "threads"]).start();
    until_disks_up(&client, 4).await;
    client.update_locker("data", LockerOptions::new().replicas(3)).await.unwrap();
    // Each client draws eight placements, so one disk is left out of all 32 once in 2^31 runs.
    let bytes = noise(1, 8 * STRIPE);
    for name in ["a", "b", "c", "d"] {
        cluster.client().await.locker("data").object(name).put(bytes.clone()).await.unwrap();
    }
    until_copies(&client, 3 * 32).await;
    let shares = copies_on(&client, "osd-2").await;
    assert!(shares.iter().sum::<u64>() == 32 && !shares.contains(&0), "{shares:?}");

    cluster.osds[0].kill();
    cluster.osds[1].kill();
    assert_same(&locker.object("a").get().await.unwrap(), &bytes, "from that node alone");
}

#[tokio::test]
async fn copies_go_to_distinct_zones_and_to_the_lockers_tier() {
    let (mut cluster, client, _) = start(Setup::new().osds(1)).await;
    let options = LockerOptions::new().replicas(2).tier(Some(Tier::Hdd));
    let locker = create_locker(&client, "slow", options).await;
    assert_eq!(refusal(locker.object("a").put("x").await), ErrorKind::TooFewDisks);

    for zone in ["east", "east", "east", "west"] {
        cluster.add_osd(&["--tier", "hdd", "--zone", zone]).spawn();
    }
    until_disks_up(&client, 5).await;
    locker.object("a").put(noise(1, 16 * STRIPE)).await.unwrap();
    until_copies(&client, 2 * 16).await;
    assert_eq!(copies_on(&client, "osd-0").await, [0]);
    assert_eq!(copies_on(&client, "osd-4").await, [16]);
}

/// A loop device, until it is dropped.
struct LoopDevice(String);

impl LoopDevice {
    fn attach(file: &std::path::Path) -> Option<Self> {
        let attached = Command::new("losetup").args(["--find", "--show"]).arg(file).output();
        if let Some(output) = attached.ok().filter(|output| output.status.success()) {
            return Some(Self(String::from_utf8(output.stdout).unwrap().trim().to_owned()));
        }
        assert!(
            std::env::var_os("BERTH_TEST_REQUIRE_ALL").is_none(),
            "cannot attach a loop device"
        );
        // The test harness would swallow `eprintln!`.
        writeln!(std::io::stderr(), "SKIPPED: a device of noise, as there is no loop device")
            .unwrap();
        None
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
fn a_device_that_reads_as_noise_is_taken_after_the_commands_that_its_refusal_gives() {
    let mut cluster = Setup::new().osds(1).start();
    let file = cluster.scratch().join("volume");
    // Its size is no whole number of pages.
    fs::write(&file, noise(1, (16 << 20) + 1536)).unwrap();
    let Some(device) = LoopDevice::attach(&file) else { return };
    let node = cluster.add_osd(&["--disk", &device.0, "--disk-size", "16Mi"]);
    node.spawn();
    assert_eq!(node.wait().unwrap().code(), Some(1));
    let log = node.log();
    let commands = log.split('`').find(|quoted| quoted.starts_with("dd ")).expect(&log);
    assert_eq!(commands.matches(&format!("of='{}' ", device.0)).count(), 2, "{commands}");
    assert!(Command::new("sh").args(["-c", commands]).output().unwrap().status.success());
    node.start();
    node.kill();
}

#[test]
fn a_foreign_file_a_disk_in_use_and_another_clusters_disk_are_refused_untouched() {
    let mut cluster = Setup::new().osds(1).start();
    let mut other = Setup::new().osds(1).start();
    other.kill();
    let foreign = cluster.scratch().join("thesis.pdf");
    fs::write(&foreign, noise(1, 8 << 20)).unwrap();
    for (path, reason) in [
        (foreign, "holds other data"),
        (cluster.osds[0].dir().join("berth.disk"), "in use"),
        (other.osds[0].dir().join("berth.disk"), "belongs to cluster"),
    ] {
        let before = fs::read(&path).unwrap();
        let node = cluster.add_osd(&["--disk", path.to_str().unwrap()]);
        node.spawn();
        assert_eq!(node.wait().unwrap().code(), Some(1));
        assert!(node.log().contains(reason), "{}", node.log());
        assert_same(&fs::read(&path).unwrap(), &before, reason);
    }
}
