//! Commits, reads and elections.

use std::time::{Duration, Instant};

use berth_consensus::{MAX_COMMAND_BYTES, Refused};
use bytes::Bytes;

use crate::harness::{Cluster, until};

#[tokio::test]
async fn a_single_member_leads_on_start_and_batches_waiting_commands() {
    let cluster = Cluster::running(1).await;
    let member = cluster.member(0);
    assert!(member.leader_term().is_some() && member.cluster_id().is_some());
    let written = cluster.write(500, 16).await;
    assert!(written.keys().copied().eq(0..500));
    cluster.assert_all_hold(&written).await;
    assert!(member.status().applied_index < 50, "{:?}", member.status());
}

#[tokio::test]
async fn a_follower_refuses_and_names_the_leader() {
    let cluster = Cluster::running(3).await;
    cluster.assert_all_hold(&cluster.write(1, 16).await).await;
    let leader = cluster.leader().await;
    let follower = cluster.member((leader + 1) % 3);
    let refused = Refused::NotLeader { leader: Some(leader.to_string()) };
    assert_eq!(follower.propose(vec![1]).await, Err(refused.clone()));
    assert_eq!(follower.read_barrier().await, Err(refused));
    assert_eq!(follower.leader_term(), None);
    assert_eq!(follower.cluster_id(), cluster.member(leader).cluster_id());
}

#[tokio::test]
async fn another_member_serves_soon_after_the_leader_dies() {
    let cluster = Cluster::running(3).await;
    let mut written = cluster.write(30, 16).await;
    let old = cluster.leader().await;
    let died = Instant::now();
    cluster.isolate(old);
    let others = [cluster.member((old + 1) % 3), cluster.member((old + 2) % 3)];
    until("a new leader", async || {
        let new = others.iter().find(|member| member.leader_term().is_some())?;
        new.propose(vec![0]).await.ok()
    })
    .await;
    let outage = died.elapsed();
    println!("no leader for {outage:?}");
    assert!(outage < Duration::from_millis(3500));
    cluster.stop(old).await;
    cluster.heal();
    written.extend(cluster.write(30, 16).await);
    cluster.start(old).await.unwrap();
    cluster.assert_all_hold(&written).await;
}

#[tokio::test]
async fn five_members_outlast_the_loss_of_two() {
    let cluster = Cluster::running(5).await;
    let mut written = cluster.write(30, 16).await;
    cluster.assert_all_hold(&written).await;
    let old = cluster.leader().await;
    cluster.stop(old).await;
    cluster.stop((old + 1) % 5).await;
    written.extend(cluster.write(30, 16).await);
    cluster.assert_all_hold(&written).await;
    let members = cluster.member(cluster.leader().await).status().members;
    assert_eq!(members.iter().filter(|member| member.up).count(), 3, "{members:?}");
}

#[tokio::test]
async fn a_leader_that_is_cut_off_passes_no_barrier_and_commits_nothing() {
    let cluster = Cluster::running(3).await;
    let mut written = cluster.write(5, 16).await;
    let old = cluster.leader().await;
    let stale = cluster.member(old);
    cluster.isolate(old);
    let cut = Instant::now();
    let (proposed, barrier) = tokio::join!(stale.propose(b"lost".into()), stale.read_barrier());
    assert!(matches!(proposed, Err(Refused::Unavailable(_))), "{proposed:?}");
    assert!(barrier.is_err() && cut.elapsed() < Duration::from_secs(6));

    written.extend(cluster.write(5, 16).await);
    assert!(stale.read_barrier().await.is_err());
    cluster.heal();
    cluster.assert_all_hold(&written).await;
    assert!(!crate::harness::items(&stale).contains(&Bytes::from("lost")));
}

#[tokio::test]
async fn a_leader_that_can_send_but_not_receive_is_replaced() {
    let cluster = Cluster::running(3).await;
    cluster.assert_all_hold(&cluster.write(1, 16).await).await;
    let deaf = cluster.leader().await;
    cluster.wires.lock().cut.extend((0..3).map(|other| (other, deaf)));
    assert_ne!(cluster.leader().await, deaf);
}

#[tokio::test]
async fn a_follower_that_was_cut_off_does_not_unseat_the_leader() {
    let cluster = Cluster::running(3).await;
    let mut written = cluster.write(1, 16).await;
    cluster.assert_all_hold(&written).await;
    let leader = cluster.leader().await;
    let term = cluster.member(leader).leader_term();
    let follower = (leader + 1) % 3;
    cluster.isolate(follower);
    let campaigned = async || cluster.wires.lock().lost_from.contains(&follower).then_some(());
    until("the follower to campaign", campaigned).await;
    cluster.heal();
    written.extend(cluster.write(1, 16).await);
    cluster.assert_all_hold(&written).await;
    assert_eq!(cluster.member(leader).leader_term(), term);
}

#[tokio::test]
async fn a_member_that_missed_purged_entries_catches_up_by_snapshot() {
    let cluster = Cluster::running(3).await;
    let mut written = cluster.write(5, 16).await;
    cluster.assert_all_hold(&written).await;
    let lagging = (cluster.leader().await + 1) % 3;
    cluster.stop(lagging).await;
    written.extend(cluster.write(30, 100_000).await);
    written.extend(cluster.write_past_a_purge().await);
    cluster.start(lagging).await.unwrap();
    cluster.assert_all_hold(&written).await;
    // A slow member may be sent a second one.
    let mut generations = std::fs::read_dir(cluster.dir(lagging).join("sled")).unwrap();
    assert!(
        generations.any(|entry| entry.unwrap().file_name() != "0"),
        "no snapshot was installed"
    );
}

#[tokio::test]
async fn the_largest_commands_replicate_and_a_larger_one_is_refused() {
    let cluster = Cluster::running(3).await;
    cluster.assert_all_hold(&cluster.write(1, 16).await).await;
    let leader = cluster.leader().await;
    cluster.stop((leader + 1) % 3).await;
    let written = cluster.write(4, MAX_COMMAND_BYTES).await;
    assert!(cluster.member(leader).propose(vec![0; MAX_COMMAND_BYTES + 1]).await.is_err());
    cluster.start((leader + 1) % 3).await.unwrap();
    cluster.assert_all_hold(&written).await;
}

#[tokio::test]
async fn a_command_that_fails_stops_the_member() {
    let cluster = Cluster::running(1).await;
    let member = cluster.member(0);
    assert!(matches!(member.propose(b"fail".into()).await, Err(Refused::Unavailable(_))));
    assert!(member.failed().await.to_string().contains("told to fail"));
    until("it to stop leading", async || member.leader_term().is_none().then_some(())).await;
    assert!(member.read_barrier().await.is_err());
    cluster.stop(0).await;
    assert!(cluster.start(0).await.unwrap_err().to_string().contains("told to fail"));
}
