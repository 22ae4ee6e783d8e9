//! A leader that is about to stop gives the lead to another member, so that nobody has to wait for
//! an election's timeout.

use std::time::Duration;

use openraft::async_runtime::watch::WatchReceiver;
use tokio::sync::watch;

use crate::network::Network;
use crate::network::message::Greeting;
use crate::status::answers_leader;
use crate::types::{Metrics, Raft};

/// After this long the others are about to hold an election anyway.
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Handover {
    under_way: watch::Sender<bool>,
}

impl Handover {
    /// Returns when another member leads, or none can take over. This one serves until it has
    /// chosen its successor.
    pub async fn run(&self, raft: &Raft, network: &Network) {
        let Some(successor) = choose_successor(raft, network).await else { return };
        self.under_way.send_replace(true);
        // This member answers its last commands only once it has applied them. All of them come
        // before the successor's first entry, so it waits until it has applied that entry.
        let term = raft.metrics().borrow_watched().current_term;
        let replaced =
            |metrics: &Metrics| metrics.last_applied.is_some_and(|id| id.leader_id.term > term);
        let done = raft.trigger().transfer_leader(successor.member_id).await.is_ok()
            && raft.wait(Some(TIMEOUT)).metrics(replaced, "another member leads").await.is_ok();
        self.under_way.send_replace(false);
        if done {
            tracing::info!(to = successor.address, "handed over the lead");
        } else {
            tracing::warn!(to = successor.address, "the lead was not taken over");
        }
    }

    /// Returns at once, unless a handover is under way.
    pub async fn ended(&self) {
        _ = self.under_way.subscribe().wait_for(|under_way| !under_way).await;
    }
}

/// The willing voter with the longest log. A member of version 1 cannot be handed the lead.
async fn choose_successor(raft: &Raft, network: &Network) -> Option<Greeting> {
    let metrics = raft.metrics().borrow_watched().clone();
    if !metrics.state.is_leader() {
        return None;
    }
    let roster = &metrics.membership_config;
    let is_candidate =
        |id: u64| answers_leader(&metrics, id) && roster.voter_ids().any(|voter| voter == id);
    let addresses = roster.nodes().filter(|(id, _)| is_candidate(**id)).map(|(_, node)| &node.addr);
    let mut greetings = network.hello_others(addresses).await;
    greetings.retain(|greeting| {
        let report = greeting.report.as_ref();
        is_candidate(greeting.member_id)
            && report.is_some_and(|report| !report.leaving && report.fenced.is_none())
    });
    let matched = raft.metrics().borrow_watched().replication.clone()?;
    greetings.into_iter().max_by_key(|greeting| matched.get(&greeting.member_id).copied())
}
