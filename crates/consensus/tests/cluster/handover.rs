//! A leader that is about to stop hands over.

use crate::harness::{Cluster, until};

#[tokio::test]
async fn the_successor_leads_in_the_next_term_when_leave_returns_and_no_write_is_lost() {
    let cluster = Cluster::running(3).await;
    let mut written = cluster.write(1, 16).await;
    for _ in 0..3 {
        let old = cluster.leader().await;
        let leader = cluster.member(old);
        let all_up = async || leader.status().members.iter().all(|member| member.up).then_some(());
        until("all members to answer", all_up).await;
        cluster.assert_all_hold(&written).await;
        let term = leader.leader_term().unwrap();
        let (more, ()) = tokio::join!(cluster.write(200, 16), leader.leave());
        written.extend(more);

        let successor: usize = leader.settled_leader().await.unwrap().parse().unwrap();
        assert_ne!(successor, old);
        assert_eq!(cluster.member(successor).leader_term(), Some(term + 1));
        drop(leader);
        cluster.stop(old).await;
        cluster.start(old).await.unwrap();
    }
    cluster.assert_all_hold(&written).await;
}

#[tokio::test]
async fn a_leader_with_no_willing_successor_serves_until_it_stops() {
    let cluster = Cluster::running(3).await;
    let leader = cluster.leader().await;
    cluster.assert_all_hold(&cluster.write(1, 16).await).await;
    cluster.stop((leader + 1) % 3).await;
    cluster.member((leader + 2) % 3).leave().await;
    cluster.member(leader).leave().await;
    assert!(cluster.member(leader).propose(vec![0; 16]).await.is_ok());
}
