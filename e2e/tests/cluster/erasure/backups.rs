//! A backup brings a coded locker back, even if the pieces have had another form since.

use berth_client::{Client, LockerOptions};
use berth_e2e::Cluster;

use super::{berth, fill, start, three_nodes_of_two_disks, until_held, verify};
use crate::backups::start_empty;
use crate::fixture::scrub;

const PIECES: u64 = 6;

async fn restore(cluster: &mut Cluster, backup: &str) -> Client {
    start_empty(cluster);
    berth(cluster, &format!("restore {backup}"));
    cluster.restart();
    cluster.client().await
}

#[tokio::test]
async fn a_backup_from_after_a_conversion_restores_and_so_does_one_from_before() {
    let (mut cluster, client, locker) =
        start(three_nodes_of_two_disks(), LockerOptions::new()).await;
    let objects = fill(&locker, 0..PIECES).await;
    until_held(&client, 3 * PIECES).await;
    berth(&cluster, "backup replicated");
    berth(&cluster, "locker update data --erasure 4+2");
    until_held(&client, 6 * PIECES).await;
    berth(&cluster, "backup coded");

    let client = restore(&mut cluster, "coded").await;
    verify(&client.locker("data"), &objects).await;
    until_held(&client, 6 * PIECES).await;

    // Each of these finds only the other form on the disks, and its locker asks for its own again.
    for (backup, held) in [("replicated", 3), ("coded", 6)] {
        let client = restore(&mut cluster, backup).await;
        assert_eq!(scrub(&client).await.unreadable_objects, 0);
        verify(&client.locker("data"), &objects).await;
        until_held(&client, held * PIECES).await;
        verify(&client.locker("data"), &objects).await;
    }
}
