//! What the command and the gateway say when two members of three are gone, and when only one is.

use std::time::Duration;

use berth_client::{Client, ErrorKind};
use berth_e2e::s3::Connection;
use berth_e2e::{Cluster, Server, Signal, until, until_blocking};
use serde_json::Value;

use crate::fixture::{leader, start, succeeds, three_members, until_three_vote};

/// Runs a command with only `member` as its endpoint. Gives its exit status and its stdout.
fn ask(cluster: &Cluster, member: &Server, arguments: &[&str]) -> (Option<i32>, String) {
    let output = cluster.cli(arguments).env("BERTH_ENDPOINT", member.address()).output().unwrap();
    (output.status.code(), String::from_utf8(output.stdout).unwrap())
}

fn list_bucket(cluster: &Cluster) -> std::io::Result<()> {
    let address = cluster.gateways[0].address().parse().unwrap();
    Connection::open(address, cluster.s3_key())?.call("GET", "/data", b"").map(drop)
}

/// Checks all that is said of a cluster in which only `survivor` answers. A command that waited for
/// its timeout would print no report, so no clock is needed here.
async fn assert_no_quorum(cluster: &Cluster, impatient: &Client, survivor: usize) {
    let survivor = &cluster.metadata[survivor];
    let (exit, said) = ask(cluster, survivor, &["status", "--json"]);
    let status: Value = serde_json::from_str(&said).unwrap();
    assert_eq!((exit, &status["quorum"]), (Some(1), &Value::Bool(false)));
    let members = status["members"].as_array().unwrap();
    assert_eq!(members.len(), 3);
    for member in members {
        assert_eq!(member["up"], member["address"] == survivor.address(), "{member}");
    }
    let (exit, said) = ask(cluster, survivor, &["status"]);
    assert!(exit == Some(1) && said.starts_with("health    NO QUORUM"), "{said}");
    let (exit, said) = ask(cluster, survivor, &["doctor"]);
    assert!(exit == Some(4) && said.starts_with("critical   no-quorum"), "{said}");

    let answers = format!("{} answers", survivor.address());
    let is_named = async || {
        let error = impatient.locker("data").object("a").stat().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        error.to_string().contains("have no quorum") && error.to_string().contains(&answers)
    };
    until("a call that times out names the lost quorum", is_named).await;
    until_blocking("the metric shows it", || {
        survivor.metric("berth_metadata_quorum_lost") == Some(1.0)
    });

    let refusal = (503, "not ready: the metadata servers have no quorum\n".to_owned());
    let gateway = &cluster.gateways[0];
    until_blocking("the gateway says why", || gateway.page("/readyz") == Some(refusal.clone()));
    assert_eq!(gateway.page("/healthz").unwrap().0, 200);
    let error = list_bucket(cluster).unwrap_err().to_string();
    assert!(error.contains(" 503 ") && error.contains("have no quorum"), "{error}");
    assert!(!error.contains("127.0.0.1"), "{error}");
}

fn assert_recovers(cluster: &Cluster) {
    cluster.gateways[0].wait_until_ready();
    list_bucket(cluster).unwrap();
    succeeds(cluster, &["status"]);
}

async fn impatient(cluster: &Cluster) -> Client {
    Client::connect(cluster.config().timeout(Duration::from_secs(2))).await.unwrap()
}

#[tokio::test]
async fn a_leader_whose_followers_fall_silent_says_that_there_is_no_quorum() {
    let (cluster, client, _) = start(three_members().osds(1)).await;
    let impatient = impatient(&cluster).await;
    let survivor = leader(&cluster, &client).await;
    let others = [1, 2].map(|step| cluster.metadata[(survivor + step) % 3].process());
    // A stopped process refuses nothing, as a host that drops packets.
    others.iter().for_each(|member| member.signal(Signal::STOP));
    let under_way = list_bucket(&cluster).unwrap_err().to_string();
    assert!(under_way.contains("have no quorum"), "{under_way}");
    assert_no_quorum(&cluster, &impatient, survivor).await;
    others[0].signal(Signal::CONT);
    assert_recovers(&cluster);
}

#[tokio::test]
async fn an_election_is_no_lost_quorum_and_a_second_failure_is() {
    let (mut cluster, client, _) = start(three_members().osds(1)).await;
    until_three_vote(&client).await;
    let impatient = impatient(&cluster).await;
    let first = leader(&cluster, &client).await;
    cluster.metadata[first].kill();
    let (exit, said) = ask(&cluster, &cluster.metadata[(first + 1) % 3], &["status"]);
    assert_eq!(exit, Some(0), "{said}");
    list_bucket(&cluster).unwrap();
    let log = cluster.gateways[0].log();
    assert!(!log.contains("have no quorum"), "{log}");

    let second = leader(&cluster, &client).await;
    cluster.metadata[second].kill();
    assert_no_quorum(&cluster, &impatient, 3 - first - second).await;
    cluster.metadata[first].start();
    assert_recovers(&cluster);
}
