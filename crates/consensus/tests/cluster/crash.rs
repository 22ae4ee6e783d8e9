//! `kill -9` of a process that runs a whole cluster under load.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::harness::{Cluster, number};

const DIR_VARIABLE: &str = "BERTH_CRASH_DIR";
const SIZE_VARIABLE: &str = "BERTH_CRASH_MEMBERS";

/// Prints each answered item. One of several members is kept so far behind that it is for ever
/// installing snapshots.
#[tokio::test]
#[ignore = "the process that the other tests here start and kill"]
async fn victim() {
    let (Ok(dir), Ok(size)) = (env::var(DIR_VARIABLE), env::var(SIZE_VARIABLE)) else { return };
    let size = size.parse().unwrap();
    let cluster = Cluster::stopped_in(Path::new(&dir), size);
    cluster.start_all().await;
    let report = |written: BTreeMap<u64, Bytes>| {
        for (item, value) in written {
            println!("answered {item} {}", number(&value[..8]));
        }
    };
    loop {
        if size > 1 {
            let lagging = (cluster.leader().await + 1) % size;
            report(cluster.write(1, 16).await);
            cluster.stop(lagging).await;
            report(cluster.write_past_a_purge().await);
            cluster.start(lagging).await.unwrap();
        }
        for _ in 0..30 {
            report(cluster.write(10, 16).await);
        }
    }
}

/// Kills the victim after it has answered `answers` commands, and returns all that it answered.
fn run_and_kill(dir: &Path, size: usize, answers: usize) -> BTreeMap<u64, Bytes> {
    let mut child = Command::new(env::current_exe().unwrap())
        .args(["crash::victim", "--exact", "--ignored", "--nocapture"])
        .env(DIR_VARIABLE, dir)
        .env(SIZE_VARIABLE, size.to_string())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut answered = BTreeMap::new();
    for line in BufReader::new(child.stdout.take().unwrap()).lines() {
        let line = line.unwrap();
        let Some(("answered", numbers)) = line.split_once(' ') else { continue };
        let (item, value) = numbers.split_once(' ').unwrap();
        let value = [value.parse::<u64>().unwrap().to_be_bytes(), [7; 8]].concat();
        answered.insert(item.parse().unwrap(), value.into());
        if answered.len() == answers {
            child.kill().unwrap();
        }
    }
    assert_eq!(child.wait().unwrap().code(), None, "the victim ended by itself");
    answered
}

async fn survives_kills(size: usize, kills: usize, most_answers: usize) {
    let seed = env::var("BERTH_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut rng = StdRng::seed_from_u64(seed);
    let dir = TempDir::new().unwrap();
    let mut answered = BTreeMap::new();
    for _ in 0..kills {
        let more = run_and_kill(dir.path(), size, rng.random_range(1..most_answers));
        assert!(more.keys().min() > answered.keys().max(), "a number was given out twice");
        answered.extend(more);
    }
    let cluster = Cluster::stopped_in(dir.path(), size);
    cluster.start_all().await;
    cluster.assert_all_hold(&answered).await;
    cluster.stop_all().await;
    if size == 1 {
        let sleds: Vec<_> = fs::read_dir(cluster.dir(0).join("sled")).unwrap().flatten().collect();
        assert_eq!(sleds[0].file_name(), "0", "a kill alone should not cost a rebuild");
    }
}

#[tokio::test]
async fn one_member_keeps_every_answered_command_through_kills() {
    survives_kills(1, 10, 3000).await;
}

#[tokio::test]
async fn three_members_keep_every_answered_command_through_kills() {
    survives_kills(3, 3, 1000).await;
}
