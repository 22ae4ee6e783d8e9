//! Restarts on a directory that is whole, or is not.

use std::collections::BTreeMap;
use std::fs;

use berth_consensus::Error;
use bytes::Bytes;

use crate::harness::{Cluster, count, until};

/// A stopped member whose items are partly in the snapshot alone and partly in the log alone.
async fn stopped_after_a_purge() -> (Cluster, BTreeMap<u64, Bytes>) {
    let cluster = Cluster::running(1).await;
    let mut written = cluster.write_past_a_purge().await;
    written.extend(cluster.write(5, 16).await);
    cluster.stop(0).await;
    (cluster, written)
}

#[tokio::test]
async fn a_restart_keeps_ids_and_items_and_applies_them_before_any_election() {
    let cluster = Cluster::running(3).await;
    let written = cluster.write(30, 16).await;
    cluster.assert_all_hold(&written).await;
    let ids = || (cluster.member(1).status().member_id, cluster.member(1).cluster_id());
    let before = ids();
    cluster.stop_all().await;
    fs::remove_dir_all(cluster.dir(1).join("sled")).unwrap();
    cluster.start(1).await.unwrap();
    assert_eq!(ids(), before);
    assert!(cluster.member(1).read(count) >= 30, "the commit index was not stored");
}

#[tokio::test]
async fn deleted_sled_is_rebuilt_from_snapshot_and_log() {
    let (cluster, written) = stopped_after_a_purge().await;
    fs::remove_dir_all(cluster.dir(0).join("sled")).unwrap();
    cluster.start(0).await.unwrap();
    cluster.assert_all_hold(&written).await;
}

#[tokio::test]
async fn garbled_sled_is_rebuilt_from_snapshot_and_log() {
    let (cluster, written) = stopped_after_a_purge().await;
    for (generation, file) in ["db", "conf", "journal", "trust"].iter().enumerate() {
        let path = cluster.dir(0).join(format!("sled/{generation}/{file}"));
        let garbled: Vec<u8> = fs::read(&path).unwrap().iter().map(|byte| byte ^ 0x55).collect();
        fs::write(&path, garbled).unwrap();
        cluster.start(0).await.unwrap();
        cluster.assert_all_hold(&written).await;
        assert!(!path.exists(), "sled was kept with a garbled {file}");
        cluster.stop(0).await;
    }
}

#[tokio::test]
async fn a_member_that_lost_a_part_of_the_truth_does_not_start() {
    for (file, name) in [("log", "Raft log"), ("member", "member file"), ("snapshot", "snapshot")] {
        let (cluster, _) = stopped_after_a_purge().await;
        fs::remove_dir_all(cluster.dir(0).join("sled")).unwrap();
        fs::rename(cluster.dir(0).join(file), cluster.dir(0).join("moved")).unwrap();
        let error = cluster.start(0).await.unwrap_err().to_string();
        assert!(error.contains(&format!("the {name} is missing")), "{error}");
    }
}

#[tokio::test]
async fn a_directory_serves_one_member_at_a_time() {
    let cluster = Cluster::running(1).await;
    assert!(matches!(cluster.start(0).await, Err(Error::Locked(_))));
}

#[tokio::test]
async fn a_purge_removes_log_files() {
    let cluster = Cluster::running(1).await;
    let first_chunk = || {
        let paths = fs::read_dir(cluster.dir(0).join("log")).unwrap().flatten().map(|e| e.path());
        paths.filter(|path| path.extension().is_some_and(|e| e == "wal")).min().unwrap()
    };
    let first = first_chunk();
    cluster.write(10, 1 << 20).await;
    cluster.write_past_a_purge().await;
    until("the first chunk to go", async || (first_chunk() != first).then_some(())).await;
    assert!(!first.exists());
}
