//! Shared pieces and history outlast the loss of their source, of disks and of the metadata.

use std::fs;

use berth_client::{Client, ErrorKind, LockerOptions, Safety};
use berth_e2e::until;

use super::{berth, fails_with, json};
use crate::backups::start_empty;
use crate::fixture::{
    STRIPE, assert_same, create_locker, noise, refusal, scrub, short_lived, start, until_copies,
    until_disks_up, until_empty, until_safety,
};

async fn assert_clone_is_whole(client: &Client) {
    for (name, seed, len) in [("large", 1, 40 * STRIPE), ("small", 2, 100)] {
        let found = client.locker("fork").object(name).get().await.unwrap();
        assert_same(&found, &noise(seed, len), name);
    }
}

#[tokio::test]
async fn a_clone_outlives_its_source_a_lost_disk_and_the_freeing_of_orphans() {
    let (mut cluster, client, locker) = start(short_lived()).await;
    locker.object("large").put(noise(1, 40 * STRIPE)).await.unwrap();
    locker.object("small").put(noise(2, 100)).await.unwrap();
    berth(&cluster, "locker clone data fork");
    locker.object("unshared").put("only the source has this").await.unwrap();
    until_copies(&client, 3 * 42).await;
    berth(&cluster, "locker delete data --force");
    until_copies(&client, 3 * 41).await;

    cluster.osds[0].kill();
    fs::remove_file(cluster.osds[0].dir().join("berth.disk")).unwrap();
    until_disks_up(&client, 2).await;
    until_safety(&client, Safety::Degraded).await;
    berth(&cluster, "disk forget osd-0");
    cluster.osds[0].start();
    until_safety(&client, Safety::Safe).await;
    let report = json(&cluster, "scrub --free-orphans");
    assert!(report["copies"] == 3 * 41 && report["orphans"] == 0, "{report}");

    // Only the disk that repair filled is left to read from.
    cluster.osds[1..].iter_mut().for_each(|osd| osd.kill());
    assert_clone_is_whole(&client).await;
    cluster.osds[1..].iter_mut().for_each(|osd| osd.start());
    berth(&cluster, "locker delete fork --force");
    until_empty(&client).await;
}

#[tokio::test]
async fn a_backup_restores_versions_locks_and_snapshots() {
    let (mut cluster, client, locker) = start(short_lived().osds(1)).await;
    let large = noise(1, 10 * STRIPE);
    locker.object("large").put(large.clone()).await.unwrap();
    locker.create_snapshot("before").await.unwrap();
    locker.object("large").delete().await.unwrap();
    let vault = create_locker(&client, "vault", LockerOptions::new().object_lock()).await;
    let id = vault.object("a").put("kept").await.unwrap().version_id.unwrap();
    berth(&cluster, "retention set vault/a --mode compliance --until 1d");
    berth(&cluster, "rm vault/a");
    let held = vault.object("held").put("").await.unwrap().version_id.unwrap();
    berth(&cluster, "legal-hold set vault/held");
    berth(&cluster, "locker update vault --default-retention governance:1d");
    berth(&cluster, "locker clone data@before fork");
    let versions = json(&cluster, "ls vault --versions");
    berth(&cluster, "backup saved");

    start_empty(&mut cluster);
    berth(&cluster, "restore saved");
    cluster.restart();
    let client = cluster.client().await;
    let has_ended = async || !client.scrub_report().await.unwrap().running;
    until("the scrub after the restore has ended", has_ended).await;
    let report = scrub(&client).await;
    assert_eq!((report.copies, report.orphans, report.unreadable_objects), (11, 0, 0));

    assert_eq!(json(&cluster, "ls vault --versions"), versions);
    fails_with(&cluster, &format!("rm vault/a --version {id}"), "compliance mode");
    assert_eq!(refusal(client.force_delete_locker("vault").await), ErrorKind::Locked);
    fails_with(&cluster, &format!("rm vault/held --version {held}"), "legal hold");
    let later = client.locker("vault").object("held").put("").await.unwrap().version_id.unwrap();
    fails_with(&cluster, &format!("rm vault/held --version {later}"), "governance mode");
    berth(&cluster, "undelete vault/a");
    assert_eq!(berth(&cluster, "get vault/a -"), "kept");
    let locker = client.locker("data");
    locker.restore_snapshot("before").await.unwrap();
    assert_same(&locker.object("large").get().await.unwrap(), &large, "from the snapshot");

    // The counts have come back too, so the pieces go with their last holder and no sooner.
    locker.object("unshared").put("x").await.unwrap();
    until_copies(&client, 12).await;
    berth(&cluster, "locker delete data --force");
    until_copies(&client, 11).await;
    let in_clone = client.locker("fork").object("large").get().await.unwrap();
    assert_same(&in_clone, &large, "in the clone");
    berth(&cluster, "locker delete fork --force");
    until_copies(&client, 1).await;
}
