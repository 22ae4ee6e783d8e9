//! The metadata is saved, lost, and brought back.

use std::fs;

use berth_client::{Client, ErrorKind, Grant, Permissions, Safety};
use berth_e2e::{Cluster, until};

use crate::fixture::{
    STRIPE, assert_same, connect_as, copies, fails_with, noise, refusal, scrub, short_lived, start,
    succeeds, until_copies, until_disks_up, until_safety,
};
use crate::load::Load;

/// The osd-nodes end by themselves when they meet another cluster.
pub fn start_empty(cluster: &mut Cluster) {
    for server in &mut cluster.metadata {
        server.kill();
        fs::remove_dir_all(server.dir().join("data")).unwrap();
    }
    cluster.metadata.iter_mut().for_each(|server| server.spawn());
    cluster.metadata.iter().for_each(|server| server.wait_until_ready());
    cluster.osds.iter_mut().for_each(|osd| _ = osd.wait());
}

#[tokio::test]
async fn a_restore_brings_back_what_was_saved_and_frees_nothing_unasked() {
    let (mut cluster, client, locker) = start(short_lived()).await;
    let key = client.create_key("app", [Grant::every_locker(Permissions::all())]).await.unwrap();
    let large = noise(1, 40 * STRIPE);
    let id = client.status().await.unwrap().id;
    locker.object("large").put(large.clone()).await.unwrap();
    locker.object("deleted").put("gone since").await.unwrap();
    succeeds(&cluster, &["backup", "saved"]);
    fails_with(&cluster, &["restore", "saved"], "has disks or objects");

    // These use the lease that the backup shows as open.
    let later = locker.object("later").put(noise(2, 5 * STRIPE)).await.unwrap();
    locker.object("deleted").delete().await.unwrap();
    until_copies(&client, 3 * 45).await;
    start_empty(&mut cluster);

    let saved = fs::read(cluster.scratch().join("saved")).unwrap();
    let flipped = [&saved[..100], &[!saved[100]], &saved[101..]].concat();
    for (bytes, words) in [
        (&saved[1..], "not a file that"),
        (&flipped, "damaged"),
        (&saved[..saved.len() - 1], "cut short"),
    ] {
        fs::write(cluster.scratch().join("bad"), bytes).unwrap();
        fails_with(&cluster, &["restore", "bad"], words);
    }
    assert!(succeeds(&cluster, &["restore", "saved"]).contains(&id));
    cluster.restart();

    let client = cluster.client().await;
    let locker = connect_as(&cluster, key).await.locker("data");
    assert_same(&locker.object("large").get().await.unwrap(), &large, "after the restore");
    assert_eq!(refusal(locker.object("later").get().await), ErrorKind::NotFound);
    assert!(locker.object("new").put(noise(3, STRIPE)).await.unwrap().version > later.version);
    let report = scrub(&client).await;
    assert_eq!(
        (report.orphans, &report.unreadable_names[..]),
        (3 * 5, &["data/deleted".to_owned()][..])
    );

    // Once this has been freed, so has all that the backup might have had in hand.
    locker.object("marker").put("x").await.unwrap();
    until_copies(&client, 3 * 47).await;
    let marker = cluster.client().await;
    marker.locker("data").object("marker").delete().await.unwrap();
    locker.object("deleted").delete().await.unwrap();
    until_copies(&client, 3 * 46).await;
    assert_eq!(scrub(&client).await.orphans, 3 * 5);
    succeeds(&cluster, &["scrub", "--free-orphans"]);
    until_copies(&client, 3 * 41).await;
    assert_same(&locker.object("new").get().await.unwrap(), &noise(3, STRIPE), "the new object");
}

#[tokio::test]
async fn a_scrub_finds_pieces_that_have_moved_to_a_disk_that_joins_late() {
    let (mut cluster, client, _) = start(short_lived().osds(1)).await;
    client.locker("data").object("a").put("moved").await.unwrap();
    succeeds(&cluster, &["backup", "saved"]);
    cluster.add_osd(&[]).start();
    succeeds(&cluster, &["disk", "drain", "osd-0"]);
    start_empty(&mut cluster);
    succeeds(&cluster, &["restore", "saved"]);
    cluster.osds[0].start();
    let client = cluster.client().await;
    // Nobody asks for either scrub. The first has only the disk that the backup knows.
    let has_missed_it = async || {
        let report = client.scrub_report().await.unwrap();
        !report.running && report.unreadable_objects == 1
    };
    until("a scrub has missed the piece", has_missed_it).await;
    until_safety(&client, Safety::Unreadable).await;
    cluster.osds[1].start();
    until_safety(&client, Safety::Safe).await;
    assert_eq!(client.locker("data").object("a").get().await.unwrap(), "moved");
    until("one copy is left", async || copies(&client).await == 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_member_of_three_is_enough_to_come_back_from() {
    let (mut cluster, client, locker) = start(short_lived().metadata(3).disk_size("128Mi")).await;
    let leader =
        client.status().await.unwrap().members.iter().position(|member| member.leader).unwrap();
    let [survivor, first_lost] = [(leader + 1) % 3, (leader + 2) % 3];
    // From here on the survivor has every answered write, though it may not know the last to be
    // committed.
    cluster.metadata[first_lost].kill();
    let load = Load::start(&locker);
    load.advance(100).await;
    cluster.metadata[leader].kill();
    let ledger = load.abort().await;

    let mut salvage = cluster.cli(&["backup", "--salvage", "salvaged"]);
    let output =
        salvage.env("BERTH_ENDPOINT", cluster.metadata[survivor].address()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    start_empty(&mut cluster);
    succeeds(&cluster, &["restore", "salvaged"]);
    cluster.osds.iter_mut().for_each(|osd| osd.start());
    let client = Client::connect(cluster.config()).await.unwrap();
    until_disks_up(&client, 3).await;
    ledger.verify(&client.locker("data")).await;
    assert_eq!(scrub(&client).await.unreadable_objects, 0);
}
