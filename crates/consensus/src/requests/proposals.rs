//! Gathers waiting commands into log entries. One entry is in flight at a time, so the slower a
//! commit is, the more commands share the next.

use std::time::Duration;

use openraft::errors::{ClientWriteError, ForwardToLeader, RaftError};
use tokio::sync::{mpsc, oneshot};

use crate::Refused;
use crate::types::{Batch, Raft, Types};

/// The largest command that may be proposed.
pub const MAX_COMMAND_BYTES: usize = 3 << 20;
/// An entry takes no further command once it has this much. With the largest command on top, it
/// still fits a message.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_COMMANDS: usize = 1024;
/// Further callers wait for a place.
const QUEUE_COMMANDS: usize = 4096;
const COMMIT_TIMEOUT: Duration = Duration::from_secs(4);

struct Proposal {
    command: Vec<u8>,
    answer: oneshot::Sender<Result<Vec<u8>, Refused>>,
}

pub(crate) struct Proposals(mpsc::Sender<Proposal>);

impl Proposals {
    /// Also returns the task that serves the queue.
    pub fn new(raft: Raft) -> (Self, impl Future<Output = ()>) {
        let (sender, queue) = mpsc::channel(QUEUE_COMMANDS);
        (Self(sender), serve(raft, queue))
    }

    pub async fn propose(&self, command: Vec<u8>) -> Result<Vec<u8>, Refused> {
        if command.len() > MAX_COMMAND_BYTES {
            return Err(Refused::Unavailable(format!(
                "a command of {} bytes is over the limit of {MAX_COMMAND_BYTES}",
                command.len()
            )));
        }
        let (answer, answered) = oneshot::channel();
        self.0.send(Proposal { command, answer }).await.map_err(|_| Refused::stopped())?;
        answered.await.map_err(|_| Refused::stopped())?
    }
}

async fn serve(raft: Raft, mut queue: mpsc::Receiver<Proposal>) {
    while let Some(first) = queue.recv().await {
        if queue.is_empty() {
            // tokio runs a woken task next, ahead of callers that are about to propose too.
            tokio::task::yield_now().await;
        }
        let mut size_bytes = first.command.len();
        let mut commands = vec![first.command];
        let mut callers = vec![first.answer];
        while size_bytes < BATCH_BYTES
            && commands.len() < BATCH_COMMANDS
            && let Ok(next) = queue.try_recv()
        {
            size_bytes += next.command.len();
            commands.push(next.command);
            callers.push(next.answer);
        }
        let write = raft.client_write(Batch(commands.into()));
        let refused = match tokio::time::timeout(COMMIT_TIMEOUT, write).await {
            Ok(Ok(written)) => {
                for (caller, answer) in callers.into_iter().zip(written.data) {
                    let _ = caller.send(Ok(answer));
                }
                continue;
            }
            Ok(Err(RaftError::APIError(ClientWriteError::ForwardToLeader(to)))) => not_leader(to),
            Ok(Err(error)) => Refused::Unavailable(error.to_string()),
            Err(_) => {
                // Those behind this entry have waited too, and would fare no better.
                callers.extend(std::iter::from_fn(|| Some(queue.try_recv().ok()?.answer)));
                Refused::Unavailable(format!("no majority committed within {COMMIT_TIMEOUT:?}"))
            }
        };
        for caller in callers {
            let _ = caller.send(Err(refused.clone()));
        }
    }
}

pub(crate) fn not_leader(to: ForwardToLeader<Types>) -> Refused {
    Refused::NotLeader { leader: to.leader_node.map(|node| node.addr) }
}
