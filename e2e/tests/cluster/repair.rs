//! Copies that are lost, damaged or in the wrong place are made good.

use std::fs;

use berth_client::{Bytes, Call, Client, Locker, LockerOptions, ObjectInfo, Safety, Tier, Trigger};
use berth_e2e::{Setup, until};

use crate::corruption::flip;
use crate::fixture::{
    STRIPE, assert_same, disks, fails_with, noise, run, scrub, short_lived, start, succeeds,
    until_copies, until_disks_up, until_safety,
};
use crate::wire::{Wire, admin_key, put};

const PIECES: u64 = 20 + 300 + 1 + 1;

fn impatient() -> Setup {
    short_lived().env("BERTH_REPAIR_AFTER", "1s")
}

/// Small objects, one of many pages of extents, one that is compressed, and one whose piece is
/// split.
async fn fill(locker: &Locker) -> Vec<(String, Bytes)> {
    let mut all: Vec<_> = (0..20).map(|n| (format!("small/{n}"), noise(n, 5000))).collect();
    all.push(("large".into(), noise(20, 300 * STRIPE)));
    for (name, bytes) in &all {
        locker.object(name).put(bytes.clone()).await.unwrap();
    }
    let compressed = locker.object("compressed");
    compressed.get_or_create().await.unwrap();
    compressed.attachments().attach(Call::new("zstd"), Trigger::Write).await.unwrap();
    compressed.put(vec![7; STRIPE]).await.unwrap();
    locker.object("small/0").write_at(1000, "x").await.unwrap();
    all[0].1 = [&all[0].1[..1000], b"x", &all[0].1[1001..]].concat().into();
    all.push(("compressed".into(), vec![7; STRIPE].into()));
    all
}

async fn verify(locker: &Locker, all: &[(String, Bytes)]) {
    for (name, bytes) in all {
        assert_same(&locker.object(name).get().await.unwrap(), bytes, name);
    }
}

async fn pieces_on(client: &Client, node: &str) -> u64 {
    disks(client)
        .await
        .iter()
        .filter(|disk| disk.node == node && disk.up)
        .map(|disk| disk.pieces)
        .sum()
}

#[tokio::test]
async fn losing_each_original_disk_in_turn_loses_nothing() {
    let (mut cluster, client, locker) =
        start(short_lived().env("BERTH_REPLACE_MISSING_DISKS", "false")).await;
    let all = fill(&locker).await;
    for (index, node) in ["osd-0", "osd-1", "osd-2"].into_iter().enumerate() {
        fails_with(&cluster, &["disk", "forget", node], "is up");
        let osd = &mut cluster.osds[index];
        let path = "berth.disk";
        osd.kill();
        fs::remove_file(osd.dir().join(path)).unwrap();
        osd.spawn();
        assert_eq!(osd.wait().unwrap().code(), Some(1));
        assert!(osd.log().contains("it is empty, and disk") && !osd.dir().join(path).exists());

        until_disks_up(&client, 2).await;
        until_safety(&client, Safety::Degraded).await;
        assert!(succeeds(&cluster, &["status"]).contains("degraded: all can be read"));
        succeeds(&cluster, &["disk", "forget", node]);
        cluster.osds[index].start();
        until_safety(&client, Safety::Safe).await;
    }
    verify(&locker, &all).await;
    let report = scrub(&client).await;
    assert_eq!((report.copies, report.damaged_copies, report.orphans), (3 * PIECES, 0, 0));
    assert!(succeeds(&cluster, &["status"]).contains("safe: every piece"));
}

#[tokio::test]
async fn a_disk_that_returns_keeps_what_is_good_gets_what_it_missed_and_frees_the_rest() {
    let (mut cluster, client, locker) = start(impatient()).await;
    let all = fill(&locker).await;
    cluster.osds[0].kill();
    locker.object("missed").put("new").await.unwrap();
    locker.object("small/1").delete().await.unwrap();
    until_safety(&client, Safety::Degraded).await;
    cluster.osds[0].start();
    until_safety(&client, Safety::Safe).await;
    until_copies(&client, 3 * PIECES).await;
    assert_eq!(cluster.osds[0].metric("berth_osd_bytes_total{direction=\"write\"}"), Some(3.0));

    // With a spare node, all its pieces go there, and it has nothing left to keep.
    cluster.osds[0].kill();
    cluster.add_osd(&[]).start();
    until_disks_up(&client, 3).await;
    until("the spare has every piece", async || pieces_on(&client, "osd-3").await == PIECES).await;
    until_safety(&client, Safety::Safe).await;
    cluster.osds[0].start();
    until_disks_up(&client, 4).await;
    until_copies(&client, 3 * PIECES).await;
    verify(&locker, &all[2..]).await;
}

#[tokio::test]
async fn a_write_that_leaves_out_a_copy_is_mended_without_a_survey() {
    let (cluster, client, locker) = start(Setup::new().osds(4)).await;
    locker.object("bystander").put(noise(1, 20 * STRIPE)).await.unwrap();
    let examined = |by: &str| {
        cluster.metadata[0].metric(&format!("berth_repair_examined_pieces_total{{by=\"{by}\"}}"))
    };
    let mut wire = Wire::open(&cluster, &admin_key(&cluster)).await;
    let (_, placements) = wire.lease("data").await;
    let mut surveyed = Vec::new();
    for (count, placement) in (1..=4).zip(&placements) {
        let mut written = wire.write(placement, b"short").await.unwrap();
        written.receipts.truncate(2);
        wire.change::<ObjectInfo>(put("data", &count.to_string(), &written)).await.unwrap();
        until_safety(&client, Safety::Safe).await;
        until("the metrics show the note", async || examined("note") >= Some(count.into())).await;
        surveyed.push(examined("survey").unwrap());
    }
    // The first round may overlap the surveys that a new cluster begins with.
    assert_eq!(surveyed[1], surveyed[3]);
    assert_eq!(scrub(&client).await.copies, 3 * (20 + 4));
}

#[tokio::test]
async fn a_scrub_mends_what_it_can_and_names_what_it_cannot() {
    let (cluster, client, locker) = start(Setup::new()).await;
    let all = fill(&locker).await;
    flip(&cluster.osds[0], all[1..6].iter().map(|(_, bytes)| &bytes[..]));
    flip(&cluster.osds[1], [&all[4].1[..], &all[5].1, &all[20].1[299 * STRIPE..]]);
    flip(&cluster.osds[2], [&all[5].1[..]]);
    let (succeeded, said) = run(&cluster, &["scrub"]);
    assert!(
        !succeeded
            && said.contains("9, of which 6 mended")
            && said.contains("unreadable  data/small/5\n"),
        "{said}"
    );
    until_safety(&client, Safety::Unreadable).await;

    locker.object("small/5").put(all[5].1.clone()).await.unwrap();
    assert!(succeeds(&cluster, &["scrub"]).contains("damaged     0"));
    until_safety(&client, Safety::Safe).await;
    let forgotten = async || client.status().await.unwrap().damaged_copies == 0;
    until("the replaced piece's damage is forgotten", forgotten).await;
    verify(&locker, &all).await;
}

#[tokio::test]
async fn a_scrub_comes_by_itself() {
    let (cluster, client, locker) = start(Setup::new().env("BERTH_SCRUB_EVERY", "1s")).await;
    locker.object("a").put(noise(1, 5000)).await.unwrap();
    flip(&cluster.osds[0], [&noise(1, 5000)[..]]);
    until("it finds the damage", async || client.scrub_report().await.unwrap().damaged_copies == 1)
        .await;
}

#[tokio::test]
async fn a_new_disk_takes_its_share_and_a_drained_one_is_left_empty() {
    let (mut cluster, client, locker) = start(short_lived()).await;
    let all = fill(&locker).await;
    fails_with(&cluster, &["disk", "drain", "osd-0"], "only 2 other nodes");
    cluster.add_osd(&[]).start();
    let even =
        async || disks(&client).await.iter().all(|disk| disk.pieces.abs_diff(3 * PIECES / 4) < 25);
    until("each disk holds a quarter", even).await;

    succeeds(&cluster, &["disk", "drain", "osd-0"]);
    assert!(succeeds(&cluster, &["disk", "list"]).contains("drained"));
    cluster.osds[0].kill();
    until_disks_up(&client, 3).await;
    succeeds(&cluster, &["disk", "forget", "osd-0"]);
    until_safety(&client, Safety::Safe).await;
    until_copies(&client, 3 * PIECES).await;
    verify(&locker, &all).await;
}

#[tokio::test]
async fn stored_data_follows_a_lockers_replicas_and_tier() {
    let (mut cluster, client, locker) = start(short_lived()).await;
    let all = fill(&locker).await;
    // Whichever copy stays, it has to be a good one.
    flip(&cluster.osds[0], all[1..20].iter().map(|(_, bytes)| &bytes[..]));
    flip(&cluster.osds[1], all[1..20].iter().map(|(_, bytes)| &bytes[..]));
    for replicas in [1, 3] {
        client.update_locker("data", LockerOptions::new().replicas(replicas)).await.unwrap();
        until_safety(&client, Safety::Safe).await;
    }
    until_copies(&client, 3 * PIECES).await;
    assert_eq!(scrub(&client).await.damaged_copies, 0);

    cluster.add_osd(&["--tier", "hdd"]).start();
    client
        .update_locker("data", LockerOptions::new().replicas(1).tier(Some(Tier::Hdd)))
        .await
        .unwrap();
    until_copies(&client, PIECES).await;
    assert_eq!(pieces_on(&client, "osd-3").await, PIECES);
    verify(&locker, &all).await;
}

#[tokio::test]
async fn a_forgotten_disk_that_comes_back_gives_up_its_last_copies() {
    let (mut cluster, client, _) = start(impatient()).await;
    let locker =
        crate::fixture::create_locker(&client, "single", LockerOptions::new().replicas(1)).await;
    let all = fill(&locker).await;
    cluster.osds[0].kill();
    until_safety(&client, Safety::Unreadable).await;
    until("the disk can be forgotten", async || run(&cluster, &["disk", "forget", "osd-0"]).0)
        .await;
    cluster.osds[0].start();
    until_safety(&client, Safety::Safe).await;
    cluster.osds[0].kill();
    verify(&locker, &all).await;
}

#[tokio::test]
async fn a_node_goes_on_with_the_disks_that_it_can_use() {
    let (mut cluster, client, _) = start(Setup::new().osds(1)).await;
    fs::write(cluster.scratch().join("thesis.pdf"), noise(1, 8 << 20)).unwrap();
    let node = cluster.add_osd(&["--disk", "thesis.pdf", "--disk", "good.disk:tier=hdd:size=32Mi"]);
    node.start();
    assert!(node.log().contains("holds other data"));
    assert_eq!(node.metric("berth_osd_disks_refused"), Some(1.0));
    let good = disks(&client).await.pop().unwrap();
    assert!(good.tier == Some(Tier::Hdd) && good.capacity_bytes <= 32 << 20);
}
