//! Whether this member is ready. It is while it votes and the cluster's clock reaches it, so that a
//! rolling restart does not take the next member before this one counts.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::replicated::ReplicatedState;

const POLL: Duration = Duration::from_millis(100);
/// A member that has applied nothing for this long, not even a tick, is out of touch.
const OUT_OF_TOUCH: Duration = Duration::from_secs(8);

pub async fn run(replicated: Arc<ReplicatedState>, ready: watch::Sender<bool>) {
    let mut applied_index = replicated.consensus().status().applied_index;
    let mut advanced_at = None;
    loop {
        let status = replicated.consensus().status();
        if status.applied_index != applied_index {
            applied_index = status.applied_index;
            advanced_at = Some(Instant::now());
        }
        let votes = status.members.iter().any(|other| other.id == status.member_id && other.voter);
        let is_in_touch =
            status.members.len() == 1 || advanced_at.is_some_and(|at| at.elapsed() < OUT_OF_TOUCH);
        ready.send_replace(status.leader.is_some() && votes && is_in_touch);
        sleep(POLL).await;
    }
}
