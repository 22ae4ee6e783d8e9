//! A member whose state cannot be trusted is found, and takes no further part.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::{fs, io};

use berth_consensus::{Fenced, Refused, Txn};
use bytes::Bytes;

use crate::harness::{Cluster, append, item_key, number, until};

/// As [`append`], but for one bit of the fourth item.
fn append_wrongly(txn: &mut dyn Txn, command: &[u8]) -> io::Result<Vec<u8>> {
    let answer = append(txn, command)?;
    if number(&answer) == 3 {
        txn.put(item_key(3), [&[command[0] ^ 1], &command[1..]].concat());
    }
    Ok(answer)
}

async fn until_fenced(cluster: &Cluster, index: usize, cause: Fenced) {
    assert_eq!(until("a fence", async || cluster.member(index).fenced()).await, cause);
    let refused = Refused::NotLeader { leader: None };
    assert_eq!(cluster.member(index).read_barrier().await, Err(refused.clone()));
    assert_eq!(cluster.member(index).propose(vec![0]).await, Err(refused));
    until("the leader to say so", async || {
        let seen = &cluster.member(cluster.leader().await).status().members[index];
        (seen.fenced == Some(cause) && !seen.up).then_some(())
    })
    .await;
    for other in (0..3).filter(|other| *other != index) {
        assert_eq!(cluster.member(other).fenced(), None);
    }
}

/// Waits until member `index` has had a checkpoint confirmed that is later than its present state.
async fn until_confirmed(cluster: &Cluster, index: usize) {
    let applied_index = cluster.member(index).status().applied_index;
    let confirmed =
        async || (cluster.member(index).status().confirmed_index > applied_index).then_some(());
    until("a confirmed checkpoint", confirmed).await;
}

fn copy(from: &Path, to: &Path) {
    _ = fs::remove_dir_all(to);
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

/// A running cluster, and a follower of which an earlier directory is kept beside the present one.
async fn with_an_old_copy() -> (Cluster, usize) {
    let cluster = Cluster::running(3).await;
    cluster.assert_all_hold(&cluster.write(5, 16).await).await;
    let follower = (cluster.leader().await + 1) % 3;
    cluster.stop(follower).await;
    copy(&cluster.dir(follower), &cluster.dir(9));
    cluster.start(follower).await.unwrap();
    cluster.assert_all_hold(&cluster.write(5, 16).await).await;
    (cluster, follower)
}

/// Commits writes that only the leader and `old` get, and has both confirm them. The third member
/// still exchanges greetings with `old`. Gives the leader, that lagging member and the writes.
async fn write_past_the_other_follower(
    cluster: &Cluster,
    old: usize,
) -> (usize, usize, BTreeMap<u64, Bytes>) {
    let leader = cluster.leader().await;
    let lagging = 3 - leader - old;
    cluster.wires.lock().cut.extend([(leader, lagging), (lagging, leader)]);
    let written = cluster.write(5, 16).await;
    until_confirmed(cluster, old).await;
    until_confirmed(cluster, old).await;
    (leader, lagging, written)
}

#[tokio::test]
async fn a_leader_that_differs_in_one_bit_stays_fenced_until_it_is_emptied() {
    let cluster = Cluster::running(3).await;
    let odd = cluster.leader().await;
    cluster.stop(odd).await;
    cluster.start_applying(odd, cluster.config(odd), append_wrongly).await.unwrap();
    cluster.make_lead(odd).await;
    let mut written = cluster.write(10, 16).await;
    until_fenced(&cluster, odd, Fenced::Diverged).await;
    written.extend(cluster.write(5, 16).await);

    cluster.stop(odd).await;
    cluster.start(odd).await.unwrap();
    assert_eq!(cluster.member(odd).fenced(), Some(Fenced::Diverged));
    until_fenced(&cluster, odd, Fenced::Diverged).await;

    cluster.stop(odd).await;
    fs::remove_dir_all(cluster.dir(odd)).unwrap();
    cluster.start(odd).await.unwrap();
    cluster.assert_all_hold(&written).await;
    until_confirmed(&cluster, odd).await;
}

#[tokio::test]
async fn two_that_differ_say_so_and_go_on_until_the_third_decides() {
    let cluster = Cluster::running(3).await;
    cluster.assert_all_hold(&cluster.write(1, 16).await).await;
    cluster.stop(2).await;
    cluster.stop(1).await;
    cluster.start_applying(1, cluster.config(1), append_wrongly).await.unwrap();
    cluster.write(10, 16).await;
    for index in [0, 1] {
        until("a dispute", async || cluster.member(index).status().disputed.then_some(())).await;
    }
    cluster.write(1, 16).await;
    cluster.make_lead(0).await;
    cluster.start(2).await.unwrap();
    until_fenced(&cluster, 1, Fenced::Diverged).await;
    until("its end", async || (!cluster.member(0).status().disputed).then_some(())).await;
}

#[tokio::test]
async fn an_old_copy_is_caught_by_the_leader_that_it_had_answered() {
    let (cluster, follower) = with_an_old_copy().await;
    // A member can apply an entry before it answers for it. Without the third, a commit proves that
    // it has.
    let third = 3 - cluster.leader().await - follower;
    cluster.stop(third).await;
    cluster.write(1, 16).await;
    cluster.start(third).await.unwrap();
    cluster.assert_all_hold(&cluster.write(1, 16).await).await;

    cluster.stop(follower).await;
    copy(&cluster.dir(9), &cluster.dir(follower));
    cluster.start(follower).await.unwrap();
    until_fenced(&cluster, follower, Fenced::OldCopy).await;
    assert_eq!(cluster.write(5, 16).await.len(), 5);
}

#[tokio::test]
async fn an_old_copy_is_caught_after_every_member_has_been_stopped() {
    let (cluster, follower) = with_an_old_copy().await;
    // The others learn a member's progress within two rounds, which is less than lies between
    // these.
    until_confirmed(&cluster, follower).await;
    until_confirmed(&cluster, follower).await;
    cluster.stop_all().await;
    copy(&cluster.dir(9), &cluster.dir(follower));
    cluster.start_all().await;
    until_fenced(&cluster, follower, Fenced::OldCopy).await;
}

#[tokio::test]
async fn restarts_and_snapshots_fence_nobody() {
    let cluster = Cluster::running(3).await;
    let absent = (cluster.leader().await + 1) % 3;
    cluster.assert_all_hold(&cluster.write(1, 16).await).await;
    cluster.stop(absent).await;
    let written = cluster.write_past_a_purge().await;
    cluster.start(absent).await.unwrap();
    until_confirmed(&cluster, absent).await;
    cluster.stop_all().await;
    cluster.start_all().await;
    cluster.assert_all_hold(&written).await;
    for index in 0..3 {
        until("a checkpoint", async || {
            (cluster.member(index).status().confirmed_index > 0).then_some(())
        })
        .await;
        assert_eq!(cluster.member(index).fenced(), None);
    }
}

#[tokio::test]
async fn an_old_copy_does_not_help_a_member_that_lacks_answered_writes_to_lead() {
    let (cluster, old) = with_an_old_copy().await;
    let (leader, lagging, written) = write_past_the_other_follower(&cluster, old).await;

    // The leader is silent from here on, so the copy's first round lasts its longest.
    cluster.isolate(leader);
    cluster.stop(old).await;
    cluster.stop(leader).await;
    copy(&cluster.dir(9), &cluster.dir(old));
    cluster.wait_for_calls(old, 3).await;
    cluster.start(old).await.unwrap();
    assert_eq!(until("a fence", async || cluster.member(old).fenced()).await, Fenced::OldCopy);
    assert_eq!(cluster.member(lagging).leader_term(), None);

    cluster.heal();
    cluster.start(leader).await.unwrap();
    cluster.leader().await;
    cluster.stop(old).await;
    cluster.assert_all_hold(&written).await;
}

#[tokio::test]
async fn a_member_that_knows_of_an_old_copy_is_not_elected_by_it_before_it_is_fenced() {
    let (cluster, old) = with_an_old_copy().await;
    let (leader, lagging, written) = write_past_the_other_follower(&cluster, old).await;

    // The copy's own greetings reach nobody, so it cannot learn what it is.
    cluster.stop(old).await;
    cluster.stop(leader).await;
    cluster.wires.lock().refused.insert((old, lagging));
    copy(&cluster.dir(9), &cluster.dir(old));
    cluster.start(old).await.unwrap();
    // These are the calls of several rounds and several campaigns.
    cluster.wait_for_calls(old, 16).await;
    assert_eq!(cluster.member(old).fenced(), None);
    assert_eq!(cluster.member(lagging).leader_term(), None);

    cluster.heal();
    cluster.start(leader).await.unwrap();
    until_fenced(&cluster, old, Fenced::OldCopy).await;
    cluster.stop(old).await;
    cluster.assert_all_hold(&written).await;
}
