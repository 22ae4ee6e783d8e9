//! What a read takes from the disks, and what it gives when shards are lost, corrupt or slow.

use std::time::Duration;

use berth_client::{Client, ErrorKind, Locker, Safety};
use berth_e2e::{Cluster, Server, Setup, Signal, until};

use super::damage::{corrupt_shards, data_holders, holds, read_disks};
use super::{
    PAGE, PIECE, SHARD, assert_prints, assert_range, coded, fails_with, fill, start, until_held,
    until_margin, verify,
};
use crate::fixture::{assert_same, until_safety};

fn six_nodes() -> Setup {
    Setup::new().osds(6).disk_size("32Mi")
}

/// Waits for a read of `len` bytes from the second shard on that takes `wanted` from the disks, in
/// any order. On a busy machine some reads are hedged, and take more.
async fn until_read_takes(
    cluster: &Cluster,
    locker: &Locker,
    bytes: &[u8],
    len: usize,
    wanted: &[usize],
) {
    let read_so_far = || {
        let read = |osd: &Server| osd.metric("berth_osd_bytes_total{direction=\"read\"}");
        Vec::from_iter(cluster.osds.iter().map(|osd| read(osd).unwrap_or(0.0) as usize))
    };
    let takes_that = async || {
        let before = read_so_far();
        assert_range(locker, "0", bytes, SHARD..SHARD + len).await;
        let taken = read_so_far().into_iter().zip(before).map(|(now, before)| now - before);
        Vec::from_iter(taken.filter(|bytes| *bytes > 0)) == wanted
    };
    until(&format!("a read of {len} bytes takes {wanted:?}"), takes_that).await;
}

#[tokio::test]
async fn a_read_takes_what_its_range_needs_until_more_than_two_shards_are_lost() {
    let (mut cluster, client, locker) = start(six_nodes(), coded("4+2")).await;
    let objects = fill(&locker, 0..6).await;
    until_held(&client, 6 * 6).await;
    until_margin(&client, 2, 2).await;
    let bytes = &objects[0].1;
    let holders = data_holders(&cluster, bytes);
    until_read_takes(&cluster, &locker, bytes, PAGE, &[PAGE]).await;
    until_read_takes(&cluster, &locker, bytes, 3 * SHARD, &[SHARD; 3]).await;

    let slow = [1, 2].map(|position| cluster.osds[holders[position]].process());
    slow.iter().for_each(|process| process.signal(Signal::STOP));
    verify(&locker, &objects).await;
    slow.iter().for_each(|process| process.signal(Signal::CONT));

    for (position, margin) in [(1, 1), (2, 0)] {
        cluster.osds[holders[position]].kill();
        verify(&locker, &objects).await;
        until_read_takes(&cluster, &locker, bytes, PAGE, &[PAGE; 4]).await;
        until_read_takes(&cluster, &locker, bytes, 3 * SHARD, &[SHARD; 4]).await;
        until_margin(&client, margin, margin).await;
    }
    assert_prints(&cluster, "status", "none: with one more disk lost");

    cluster.osds[holders[3]].kill();
    until_safety(&client, Safety::Unreadable).await;
    let hasty = Client::connect(cluster.config().timeout(Duration::from_secs(3))).await.unwrap();
    let object = hasty.locker("data").object("0");
    let (whole, range) = tokio::join!(object.get(), object.read(SHARD as u64..SHARD as u64 + 1));
    for error in [whole, range].map(|read| read.map(drop).unwrap_err()) {
        assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
        assert!(error.to_string().contains("too many shards are lost"), "{error}");
    }

    cluster.osds[holders[1]].start();
    verify(&locker, &objects).await;
}

#[tokio::test]
async fn two_corrupt_shards_are_read_around_and_mended_and_three_are_an_error() {
    let (cluster, client, locker) = start(six_nodes(), coded("4+2")).await;
    let objects = fill(&locker, 0..3).await;
    until_held(&client, 3 * 6).await;
    let [(_, by_range), (_, whole), (_, lost)] = &objects[..] else { unreachable!() };

    corrupt_shards(&cluster, by_range, 2);
    corrupt_shards(&cluster, whole, 2);
    assert_range(&locker, "0", by_range, 100..PAGE).await;
    assert_range(&locker, "0", by_range, SHARD - 1..SHARD + PAGE).await;
    assert_same(&locker.object("1").get().await.unwrap(), whole, "two corrupt shards");
    // What reads have met is mended with no scrub.
    let are_mended = async || {
        verify(&locker, &objects[..2]).await;
        let mut shards =
            [by_range, whole].into_iter().flat_map(|piece| piece.chunks(SHARD).take(2));
        let disks = read_disks(&cluster);
        shards.all(|shard| disks.iter().any(|disk| holds(disk, shard)))
    };
    until("the four shards have been written again", are_mended).await;
    until_held(&client, 3 * 6).await;

    corrupt_shards(&cluster, lost, 3);
    let object = locker.object("2");
    for range in [0..PIECE as u64, 100..PAGE as u64, 0..PIECE as u64] {
        let error = object.read(range).await.map(drop).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
        assert!(error.to_string().contains("too many shards are lost"), "{error}");
    }
    until_safety(&client, Safety::Unreadable).await;
    fails_with(&cluster, "scrub", "unreadable  data/2\n");
    verify(&locker, &objects[..2]).await;
}
