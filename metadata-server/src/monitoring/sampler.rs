//! Once a second, closes the accounts and brings the metrics up to date.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::cluster::reservations;
use berth_metadata_state::record::Locker;
use berth_slots::Share;
use berth_types::Result;
use berth_types::erasure::Erasure;
use berth_types::id::{DiskId, LockerId};
use berth_types::reservation::Reservation;
use berth_types::status::ClusterStatus;
use tokio::time::{MissedTickBehavior, interval};

use super::metrics::Metrics;
use super::quorum::QuorumCheck;
use super::status::Overview;
use crate::accounting::{Accounts, BurstTerms, LastSecond, Moment};
use crate::replicated::ReplicatedState;

/// Each reserved locker's part of each disk.
type Shares = BTreeMap<(LockerId, DiskId), Share>;

pub struct Sampler {
    pub replicated: Arc<ReplicatedState>,
    pub overview: Overview,
    pub accounts: Arc<Accounts>,
    pub metrics: Arc<Metrics>,
    pub quorum: Arc<QuorumCheck>,
}

impl Sampler {
    pub async fn run(self) {
        let this = Arc::new(self);
        let mut seconds = interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            seconds.tick().await;
            let seen = this.look().await.ok();
            let shares =
                this.replicated.read_stale(|state| reservations::all_shares(state.cluster()));
            let this = this.clone();
            // With thousands of lockers this takes tens of milliseconds.
            _ = berth_world::blocking(move || this.sample(seen, &shares.unwrap_or_default())).await;
        }
    }

    async fn look(&self) -> Result<(ClusterStatus, Vec<Locker>)> {
        self.replicated.require_lead()?;
        let lockers = self.replicated.all_lockers().await?;
        Ok((self.replicated.read_stale(|state| self.overview.status(state, &lockers))?, lockers))
    }

    /// A member that does not lead sees no cluster and no lockers, and so drops their accounts and
    /// their series.
    fn sample(&self, seen: Option<(ClusterStatus, Vec<Locker>)>, shares: &Shares) {
        let (status, lockers) = seen.unzip();
        let lockers: HashMap<_, _> =
            lockers.into_iter().flatten().map(|locker| (locker.id, locker)).collect();
        let mut last_seconds = self.close_accounts(&lockers, shares);
        self.judge_bursts(&lockers);
        self.metrics.show_queues(&self.accounts.queues);

        self.metrics.show_cluster(&self.replicated.consensus().status(), status.as_ref());
        self.metrics.show_space(status.as_ref().map_or(&[], |status| &status.space));
        self.metrics.show_quorum_lost(self.quorum.loss().is_some());
        self.metrics.show_version(self.replicated.active_version());
        self.metrics.show_examined(self.overview.repair.examined());
        let mut traffic = self.accounts.traffic.take();
        let epoch = self.replicated.read_stale(|state| Ok(state.globals().placement_epoch));
        let epoch = epoch.unwrap_or_default();
        let with_last_second = |(id, locker): (LockerId, Locker)| {
            let traffic = traffic.remove(&locker.name).unwrap_or_default();
            let second = LastSecond { traffic, ..last_seconds.remove(&id).unwrap_or_default() };
            (self.accounts.locker_info(locker, epoch), second)
        };
        self.metrics.show_lockers(&lockers.into_iter().map(with_last_second).collect::<Vec<_>>());
    }

    /// Counts the bursts that have ended or are late, and logs those that missed their deadline.
    fn judge_bursts(&self, lockers: &HashMap<LockerId, Locker>) {
        let now = Moment { seconds: self.accounts.now(), unix_ms: berth_world::unix_ms() };
        let terms = |id| burst_terms(lockers.get(&id)?);
        for (id, burst) in self.accounts.bursts.close_second(now, terms) {
            let locker = &lockers[&id].name;
            self.metrics.count_burst(locker, burst.cause);
            if let Some(cause) = burst.cause {
                tracing::warn!(locker, "a burst missed its deadline: {}", cause.explanation());
            }
        }
    }

    /// Brings the accounts in line with the lockers' settings, and gives each locker's last second.
    fn close_accounts(
        &self,
        lockers: &HashMap<LockerId, Locker>,
        shares: &Shares,
    ) -> HashMap<LockerId, LastSecond> {
        let accounts = &self.accounts;
        accounts.queues.follow_commit_time();
        accounts.rate_limits.keep_only(|id| {
            lockers
                .get(&id.without_public_mark())
                .is_some_and(|locker| locker.settings.limit_bytes_per_s.is_some())
        });
        let windows =
            lockers.values().map(|locker| (locker.name.clone(), locker.settings.window_ms));
        accounts.accesses.set_windows(windows.collect());

        let reserved_rate = |id| Some(lockers.get(&id)?.settings.asked_combined_rate());
        // A locker may have no slots on a disk, as when it is degraded. It then counts as owed all
        // of that disk's time, so that only its bytes decide whether the second was missed.
        let share =
            |locker, disk| shares.get(&(locker, disk)).map_or(1.0, |share| share.fraction());
        accounts.delivery.close_second(accounts.now(), reserved_rate, share)
    }
}

fn burst_terms(locker: &Locker) -> Option<BurstTerms> {
    let settings = &locker.settings;
    let Reservation::Burst(size_bytes, deadline) = settings.reservation? else { return None };
    Some(BurstTerms {
        size_bytes,
        deadline: deadline.as_secs_f64(),
        stripe_bytes: settings.stripe_bytes,
        replicas: settings.erasure.map_or(settings.replicas, Erasure::shards),
        is_degraded: locker.degraded.is_some(),
    })
}
