//! Both builds apply the recorded log of every version 1 command, and must reach its checksums.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use aws_lc_rs::digest::{Context, SHA256};
use berth_client::{Bytes, Client};
use berth_consensus::{Config, Consensus, Transport};
use berth_e2e::{Cluster, Setup, built, until};
use berth_protocol::backup::Frame;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::old_berth;
use crate::fixture::copy_directory;
use crate::stored::ARCHIVES;

/// The state is compared after this many commands each time. A start of each build takes a moment.
const STEP: usize = 4;

/// Carries messages between members in this process, by address.
#[derive(Default)]
struct Wires(Mutex<BTreeMap<String, Arc<Consensus>>>);

impl Transport for Wires {
    fn call(&self, address: &str, message: Bytes) -> BoxFuture<'static, io::Result<Bytes>> {
        let member = self.0.lock().get(address).cloned();
        Box::pin(async move { member.ok_or(io::ErrorKind::NotConnected)?.handle(message).await })
    }
}

/// Two members that only keep a log. Either alone has no majority, so a server that is started on
/// its directory adds nothing to that log.
async fn start_scribes(wires: &Arc<Wires>, root: &Path, peers: &[String]) -> Arc<Consensus> {
    for (index, address) in peers.iter().enumerate() {
        let config = Config {
            dir: root.join(index.to_string()),
            address: address.clone(),
            peers: peers.to_vec(),
            snapshot_after_commands: u64::MAX,
            cache_bytes: 1 << 20,
            software: Default::default(),
        };
        let member = Consensus::start(config, |_, _| Ok(Vec::new()), wires.clone()).await.unwrap();
        wires.0.lock().insert(address.clone(), member.into());
    }
    let founder = wires.0.lock()[&peers[0]].clone();
    until("the founder leads", async || founder.read_barrier().await.is_ok()).await;
    founder
}

/// The checksum of the state that `program` makes of the log in `scribe`.
async fn checksum(cluster: &mut Cluster, program: &Path, scribe: &Path) -> String {
    let config = cluster.config();
    let member = &mut cluster.metadata[0];
    let data = member.dir().join("data");
    fs::remove_dir_all(&data).unwrap();
    fs::create_dir(&data).unwrap();
    copy_directory(&scribe.join("log"), &data.join("log"));
    fs::copy(scribe.join("member"), data.join("member")).unwrap();
    member.set_program(program);
    member.spawn();
    let mut backup = Vec::new();
    until("the state is salvaged", async || {
        backup.clear();
        Client::salvage(config.clone(), &mut backup).await.is_ok()
    })
    .await;
    member.kill();

    let (mut records, mut rest) = (BTreeMap::new(), &backup[..]);
    for number in 0.. {
        let frame = Frame::read(&mut rest, number).await.unwrap();
        records.extend(frame.records);
        if frame.last_of.is_some() {
            break;
        }
    }
    let mut digest = Context::new(&SHA256);
    for part in records.iter().filter_map(|(key, value)| Some([key, value.as_ref()?])).flatten() {
        digest.update(&(part.len() as u64).to_be_bytes());
        digest.update(part);
    }
    hex::encode(&digest.finish().as_ref()[..8])
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released build: run e2e/released/test"]
async fn the_recorded_log_gives_the_same_checksums_in_both_builds() {
    let mut cluster = Setup::new().osds(1).start();
    cluster.kill();
    let peers = [cluster.metadata[0].address(), cluster.add_member().address()];
    cluster.metadata[0].set("BERTH_PEERS", &peers.join(","));
    let (wires, root) = (Arc::new(Wires::default()), cluster.scratch().join("scribes"));
    let scribe = start_scribes(&wires, &root, &peers).await;

    let log = fs::read_to_string(format!("{ARCHIVES}/1.log")).unwrap();
    let lines: Vec<_> = log.lines().map(|line| line.split_once(' ').unwrap()).collect();
    let mut applied = 0;
    // The log begins with a restore, in the middle of which no state is shown.
    for step in [&lines[..2 * STEP]].into_iter().chain(lines[2 * STEP..].chunks(STEP)) {
        for (command, _) in step {
            scribe.propose(hex::decode(command).unwrap()).await.unwrap();
        }
        applied += step.len();
        for program in [old_berth(), built()] {
            let found = checksum(&mut cluster, &program, &root.join("0")).await;
            assert_eq!(found, step[step.len() - 1].1, "{program:?}, after line {applied}");
        }
    }
    let scribes = std::mem::take(&mut *wires.0.lock());
    for scribe in scribes.values() {
        scribe.shutdown().await;
    }
}
