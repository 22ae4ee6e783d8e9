//! Advances the cluster's time. Time with no leader, or with a frozen one, does not count, so
//! clients get the whole life of their sessions to come back.

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::record::Action;
use tokio::time::{Instant, sleep};

use crate::replicated::ReplicatedState;

const TICK: Duration = Duration::from_millis(500);

pub async fn run(replicated: Arc<ReplicatedState>) {
    let mut last_tick = Instant::now();
    loop {
        sleep(TICK).await;
        let elapsed = std::mem::replace(&mut last_tick, Instant::now()).elapsed().min(TICK * 2);
        let tick = Action::Tick(elapsed.as_millis() as u64);
        if replicated.leader_term().is_some()
            && let Err(error) = replicated.propose::<()>(tick).await
        {
            tracing::debug!(%error, "the clock did not advance");
        }
    }
}
