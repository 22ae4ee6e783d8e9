//! What a member does unasked.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::{Action, State};
use berth_types::reservation::Reservation;
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use crate::member::Member;

const TICK: Duration = Duration::from_millis(500);
const OUT_OF_TOUCH: Duration = Duration::from_secs(8);
const LOOK: Duration = Duration::from_millis(100);

/// Advances the cluster's time while this member leads. Time with no leader, or with a frozen one,
/// does not count, so clients get their whole term to come back.
pub async fn keep_time(member: Arc<Member>) {
    let mut last = Instant::now();
    loop {
        sleep(TICK).await;
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed().min(TICK * 2);
        if member.require_lead().is_ok()
            && let Err(error) = member.propose::<()>(Action::Tick(elapsed.as_millis() as u64)).await
        {
            tracing::debug!(%error, "the clock did not advance");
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

/// Takes silent disks out of service, which moves their slots.
pub async fn watch_disks(member: Arc<Member>) {
    loop {
        let asleep = Instant::now();
        sleep(TICK).await;
        if asleep.elapsed() > TICK * 3 {
            member.sightings.woke();
        }
        if member.consensus.leader_term().is_none_or(|term| member.sightings.is_new_leader(term)) {
            continue;
        }
        let disks = member.peek(|state| state.disks()).unwrap_or_default().into_iter();
        let in_service = disks.filter(|disk| disk.in_service).map(|disk| disk.entry.id);
        let silent: Vec<_> =
            in_service.filter(|id| member.sightings.if_up(*id).is_none()).collect();
        if !silent.is_empty()
            && member.propose::<()>(Action::OutOfService(silent.clone())).await.is_ok()
        {
            silent
                .iter()
                .for_each(|disk| tracing::warn!(%disk, "a disk is silent, and out of service"));
        }
    }
}

/// A member is ready while it votes and the cluster's clock reaches it, so that a rolling restart
/// does not take the next member before this one counts.
pub async fn show_readiness(member: Arc<Member>, ready: watch::Sender<bool>) {
    let (mut applied, mut advanced) = (member.consensus.status().applied_index, None);
    loop {
        let status = member.consensus.status();
        if std::mem::replace(&mut applied, status.applied_index) != applied {
            advanced = Some(Instant::now());
        }
        let votes = status.members.iter().any(|other| other.id == status.member_id && other.voter);
        let follows =
            status.members.len() == 1 || advanced.is_some_and(|at| at.elapsed() < OUT_OF_TOUCH);
        ready.send_replace(status.leader.is_some() && votes && follows);
        sleep(LOOK).await;
    }
}

/// Closes each second's accounts, and shows them as metrics.
pub async fn review(member: Arc<Member>) {
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        seconds.tick().await;
        member.replies.forget_idle();
        let view = |state: &State| Ok((member.status(state)?, state.all_lockers()?));
        let (status, lockers) = member.require_lead().and_then(|()| member.peek(view)).ok().unzip();
        member.metrics.show_cluster(&member.consensus.status(), status.as_ref());
        let lockers: HashMap<_, _> =
            lockers.into_iter().flatten().map(|locker| (locker.id, locker)).collect();
        let rate = |id| {
            lockers
                .get(&id)
                .map(|locker| locker.info.reservation.map_or(0, Reservation::bytes_per_s))
        };
        let shares = member.peek(|state| state.all_shares()).unwrap_or_default();
        member.metrics.show_version(member.gate.active());
        // Without slots there, as when degraded, any time is too little.
        let share =
            |locker, disk| shares.get(&(locker, disk)).map_or(1.0, |share| share.fraction());
        let mut reviews = member.delivery.review(member.uptime(), rate, share);
        member.limits.keep(|id| {
            lockers.get(&id).is_some_and(|locker| locker.info.limit_bytes_per_s.is_some())
        });
        let windows =
            lockers.values().map(|locker| (locker.info.name.clone(), locker.info.window_ms));
        member.accesses.set_windows(windows.collect());
        let shown =
            |(id, locker)| (member.locker_info(locker), reviews.remove(&id).unwrap_or_default());
        member.metrics.show_lockers(&lockers.into_iter().map(shown).collect::<Vec<_>>());
    }
}
