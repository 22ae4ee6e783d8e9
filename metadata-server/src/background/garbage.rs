//! Has the state run its jobs that are due, such as ending sessions and freeing pieces. Each
//! command does a bounded amount, so that clients' commands go in between.

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::cluster::jobs;
use berth_metadata_state::record::Action;
use tokio::time::sleep;

use crate::replicated::ReplicatedState;

const POLL: Duration = Duration::from_millis(100);

pub async fn run(replicated: Arc<ReplicatedState>) {
    loop {
        sleep(POLL).await;
        while replicated.leader_term().is_some()
            && replicated.read_stale(|state| jobs::any_due(state.cluster())) == Ok(true)
        {
            if let Err(error) = replicated.propose::<()>(Action::Collect).await {
                tracing::debug!(%error, "jobs were put off");
                break;
            }
        }
    }
}
