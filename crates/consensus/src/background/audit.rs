//! The tasks that feed the [`Audit`]: greeting the other members, publishing this member's
//! progress, and marking checkpoints in the log.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::watch::WatchReceiver;
use tokio::time::{sleep, timeout};

use crate::audit::Audit;
use crate::network::Network;
use crate::network::message::Greeting;
use crate::storage::log::Log;
use crate::storage::map::AppliedMap;
use crate::types::{Batch, Raft};

const ROUND: Duration = Duration::from_secs(1);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
const SAVE_WITNESS_ROUNDS: u64 = 10;

/// Checks this member against the others, until it is fenced.
pub(crate) async fn run(audit: Arc<Audit>, raft: Raft, network: Network, peers: Vec<String>) {
    check_until_fenced(&audit, &raft, &network, &peers).await;
    audit.end_round();
}

async fn check_until_fenced(audit: &Audit, raft: &Raft, network: &Network, peers: &[String]) {
    for round in 1.. {
        if audit.fence.cause().is_some() {
            return;
        }
        let metrics = raft.metrics().borrow_watched().clone();
        let roster = metrics.membership_config.membership();
        let mut addresses: BTreeSet<_> = roster.nodes().map(|(_, node)| &node.addr).collect();
        if addresses.is_empty() {
            addresses.extend(peers);
        }
        let report = |greeting: Greeting| Some((greeting.member_id, greeting.report?));
        let greetings = network.hello_others(addresses).await;
        let reports = greetings.into_iter().filter_map(report).collect();
        if let Some(cause) = audit.judge(metrics.id, &roster.voter_ids().collect(), &reports) {
            return audit.fence.raise(cause).await;
        }
        audit.end_round();
        if round % SAVE_WITNESS_ROUNDS == 0 {
            audit.witness.keep_only(|id| roster.get_node(&id).is_some());
            audit.witness.save().await;
        }
        sleep(ROUND).await;
    }
}

/// Advances the durable index that this member reports to the others. An entry may be applied
/// before this member's own log has synced it, so the index is published only after a sync.
pub(crate) async fn publish_progress(audit: Arc<Audit>, raft: Raft, log: Log, map: AppliedMap) {
    loop {
        sleep(ROUND).await;
        let Some(applied) = map.applied().last else { continue };
        let has_advanced = applied.index > audit.durable_index();
        if has_advanced && has_others(&raft) && log.sync().await.is_ok() {
            audit.set_durable_index(applied.index);
        }
    }
}

/// While this member leads others, marks the places in the log at which all take their checksum.
/// A mark is an entry with no command, which a member of version 1 applies as nothing.
pub(crate) async fn mark_checkpoints(raft: Raft) {
    loop {
        sleep(CHECKPOINT_INTERVAL).await;
        let leads = raft.metrics().borrow_watched().state.is_leader();
        if leads && has_others(&raft) {
            // A failure does no harm, as the next checkpoint covers the whole state too.
            _ = timeout(CHECKPOINT_INTERVAL, raft.client_write(Batch::checkpoint())).await;
        }
    }
}

fn has_others(raft: &Raft) -> bool {
    raft.metrics().borrow_watched().membership_config.nodes().count() > 1
}
