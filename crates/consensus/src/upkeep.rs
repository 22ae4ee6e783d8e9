//! What a member does by the clock: flush, snapshot, and give way when it leads nobody.

use std::time::Duration;

use openraft::Instant;
use openraft::async_runtime::watch::WatchReceiver;

use crate::config::LEASE_MS;
use crate::error::Fault;
use crate::network::Network;
use crate::store::Store;
use crate::types::{Metrics, Raft};

const TICK: Duration = Duration::from_millis(100);
/// A key that every command rewrites costs sled one write in this long.
const FLUSH_TICKS: u64 = 20;
/// Longer than the followers need to elect another leader.
const MUTE_TICKS: u64 = 30;

/// Runs until the member fails, and then stops Raft.
pub(crate) async fn run(
    raft: Raft,
    store: Store,
    network: Network,
    fault: Fault,
    snapshot_after_commands: u64,
) {
    let metrics = raft.metrics();
    // Ticks, not time, so that a pause of this process does not count as others' silence.
    let mut unheard_ticks = 0;
    for tick in 1.. {
        tokio::select! {
            _ = fault.raised() => break,
            () = tokio::time::sleep(TICK) => {}
        }
        let (running, unheard) = {
            let metrics = metrics.borrow_watched();
            (metrics.running_state.clone(), leads_unheard(&metrics))
        };
        if let Err(fatal) = running {
            fault.raise(fatal);
        }
        // A leader that can send and not receive would keep its followers loyal for ever. It
        // falls silent by turns, so that they can replace it.
        unheard_ticks = if unheard { unheard_ticks + 1 } else { 0 };
        network.mute(unheard_ticks / MUTE_TICKS % 2 == 1);

        if store.snapshot_is_due(snapshot_after_commands) {
            // Ignored while one is being built. A failure shows in the metrics.
            let _ = raft.trigger().snapshot().await;
        }
        if tick % FLUSH_TICKS == 0 {
            store.flush();
        }
    }
    let _ = raft.shutdown().await;
}

fn leads_unheard(metrics: &Metrics) -> bool {
    let lease = Duration::from_millis(LEASE_MS);
    metrics.state.is_leader()
        && metrics.membership_config.voter_ids().count() > 1
        && metrics.last_quorum_acked.is_none_or(|at| at.elapsed() > lease)
}
