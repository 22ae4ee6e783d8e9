//! Flushes the map, takes snapshots and purges the log. It also mutes a leader that hears from no
//! majority.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::watch::WatchReceiver;
use openraft::{Instant, LogIdOptionExt};

use crate::audit::Audit;
use crate::config::LEASE_MS;
use crate::error::Fault;
use crate::network::Network;
use crate::storage::map::AppliedMap;
use crate::types::{Metrics, Raft};
use crate::volume::Volume;

const TICK: Duration = Duration::from_millis(100);
/// A key that every command rewrites costs sled one write in this long.
const FLUSH_TICKS: u64 = 20;
/// How long such a leader stays mute, which is longer than the followers need
/// to elect another leader.
const MUTE_TICKS: u64 = 30;
/// The log's syncs wait while its files are removed, so the entries due are purged in this many
/// parts.
const PURGE_PARTS: u64 = 32;
const PURGE_MIN_ENTRIES: u64 = 256;

/// Runs until the member fails or is fenced, and then stops Raft.
pub(crate) async fn run(
    raft: Raft,
    map: AppliedMap,
    network: Network,
    fault: Fault,
    audit: Arc<Audit>,
    snapshot_after_commands: u64,
) {
    let metrics = raft.metrics();
    // A follower that is only just behind should not need the snapshot.
    let kept_entries = (snapshot_after_commands / 10).min(4096);
    // This counts ticks, so that a pause of this process does not count as the others' silence.
    let mut unheard_ticks = 0;
    for tick in 1.. {
        tokio::select! {
            _ = fault.raised() => break,
            () = audit.fence.raised() => break,
            () = tokio::time::sleep(TICK) => {}
        }
        let volume = audit.own_volume();
        let (running, unheard, purge) = {
            let metrics = metrics.borrow_watched();
            let purged = metrics.purged.next_index();
            let covered = metrics.snapshot.next_index();
            // A log that is too long for its volume keeps no tail, and goes all at once.
            let purge = if volume.is_some_and(|volume| volume.has_long_log()) {
                (purged < covered).then(|| covered - 1)
            } else {
                last_to_purge(purged..covered.saturating_sub(kept_entries))
            };
            (metrics.running_state.clone(), leads_unheard(&metrics), purge)
        };
        if let Err(fatal) = running {
            fault.raise(fatal);
        }
        // A leader that can send and not receive would keep its followers loyal for ever. It
        // falls silent by turns, so that they can replace it.
        unheard_ticks = if unheard { unheard_ticks + 1 } else { 0 };
        network.mute(unheard_ticks / MUTE_TICKS % 2 == 1);

        if map.snapshot_is_due(snapshot_after_commands)
            || volume.is_some_and(|volume| needs_snapshot(volume, map.bytes_since_snapshot()))
        {
            // Ignored while one is being built. A failure shows in the metrics.
            let _ = raft.trigger().snapshot().await;
        }
        if let Some(last) = purge {
            let _ = raft.trigger().purge_log(last).await;
        }
        if tick % FLUSH_TICKS == 0 {
            map.flush();
        }
    }
    let _ = raft.shutdown().await;
}

/// Whether a snapshot must come now for the log to stay within its part of the volume. A log that
/// is long already is worth a snapshot only if that covers a fair part of it.
fn needs_snapshot(volume: Volume, bytes_since_snapshot: u64) -> bool {
    let parts = if volume.has_long_log() { 32 } else { 3 };
    bytes_since_snapshot >= volume.log_max_bytes() / parts
}

fn last_to_purge(due: Range<u64>) -> Option<u64> {
    let step = (due.end.saturating_sub(due.start) / PURGE_PARTS).max(PURGE_MIN_ENTRIES);
    (!due.is_empty()).then(|| due.end.min(due.start + step) - 1)
}

fn leads_unheard(metrics: &Metrics) -> bool {
    let lease = Duration::from_millis(LEASE_MS);
    metrics.state.is_leader()
        && metrics.membership_config.voter_ids().count() > 1
        && metrics.last_quorum_acked.is_none_or(|at| at.elapsed() > lease)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_log_is_purged_in_parts_and_no_further_than_is_due() {
        let mut start = 0;
        let mut steps = Vec::new();
        while let Some(last) = last_to_purge(start..64_000) {
            steps.push(last + 1 - start);
            start = last + 1;
        }
        assert_eq!((start, steps.iter().max()), (64_000, Some(&2000)));
        assert!(steps.len() < 100, "{}", steps.len());
        assert_eq!(last_to_purge(start + 1..start), None);
    }
}
