//! Once a second, closes the accounts and brings the metrics up to date.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::{lockers, reservations};
use berth_metadata_state::record::Locker;
use berth_types::id::LockerId;
use tokio::time::{MissedTickBehavior, interval};

use super::metrics::Metrics;
use super::status::Overview;
use crate::accounting::{Accounts, LastSecond};
use crate::replicated::ReplicatedState;

pub struct Sampler {
    pub replicated: Arc<ReplicatedState>,
    pub overview: Overview,
    pub accounts: Arc<Accounts>,
    pub metrics: Arc<Metrics>,
}

impl Sampler {
    pub async fn run(self) {
        let mut seconds = interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            seconds.tick().await;
            self.sample();
        }
    }

    /// A member that does not lead sees no cluster and no lockers, and so drops their accounts and
    /// their series.
    fn sample(&self) {
        let read =
            |state: &State| Ok((self.overview.status(state)?, lockers::all(state.cluster())?));
        let as_leader =
            self.replicated.require_lead().and_then(|()| self.replicated.read_stale(read));
        let (status, lockers) = as_leader.ok().unzip();
        let lockers: HashMap<_, _> =
            lockers.into_iter().flatten().map(|locker| (locker.id, locker)).collect();
        let mut last_seconds = self.close_accounts(&lockers);

        self.metrics.show_cluster(&self.replicated.consensus().status(), status.as_ref());
        self.metrics.show_version(self.replicated.active_version());
        let with_last_second = |(id, locker)| {
            (self.accounts.locker_info(locker), last_seconds.remove(&id).unwrap_or_default())
        };
        self.metrics.show_lockers(&lockers.into_iter().map(with_last_second).collect::<Vec<_>>());
    }

    /// Brings the accounts in line with the lockers' settings, and gives each locker's last second.
    fn close_accounts(&self, lockers: &HashMap<LockerId, Locker>) -> HashMap<LockerId, LastSecond> {
        let accounts = &self.accounts;
        accounts.reply_memory.forget_idle();
        accounts.rate_limits.keep_only(|id| {
            lockers.get(&id).is_some_and(|locker| locker.settings.limit_bytes_per_s.is_some())
        });
        let windows =
            lockers.values().map(|locker| (locker.name.clone(), locker.settings.window_ms));
        accounts.accesses.set_windows(windows.collect());

        let reserved_rate = |id| Some(lockers.get(&id)?.settings.asked_combined_rate());
        let shares = self
            .replicated
            .read_stale(|state| reservations::all_shares(state.cluster()))
            .unwrap_or_default();
        // A locker may have no slots on a disk, as when it is degraded. It then counts as owed all
        // of that disk's time, so that only its bytes decide whether the second was missed.
        let share =
            |locker, disk| shares.get(&(locker, disk)).map_or(1.0, |share| share.fraction());
        accounts.delivery.close_second(accounts.now(), reserved_rate, share)
    }
}
