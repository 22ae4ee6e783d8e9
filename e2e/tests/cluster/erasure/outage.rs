//! 4+2 on three nodes of two disks, while nodes go and come.

use berth_client::Safety;

use super::{
    assert_prints, coded, fill, start, three_nodes_of_two_disks, until_held, until_margin, verify,
};
use crate::fixture::{json, until_disks_up, until_safety};

#[tokio::test]
async fn what_is_written_with_a_node_down_survives_the_loss_of_another_and_ends_up_coded() {
    let (mut cluster, client, locker) = start(three_nodes_of_two_disks(), coded("4+2")).await;
    let mut objects = fill(&locker, 0..4).await;
    until_held(&client, 4 * 6).await;
    until_margin(&client, 2, 1).await;
    assert_prints(&cluster, "status", "2 more disks may fail, or 1 more node");
    assert_eq!(
        json(&cluster, &["status"])["may_fail"],
        serde_json::json!({"disks": 2, "nodes": 1})
    );

    // The first of these writes come before the leader has missed the node.
    cluster.osds[0].kill();
    objects.extend(fill(&locker, 4..8).await);
    verify(&locker, &objects).await;
    until_disks_up(&client, 4).await;
    until_safety(&client, Safety::Degraded).await;
    until_margin(&client, 0, 0).await;
    objects.extend(fill(&locker, 8..12).await);
    verify(&locker, &objects).await;

    // Repair is given no time between the return of one node and the loss of the next.
    cluster.osds[0].start();
    cluster.osds[1].kill();
    verify(&locker, &objects).await;
    objects.extend(fill(&locker, 12..16).await);

    cluster.osds[1].start();
    until_held(&client, 16 * 6).await;
    until_margin(&client, 2, 1).await;
    cluster.osds[2].kill();
    verify(&locker, &objects).await;
}
