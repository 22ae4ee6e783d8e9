//! Founding, and members that come back empty.

use std::fs;

use berth_consensus::Error;
use bytes::Bytes;

use crate::harness::{Cluster, until};

#[tokio::test]
async fn no_cluster_is_founded_until_every_peer_answers() {
    let cluster = Cluster::stopped(3);
    cluster.start(0).await.unwrap();
    cluster.start(1).await.unwrap();
    cluster.wait_for_calls(2, 5).await;
    assert_eq!((cluster.member(0).cluster_id(), cluster.member(1).cluster_id()), (None, None));
    cluster.start(2).await.unwrap();
    let members = cluster.member(cluster.leader().await).status().members;
    assert!(members.len() == 3 && members.iter().all(|member| member.voter));
}

#[tokio::test]
async fn each_member_in_turn_comes_back_empty_and_is_replaced() {
    let cluster = Cluster::running(3).await;
    let mut written = cluster.write_past_a_purge().await;
    let cluster_id = cluster.member(0).cluster_id();
    for index in 0..3 {
        let old_id = cluster.member(index).status().member_id;
        cluster.stop(index).await;
        fs::remove_dir_all(cluster.dir(index)).unwrap();
        cluster.start(index).await.unwrap();
        let new_id = cluster.member(index).status().member_id;
        assert_ne!(new_id, old_id);
        until("the new id to take the old one's place", async || {
            let members = cluster.member(cluster.leader().await).status().members;
            (members.len() == 3 && members[index].id == new_id && members[index].voter)
                .then_some(())
        })
        .await;
        written.extend(cluster.write(5, 16).await);
        cluster.assert_all_hold(&written).await;
        assert_eq!(cluster.member(index).cluster_id(), cluster_id);
    }
}

#[tokio::test]
async fn an_empty_majority_neither_founds_a_second_cluster_nor_votes_as_the_old() {
    let cluster = Cluster::running(3).await;
    cluster.assert_all_hold(&cluster.write(5, 16).await).await;
    let for_old_id = cluster.wires.lock().accepted[&1].clone();
    cluster.stop_all().await;
    (0..2).for_each(|index| fs::remove_dir_all(cluster.dir(index)).unwrap());
    cluster.start_all().await;
    // Only the survivor's campaigns go to member 0.
    cluster.wait_for_calls(0, 2).await;
    let refusal = cluster.member(1).handle(for_old_id).await.unwrap_err();
    assert!(refusal.to_string().contains("not member"), "{refusal}");
    assert_eq!((cluster.member(0).cluster_id(), cluster.member(1).cluster_id()), (None, None));
    assert!((0..3).all(|index| cluster.member(index).leader_term().is_none()));
}

#[tokio::test]
async fn messages_of_another_cluster_or_a_newer_format_or_none_are_refused() {
    let (ours, theirs) = tokio::join!(Cluster::running(1), Cluster::running(3));
    theirs.assert_all_hold(&theirs.write(1, 16).await).await;
    let foreign = theirs.wires.lock().accepted[&1].clone();
    let refusal = async |message| ours.member(0).handle(message).await.unwrap_err().to_string();
    assert!(refusal(foreign.clone()).await.contains("not of cluster"));
    assert!(refusal([&[2], &foreign[1..]].concat().into()).await.contains("format version 2"));
    for length in 0..foreign.len() {
        assert!(ours.member(0).handle(foreign.slice(..length)).await.is_err());
    }
    assert!(ours.member(0).handle(Bytes::from(vec![1; 9 << 20])).await.is_err());
    assert_eq!(ours.write(1, 16).await.len(), 1);
}

#[tokio::test]
async fn peers_must_differ_and_include_the_member() {
    let cluster = Cluster::stopped(1);
    for peers in [&[][..], &["1"], &["0", "1", "1"]] {
        let mut config = cluster.config(0);
        config.peers = peers.iter().map(|peer| peer.to_string()).collect();
        assert!(matches!(cluster.start_with(0, config).await, Err(Error::Config(_))), "{peers:?}");
    }
}

#[tokio::test]
async fn a_member_of_three_does_not_start_as_a_cluster_of_one() {
    let cluster = Cluster::running(3).await;
    cluster.assert_all_hold(&cluster.write(1, 16).await).await;
    cluster.stop_all().await;
    let mut config = cluster.config(0);
    config.peers.truncate(1);
    assert!(matches!(cluster.start_with(0, config).await, Err(Error::Config(_))));
}

#[tokio::test]
async fn a_newcomer_needs_one_members_address_and_the_active_version() {
    let cluster = Cluster::running(3).await;
    let written = cluster.write(1, 16).await;
    let index = cluster.leader().await;
    let leader = cluster.member(index);
    let follower = ((index + 1) % 3).to_string();
    leader.require_version(2);
    for (peer, supports, refusal) in [
        ("8", 2, Some("name no member")),
        (&follower, 1, Some("supports version 1")),
        (&follower, 2, None),
    ] {
        let mut config = cluster.config(3);
        config.peers = vec![peer.into(), "3".into()];
        config.software.supports = supports;
        cluster.start_with(3, config).await.unwrap();
        let added = leader.add_member("3").await;
        let Some(words) = refusal else {
            added.unwrap();
            break;
        };
        assert!(added.unwrap_err().to_string().contains(words));
        cluster.stop(3).await;
    }
    cluster.assert_all_hold(&written).await;
    assert_eq!(cluster.member(3).status().members.len(), 4);
}
