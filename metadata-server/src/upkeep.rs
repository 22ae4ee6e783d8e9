//! What a member does unasked.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::member::Member;
use crate::state::Action;

const TICK: Duration = Duration::from_millis(500);
const LOOK: Duration = Duration::from_millis(100);

/// Advances the cluster's time while this member leads. Time with no leader, or with a frozen one,
/// does not count, so clients get their whole term to come back.
pub async fn keep_time(member: Arc<Member>) {
    let mut last = Instant::now();
    loop {
        sleep(TICK).await;
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed().min(TICK * 2);
        if let Some(term) = member.consensus.leader_term() {
            member.sightings.is_new_leader(term);
            if let Err(error) = member.propose::<()>(Action::Tick(elapsed.as_millis() as u64)).await
            {
                tracing::debug!(%error, "the clock did not advance");
            }
        }
    }
}

/// Runs the jobs that are due, one bounded command at a time, so that clients' go in between.
pub async fn collect_garbage(member: Arc<Member>) {
    loop {
        sleep(LOOK).await;
        while member.require_lead().is_ok() && member.peek(|state| state.has_due_job()) == Ok(true)
        {
            if let Err(error) = member.propose::<()>(Action::Collect).await {
                tracing::debug!(%error, "jobs were put off");
                break;
            }
        }
    }
}

/// Keeps readiness and the gauges current.
pub async fn report(member: Arc<Member>, ready: watch::Sender<bool>) {
    for look in 0u64.. {
        let status = member.consensus.status();
        ready.send_replace(status.leader.is_some());
        if look.is_multiple_of(10) {
            let leads = member.require_lead().is_ok();
            let view =
                |state: &crate::state::State| Ok((member.status(state)?, state.all_lockers()?));
            member.metrics.show(&status, leads.then(|| member.peek(view).ok()).flatten());
        }
        sleep(LOOK).await;
    }
}
