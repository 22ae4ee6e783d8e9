//! How the time to make up for a lost disk grows with the number of its pieces.

use std::time::{Duration, Instant};

use berth_client::{Client, LockerOptions, RepairStatus, Safety};
use berth_e2e::{Cluster, Setup, until};
use futures_util::{StreamExt, stream};

const PUTS_AT_ONCE: usize = 256;
/// The leader brings its metrics up to date within this time.
const METRICS_LAG: Duration = Duration::from_secs(2);

/// Loses one disk of four, in clusters with a quarter, a half and all of `most_objects`.
pub async fn run(most_objects: u64) {
    println!("| pieces stored | lost | repaired in | pieces a second | reads of each record |");
    println!("|---|---|---|---|---|");
    for objects in [most_objects / 4, most_objects / 2, most_objects] {
        lose_a_disk(objects).await;
    }
}

async fn lose_a_disk(objects: u64) {
    let disk_bytes = (64 << 20) + objects * (16 << 10);
    let mut cluster = Setup::new().osds(4).disk_size(&disk_bytes.to_string()).start();
    let client = cluster.client().await;
    client.create_locker("data", LockerOptions::new()).await.expect("a locker is made");
    let locker = client.locker("data");
    let put = async |number: u64| {
        locker.object(number.to_string()).put("small").await.expect("a put succeeds");
    };
    stream::iter(0..objects).for_each_concurrent(PUTS_AT_ONCE, put).await;
    until_repair(&client, |repair| repair.safety() == Safety::Safe).await;

    cluster.osds[0].kill();
    let lost = until_repair(&client, |repair| !repair.stale && repair.short_pieces > 0).await;
    let examined_before = examined(&cluster).await;
    let disk = client.status().await.expect("the leader answers").disks.remove(0);
    until("the disk is forgotten", async || client.forget_disk(&disk.id).await.is_ok()).await;
    let began = Instant::now();
    until_repair(&client, |repair| repair.safety() == Safety::Safe).await;
    let seconds = began.elapsed().as_secs_f64();

    let lost = lost.short_pieces;
    let rate = lost as f64 / seconds;
    let reads = (examined(&cluster).await - examined_before) / objects as f64;
    println!("| {objects} | {lost} | {seconds:.1} s | {rate:.0} | {reads:.1} |");
}

async fn until_repair(client: &Client, holds: impl Fn(&RepairStatus) -> bool) -> RepairStatus {
    loop {
        let repair = client.status().await.expect("the leader answers").repair;
        if holds(&repair) {
            return repair;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// How many pieces the surveys have read the records of.
async fn examined(cluster: &Cluster) -> f64 {
    tokio::time::sleep(METRICS_LAG).await;
    let series = "berth_repair_examined_pieces_total{by=\"survey\"}";
    cluster.metadata[0].metric(series).expect("the leader has the series")
}
