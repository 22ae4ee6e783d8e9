//! Read index: one round of heartbeats serves every reader that was waiting when it began.

use std::time::Duration;

use openraft::errors::{LinearizableReadError, RaftError};
use openraft::{LinearizerOption, ReadPolicy};
use tokio::sync::{mpsc, oneshot};

use crate::Refused;
use crate::requests::proposals::not_leader;
use crate::types::{Metrics, Raft};

/// Further callers wait for a place.
const QUEUE_READERS: usize = 4096;
const ROUND_TIMEOUT: Duration = Duration::from_secs(2);

type Reader = oneshot::Sender<Result<(), Refused>>;

pub(crate) struct Barrier(mpsc::Sender<Reader>);

impl Barrier {
    /// Also returns the task that serves the queue.
    pub fn new(raft: Raft) -> (Self, impl Future<Output = ()>) {
        let (sender, queue) = mpsc::channel(QUEUE_READERS);
        (Self(sender), serve(raft, queue))
    }

    pub async fn pass(&self) -> Result<(), Refused> {
        let (reader, passed) = oneshot::channel();
        self.0.send(reader).await.map_err(|_| Refused::stopped())?;
        passed.await.map_err(|_| Refused::stopped())?
    }
}

/// Whether reads need no barrier: nobody can replace the only member, and once it has applied an
/// entry of its own term, it has applied every command that was ever answered.
pub(crate) fn leads_alone(metrics: &Metrics) -> bool {
    metrics.state.is_leader()
        && metrics.membership_config.nodes().count() == 1
        && metrics.last_applied.is_some_and(|id| id.leader_id.term == metrics.current_term)
}

async fn serve(raft: Raft, mut queue: mpsc::Receiver<Reader>) {
    let mut readers = Vec::new();
    while queue.recv_many(&mut readers, QUEUE_READERS).await > 0 {
        let option = LinearizerOption::from(ReadPolicy::ReadIndex).with_wait_timeout(ROUND_TIMEOUT);
        let round = tokio::time::timeout(ROUND_TIMEOUT, raft.ensure_linearizable(option));
        let outcome = match round.await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(RaftError::APIError(LinearizableReadError::ForwardToLeader(to)))) => {
                Err(not_leader(to))
            }
            Ok(Err(error)) => Err(Refused::Unavailable(error.to_string())),
            Err(_) => Err(Refused::Unavailable(format!(
                "no majority confirmed the leader within {ROUND_TIMEOUT:?}"
            ))),
        };
        for reader in readers.drain(..) {
            let _ = reader.send(outcome.clone());
        }
    }
}
