//! What an operator sees of a metadata server that the others cannot trust, and the way back.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use berth_client::{Bytes, Client};
use berth_consensus::{Config, Consensus, Transport};
use berth_e2e::{Cluster, until};
use futures_util::future::BoxFuture;

use crate::fixture::{copy_directory, leader, start, succeeds, three_members, until_three_vote};
use crate::load::Load;

/// Checks that member `index` says that it is fenced, that the cluster does, and that emptying it
/// brings it back.
async fn is_fenced_until_emptied(
    cluster: &mut Cluster,
    client: &Client,
    index: usize,
    cause: &str,
) {
    let series = format!(r#"berth_metadata_fenced{{cause="{cause}"}}"#);
    for _ in 0..2 {
        let member = &mut cluster.metadata[index];
        member.spawn();
        until("it shows its fence", async || member.metric(&series) == Some(1.0)).await;
        until("it is not ready", async || member.page("/readyz").unwrap().0 == 503).await;
        assert!(member.log().contains("this member has stopped serving"));
    }
    let told = async || client.status().await.unwrap().members[index].fenced.is_some();
    until("the leader has heard", told).await;
    let address = cluster.metadata[index].address();
    assert!(
        succeeds(cluster, &["status"]).contains(&format!("member {address} has stopped serving"))
    );
    assert!(!client.status().await.unwrap().members[index].up);

    let member = &mut cluster.metadata[index];
    assert_eq!(member.stop().unwrap().code(), Some(0));
    fs::remove_dir_all(member.dir().join("data")).unwrap();
    member.start();
    until_three_vote(client).await;
    let confirmed = r#"berth_metadata_log_index{position="confirmed"}"#;
    until("its state is confirmed", async || member.metric(confirmed) > Some(0.0)).await;
}

struct Unreachable;

impl Transport for Unreachable {
    fn call(&self, _: &str, _: Bytes) -> BoxFuture<'static, io::Result<Bytes>> {
        Box::pin(async { Err(io::ErrorKind::NotConnected.into()) })
    }
}

/// Leaves a stopped member's log as it is, and its state as a build with a grave fault would.
async fn apply_the_log_wrongly(data: &Path) {
    fs::remove_dir_all(data.join("sled")).unwrap();
    let config = Config {
        dir: data.into(),
        address: "own".into(),
        peers: vec!["own".into(), "other".into()],
        snapshot_after_commands: u64::MAX,
        cache_bytes: 1 << 20,
        software: Default::default(),
    };
    let member =
        Consensus::start(config, |_, _| Ok(Vec::new()), Arc::new(Unreachable)).await.unwrap();
    until("it has applied its log", async || member.status().applied_index > 20).await;
    member.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_whose_state_differs_stops_serving_and_says_so() {
    let (mut cluster, client, locker) = start(three_members()).await;
    let load = Load::start(&locker);
    load.advance(200).await;
    let odd = (leader(&cluster, &client).await + 1) % 3;
    cluster.metadata[odd].stop();
    apply_the_log_wrongly(&cluster.metadata[odd].dir().join("data")).await;
    is_fenced_until_emptied(&mut cluster, &client, odd, "diverged").await;
    load.finish().await.verify(&locker).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_is_started_from_an_old_copy_stops_serving_and_says_so() {
    let (mut cluster, client, locker) = start(three_members()).await;
    let load = Load::start(&locker);
    let odd = (leader(&cluster, &client).await + 1) % 3;
    let copy = cluster.scratch().join("copy");
    let member = &mut cluster.metadata[odd];
    let data = member.dir().join("data");
    member.stop();
    copy_directory(&data, &copy);
    member.start();
    load.advance(100).await;
    member.stop();
    copy_directory(&copy, &data);
    is_fenced_until_emptied(&mut cluster, &client, odd, "old-copy").await;
    load.finish().await.verify(&locker).await;
}
