//! The leader's changes to the membership: those that the admin asks for, and the replacement of a
//! member that came back empty, under a new id.
//!
//! Each step follows from the membership and from who answers at each address, so a new leader
//! carries on where the last one stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use openraft::async_runtime::watch::WatchReceiver;
use openraft::{BasicNode, ChangeMembers, Precondition};

use crate::Refused;
use crate::config::MEMBERS_MAX;
use crate::network::Network;
use crate::network::message::Greeting;
use crate::status::answers_leader;
use crate::types::{Membership, Metrics, Raft};

const INTERVAL: Duration = Duration::from_millis(250);
const HELLO_RETRIES: u32 = 8;
const CHANGE_TIMEOUT: Duration = Duration::from_secs(5);
/// A learner this close to the end of the log will not hold up commits as a voter.
const CAUGHT_UP_ENTRIES: u64 = 256;

type Change = ChangeMembers<u64, BasicNode>;

/// Decides who may join.
#[derive(Clone)]
pub(crate) struct JoinRules {
    pub own_address: String,
    /// The version of the commands that a new member must be able to apply.
    pub least_version: Arc<AtomicU8>,
}

impl JoinRules {
    /// Checks that the newcomer is meant for this cluster, and supports its format version.
    ///
    /// A member of another cluster refuses the hello, but an empty one may be meant for another
    /// too. It is meant for this one if its peers name any other of the members.
    fn check(&self, metrics: &Metrics, newcomer: &Greeting) -> Result<(), String> {
        let address = &newcomer.address;
        let members = metrics.membership_config.nodes().map(|(_, node)| &node.addr);
        let mut others = members.chain([&self.own_address]).filter(|member| *member != address);
        if !others.any(|member| newcomer.peers.contains(member)) {
            let leader = &self.own_address;
            return Err(format!("the --peers of {address} name no member, such as {leader}"));
        }
        let supports = newcomer.software().supports;
        let active = self.least_version.load(Relaxed);
        if supports < active {
            return Err(format!(
                "{address} supports version {supports}, and this cluster is at version {active}: \
                 run the newer release there"
            ));
        }
        Ok(())
    }
}

/// While this member leads, replaces members that came back empty and promotes learners.
pub(crate) async fn reconcile(raft: Raft, network: Network, join_rules: JoinRules) {
    let mut turned_away = BTreeSet::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let metrics = raft.metrics().borrow_watched().clone();
        let settled = metrics.membership_config == metrics.committed_membership_config;
        if !metrics.state.is_leader() || !settled {
            continue;
        }
        let mut present = BTreeMap::new();
        for greeting in greet_the_silent(&metrics, &network).await {
            match join_rules.check(&metrics, &greeting) {
                Ok(()) => _ = present.insert(greeting.address, greeting.member_id),
                Err(reason) if turned_away.insert(greeting.member_id) => {
                    tracing::warn!(reason, "a member cannot rejoin");
                }
                Err(_) => {}
            }
        }
        let membership = metrics.membership_config.membership();
        let Some(change) = next_step(membership, &present, |id| caught_up(&metrics, id)) else {
            continue;
        };
        tracing::info!(?change, "changing the membership");
        if let Err(error) = commit(&raft, &metrics, change).await {
            tracing::warn!(%error, "the membership did not change");
        }
    }
}

/// Makes a change, if the membership is still the one in `metrics`.
async fn commit(raft: &Raft, metrics: &Metrics, change: Change) -> Result<(), Refused> {
    let last_membership_log_id = *metrics.membership_config.log_id();
    let unchanged = [Precondition::LastMembershipLogId { last_membership_log_id }];
    match tokio::time::timeout(CHANGE_TIMEOUT, raft.change_membership_if(change, false, unchanged))
        .await
    {
        Ok(changed) => changed.map(drop).map_err(|error| Refused::Unavailable(error.to_string())),
        Err(_) => Err(Refused::Unavailable("no majority committed the change".into())),
    }
}

/// Adds the member at `address` as a learner, which [`reconcile`] makes a voter.
pub(crate) async fn add(
    raft: &Raft,
    network: &Network,
    join_rules: &JoinRules,
    address: &str,
) -> Result<(), Refused> {
    let metrics = raft.metrics().borrow_watched().clone();
    let membership = metrics.membership_config.membership();
    if membership.nodes().any(|(_, node)| node.addr == address) {
        return Ok(());
    }
    if membership.nodes().count() >= MEMBERS_MAX {
        return Err(Refused::Unsafe(format!("a cluster has at most {MEMBERS_MAX} members")));
    }
    // It may have started a moment ago.
    let mut greeting = network.hello(address).await;
    for _ in 0..HELLO_RETRIES {
        if greeting.is_err() {
            tokio::time::sleep(INTERVAL).await;
            greeting = network.hello(address).await;
        }
    }
    let greeting = greeting.map_err(|error| {
        Refused::Unsafe(format!(
            "no new member answers as {address} ({error}): start one with an empty --dir, and \
             itself and a member of this cluster as its --peers"
        ))
    })?;
    join_rules.check(&metrics, &greeting).map_err(Refused::Unsafe)?;
    // A lone member may have moved since it founded the cluster.
    let nodes = [
        (metrics.id, BasicNode::new(&join_rules.own_address)),
        (greeting.member_id, BasicNode::new(address)),
    ];
    commit(raft, &metrics, Change::SetNodes(nodes.into())).await
}

/// Removes the members that `chosen` picks by id and address, if a majority of the rest are up.
pub(crate) async fn remove(raft: &Raft, chosen: impl Fn(u64, &str) -> bool) -> Result<(), Refused> {
    let metrics = raft.metrics().borrow_watched().clone();
    let membership = metrics.membership_config.membership();
    let leaving: BTreeSet<u64> = membership
        .nodes()
        .filter(|(id, node)| chosen(**id, &node.addr))
        .map(|(id, _)| *id)
        .collect();
    let (voters, rest): (BTreeSet<u64>, BTreeSet<u64>) =
        membership.voter_ids().partition(|id| leaving.contains(id));
    let up = rest.iter().filter(|id| answers_leader(&metrics, **id)).count();
    if up * 2 <= rest.len() {
        return Err(Refused::Unsafe(format!(
            "that would leave {} members, of which {up} are up: a cluster needs a majority",
            rest.len()
        )));
    }
    let learners = leaving.difference(&voters).copied().collect();
    commit(
        raft,
        &metrics,
        Change::Batch(vec![Change::RemoveNodes(learners), Change::RemoveVoters(voters)]),
    )
    .await
}

/// Asks who is at each address where some member does not answer the leader.
async fn greet_the_silent(metrics: &Metrics, network: &Network) -> Vec<Greeting> {
    let silent = metrics.membership_config.nodes().filter(|(id, _)| !answers_leader(metrics, **id));
    let addresses: BTreeSet<_> = silent.map(|(_, node)| &node.addr).collect();
    network.hello_others(addresses).await
}

fn caught_up(metrics: &Metrics, id: u64) -> bool {
    let matched = metrics.replication.as_ref().and_then(|matched| *matched.get(&id)?);
    matched.is_some_and(|at| Some(at.index + CAUGHT_UP_ENTRIES) >= metrics.last_log_index)
}

/// The next change to make, if any. `present` has the id that answers at each silent address.
fn next_step(
    membership: &Membership,
    present: &BTreeMap<String, u64>,
    caught_up: impl Fn(u64) -> bool,
) -> Option<Change> {
    if let [_, goal] = membership.get_joint_config().as_slice() {
        return Some(Change::ReplaceAllVoters(goal.clone()));
    }
    let voters: BTreeSet<u64> = membership.voter_ids().collect();
    let replacement = present.iter().find_map(|(address, &new)| {
        let at_address = membership.nodes().filter(|(_, node)| node.addr == *address);
        let (old_voters, old_learners): (BTreeSet<u64>, BTreeSet<u64>) = at_address
            .map(|(id, _)| *id)
            .filter(|id| *id != new)
            .partition(|id| voters.contains(id));
        if !old_learners.is_empty() {
            Some(Change::RemoveNodes(old_learners))
        } else if membership.get_node(&new).is_none() {
            Some(Change::AddNodes([(new, BasicNode::new(address))].into()))
        } else if !old_voters.is_empty() && !voters.contains(&new) && caught_up(new) {
            let kept = voters.difference(&old_voters).copied();
            Some(Change::ReplaceAllVoters(kept.chain([new]).collect()))
        } else {
            None
        }
    });
    replacement.or_else(|| {
        let alone = |address: &str| {
            membership.nodes().filter(|(_, node)| node.addr == address).count() == 1
        };
        let mut added =
            membership.nodes().filter(|(id, node)| !voters.contains(id) && alone(&node.addr));
        added.find(|(id, _)| caught_up(**id)).map(|(id, _)| Change::AddVoterIds([*id].into()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Members 1, 2 and 3 at their own addresses, and any higher id at the address of 3.
    fn step(voters: &[&[u64]], ids: &[u64], present: u64, caught_up: bool) -> Option<Change> {
        let voters = voters.iter().map(|set| set.iter().copied().collect()).collect();
        let nodes: BTreeMap<_, _> = ids.iter().map(|&id| (id, BasicNode::new(id.min(3)))).collect();
        let membership = Membership::new(voters, nodes).unwrap();
        next_step(&membership, &[("3".into(), present)].into(), |_| caught_up)
    }

    #[test]
    fn a_new_id_learns_first_and_takes_the_old_vote_once_caught_up() {
        let old: &[&[u64]] = &[&[1, 2, 3]];
        assert_eq!(step(old, &[1, 2, 3], 3, true), None);
        let add = Change::AddNodes([(4, BasicNode::new(3))].into());
        assert_eq!(step(old, &[1, 2, 3], 4, false), Some(add));
        assert_eq!(step(old, &[1, 2, 3, 4], 4, false), None);
        let swap = Change::ReplaceAllVoters([1, 2, 4].into());
        assert_eq!(step(old, &[1, 2, 3, 4], 4, true), Some(swap));
    }

    #[test]
    fn a_change_that_the_last_leader_left_half_done_is_finished() {
        let swap = Change::ReplaceAllVoters([1, 2, 4].into());
        assert_eq!(step(&[&[1, 2, 3], &[1, 2, 4]], &[1, 2, 3, 4], 4, false), Some(swap));
    }

    #[test]
    fn a_learner_that_was_emptied_again_is_dropped() {
        let remove = Change::RemoveNodes([4].into());
        assert_eq!(step(&[&[1, 2, 3]], &[1, 2, 3, 4], 5, false), Some(remove));
    }
}
