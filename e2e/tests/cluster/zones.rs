//! Repair keeps every piece in as many zones as there are.

use berth_client::{Client, Safety};
use berth_e2e::until;

use crate::fixture::{
    STRIPE, assert_same, disks, json, noise, short_lived, start, succeeds, until_copies,
    until_disks_up, until_safety,
};

const PIECES: u64 = 12;

async fn until_poorly_spread(client: &Client, wanted: u64) {
    let is_counted = async || {
        let repair = client.status().await.unwrap().repair;
        !repair.stale && repair.poorly_spread_pieces == wanted
    };
    until(&format!("{wanted} pieces are poorly spread"), is_counted).await;
}

#[tokio::test]
async fn what_is_written_while_a_zone_is_down_is_shown_and_then_spread() {
    let (mut cluster, client, locker) =
        start(short_lived().osds(3).env("BERTH_ZONE", "east")).await;
    cluster.add_osd(&["--zone", "west"]).start();
    until_disks_up(&client, 4).await;
    cluster.osds[3].kill();
    until_disks_up(&client, 3).await;
    until_safety(&client, Safety::Safe).await;

    let bytes = noise(1, PIECES as usize * STRIPE);
    locker.object("a").put(bytes.clone()).await.unwrap();
    until_poorly_spread(&client, PIECES).await;
    let said = succeeds(&cluster, &["status"]);
    assert!(
        said.contains("poorly spread: every piece has all its copies, with 12 pieces"),
        "{said}"
    );
    assert_eq!(json(&cluster, &["status"])["poorly_spread_pieces"], PIECES);
    let series = "berth_pieces_at_risk{cause=\"poorly-spread\"}";
    let is_shown = async || cluster.metadata[0].metric(series) == Some(PIECES as f64);
    until("the metric counts them", is_shown).await;

    cluster.osds[3].start();
    until_poorly_spread(&client, 0).await;
    let west_has_all = async || disks(&client).await[3].pieces == PIECES;
    until("the west has a copy of each piece", west_has_all).await;
    until_copies(&client, 3 * PIECES).await;
    assert!(succeeds(&cluster, &["status"]).contains("safe: every piece"));

    cluster.osds[..3].iter_mut().for_each(|osd| osd.kill());
    assert_same(&locker.object("a").get().await.unwrap(), &bytes, "without the east");
}
