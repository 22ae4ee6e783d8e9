//! The figures in `docs/consensus.md`.

use std::env;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::harness::{Cluster, count};

async fn measure(cluster: &Cluster, what: &str, callers: u64, commands: u64) {
    let leader = cluster.member(cluster.leader().await);
    let before = leader.read(count);
    let start = Instant::now();
    let tasks = (0..callers).map(|_| {
        let leader = leader.clone();
        tokio::spawn(async move {
            let mut slowest = Duration::ZERO;
            for _ in 0..commands / callers {
                let start = Instant::now();
                leader.propose(vec![7; 200]).await.unwrap();
                slowest = slowest.max(start.elapsed());
            }
            slowest
        })
    });
    let slowest = join_all(tasks).await.into_iter().map(Result::unwrap).max().unwrap();
    let rate = commands as f64 / start.elapsed().as_secs_f64();
    println!("{what}, {callers} callers: {rate:.0} commits/s, slowest {slowest:?}");
    assert_eq!(leader.read(count) - before, commands / callers * callers);
}

#[tokio::test]
#[ignore = "a benchmark"]
async fn commits_and_restarts() {
    let commands = env::var("BERTH_COMMANDS").map_or(200_000, |count| count.parse().unwrap());
    for (size, commands) in [(1, commands), (3, 50_000)] {
        let mut cluster = Cluster::stopped(size);
        cluster.snapshot_after_commands = 100_000;
        cluster.cache_bytes = 128 << 20;
        cluster.start_all().await;
        measure(&cluster, &format!("{size} members"), 1, 1000).await;
        measure(&cluster, &format!("{size} members"), 32, commands).await;
        cluster.stop_all().await;
        for how in ["as it was", "without sled"] {
            let start = Instant::now();
            cluster.start(0).await.unwrap();
            println!("{commands} keys, started {how} in {:?}", start.elapsed());
            cluster.stop(0).await;
            std::fs::remove_dir_all(cluster.dir(0).join("sled")).unwrap();
        }
    }
}
