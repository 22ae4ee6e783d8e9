//! Shards are rebuilt, moved to new disks and off draining ones, and spread over zones.

use berth_client::Safety;
use berth_e2e::until;

use super::{
    berth, coded, fails_with, fill, held_on, start, three_nodes_of_two_disks, until_held,
    until_margin, verify,
};
use crate::fixture::{disks, short_lived, until_disks_up, until_safety};

const PIECES: u64 = 28;

#[tokio::test]
async fn shards_follow_disks_that_are_replaced_added_drained_and_lost() {
    let (mut cluster, client, locker) = start(three_nodes_of_two_disks(), coded("4+2")).await;
    let objects = fill(&locker, 0..PIECES).await;
    until_held(&client, 6 * PIECES).await;
    let first = disks(&client).await.remove(0).id;
    let drain = format!("disk drain {first}");
    fails_with(&cluster, &drain, "data is coded 4+2, which the other disks could not carry");

    cluster.osds[1].kill();
    until_safety(&client, Safety::Degraded).await;
    std::fs::remove_file(cluster.osds[1].dir().join("berth-1.disk")).unwrap();
    cluster.osds[1].start();
    until_disks_up(&client, 6).await;
    until_held(&client, 6 * PIECES).await;
    assert_eq!(held_on(&client, "osd-1").await, 2 * PIECES);

    cluster.add_osd(&[]).start();
    let has_share = async || held_on(&client, "osd-3").await >= 6 * PIECES / 7 - 4;
    until("the new disk holds about a seventh", has_share).await;
    until_held(&client, 6 * PIECES).await;

    berth(&cluster, &drain);
    until_held(&client, 6 * PIECES).await;
    assert_eq!(held_on(&client, "osd-0").await, PIECES);

    cluster.osds[3].kill();
    until_margin(&client, 1, 0).await;
    berth(&cluster, &format!("{drain} --cancel"));
    until_disks_up(&client, 6).await;
    berth(&cluster, "disk forget osd-3");
    until_held(&client, 6 * PIECES).await;
    until_margin(&client, 2, 1).await;

    // Every read now needs the shards that were rebuilt.
    cluster.osds[2].kill();
    verify(&locker, &objects).await;
}

#[tokio::test]
async fn no_zone_keeps_more_shards_than_may_be_lost_once_there_are_enough_zones() {
    let (mut cluster, client, locker) =
        start(short_lived().env("BERTH_ZONE", "east"), coded("2+1")).await;
    let mut objects = fill(&locker, 0..6).await;
    for zone in ["west", "north"] {
        cluster.add_osd(&["--zone", zone]).start();
    }
    until_disks_up(&client, 5).await;
    objects.extend(fill(&locker, 6..12).await);
    let are_spread =
        async || [held_on(&client, "osd-3").await, held_on(&client, "osd-4").await] == [12; 2];
    until("the west and the north have a shard of each piece", are_spread).await;
    until_held(&client, 12 * 3).await;
    assert_eq!(client.status().await.unwrap().repair.poorly_spread_pieces, 0);

    cluster.osds[..3].iter_mut().for_each(|osd| osd.kill());
    verify(&locker, &objects).await;
}
