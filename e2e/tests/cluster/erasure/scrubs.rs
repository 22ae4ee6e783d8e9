//! A scrub finds the shards that no read has met, and they are mended.

use super::damage::{corrupt_shards, data_holders, swap_shards};
use super::{
    PAGE, SHARD, assert_prints, assert_range, coded, fill, start, until_held, until_settled, verify,
};
use crate::fixture::{scrub, short_lived, until_disks_up};

const PIECES: u64 = 6;

#[tokio::test]
async fn a_scrub_finds_shards_that_are_corrupt_and_those_that_are_whole_but_wrong() {
    let setup = short_lived().osds(6).disk_size("32Mi");
    let (mut cluster, client, locker) = start(setup, coded("4+2")).await;
    let objects = fill(&locker, 0..PIECES).await;
    until_held(&client, 6 * PIECES).await;
    let holders = data_holders(&cluster, &objects[0].1);

    corrupt_shards(&cluster, &objects[1].1, 1);
    corrupt_shards(&cluster, &objects[2].1, 2);
    assert_prints(&cluster, "scrub", "3, of which 3 mended");
    until_held(&client, 6 * PIECES).await;

    swap_shards(&mut cluster.osds[holders[0]]);
    until_disks_up(&client, 6).await;
    until_settled(&client).await;
    let report = scrub(&client).await;
    assert_eq!((report.damaged_copies, report.unreadable_objects), (PIECES, 0));
    until_held(&client, 6 * PIECES).await;

    // A part of a shard cannot be held to its writer's checksum, and must be right all the same.
    swap_shards(&mut cluster.osds[holders[1]]);
    assert_range(&locker, "0", &objects[0].1, SHARD + 1..SHARD + PAGE).await;
    verify(&locker, &objects).await;
    until_disks_up(&client, 6).await;
    scrub(&client).await;
    until_held(&client, 6 * PIECES).await;

    holders[2..].iter().for_each(|holder| cluster.osds[*holder].kill());
    verify(&locker, &objects).await;
}
