//! Keeps the members' volumes from filling, whatever the lockers' quotas.
//!
//! It acts before the log, so it works under every format version. As the fullest volume nears its
//! end, it refuses growth: first to the tenants with the most records, and at last to all. It also
//! makes large changes wait while a member's log is too long, as even a refused change takes room
//! there. Deletes and the admin's work on the cluster are never refused.

mod refused;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_consensus::Volume;
use berth_metadata_state::State;
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::record::{Locker, Principal};
use berth_metadata_state::session::exactly_once;
use berth_protocol::metadata::change::Growth;
use berth_protocol::metadata::{Change, Ticket};
use berth_types::error::{is_overloaded, overloaded};
use berth_types::limits::{LOCKERS_MAX, check_label};
use berth_types::status::VOLUME_STRAINED_PERCENT;
use berth_types::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use self::refused::{Refused, Usage};
use crate::replicated::ReplicatedState;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Ranking the tenants reads every locker, so a ranking is used for this long.
const RANK_EVERY: Duration = Duration::from_secs(1);
/// The bytes of changes that may always pass between two looks, if the logs have room.
const BURST_MIN_BYTES: u64 = 1 << 20;
/// Changes up to this size go on for `SMALL_GRACE_BYTES` after larger ones have begun to wait.
const SMALL_BYTES: usize = 4 << 10;
const SMALL_GRACE_BYTES: i64 = 8 << 20;
/// Under format version 1, an object, a list or a map is taken to need this much.
const GUESSED_RECORD_BYTES: u64 = 256;
/// Under format version 1, lockers' changes are summed from this need of a volume on.
const SUM_FROM_PERCENT: u8 = 40;

pub struct VolumeGuard {
    replicated: Arc<ReplicatedState>,
    /// This member's address, at which a change that has to wait is sent again.
    address: String,
    view: Mutex<View>,
}

/// What the guard found at its last look.
struct View {
    refused: Refused,
    /// How many more bytes of changes may enter the log before the next look.
    budget_bytes: i64,
    /// While the state does not count lockers' records: the bytes of the changes that may have made
    /// each grow, by its name.
    sent_bytes: Option<HashMap<String, u64>>,
}

impl Default for View {
    fn default() -> Self {
        Self { refused: Refused::default(), budget_bytes: i64::MAX, sent_bytes: None }
    }
}

impl VolumeGuard {
    pub fn new(replicated: Arc<ReplicatedState>, address: String) -> Self {
        Self { replicated, address, view: Mutex::default() }
    }

    /// Lets a change of so many bytes into the log, if the volumes have room for it. A retry of a
    /// change that has been applied is never refused for good, as it must get its first answer.
    pub async fn admit(
        &self,
        who: &Principal,
        ticket: Ticket,
        change: &Change,
        bytes: usize,
    ) -> Result<()> {
        let growing = self.growing_locker(who, change);
        if *who == Principal::Admin && growing.is_none() {
            return Ok(());
        }
        let remembered = |state: &State| exactly_once::remembered(state.lockers(), who, ticket);
        if let Some(locker) = growing
            && self.is_refused(who, locker)
            && self.replicated.read_linearizable(remembered).await?.is_none()
        {
            return Err(ErrorKind::NoSpace.because(format!(
                "the metadata servers' volumes are nearly full, so locker {locker} cannot grow: \
                 delete objects or abort uploads, or have the admin enlarge the volumes"
            )));
        }
        if !self.view.lock().spend(growing, bytes) {
            let message = "the metadata servers are making room in their logs";
            return Err(overloaded(Some(&self.address), message.into()));
        }
        Ok(())
    }

    /// Has a change that the state told to wait sent to this member again. The state knows no
    /// addresses, and a client that is given none tries the other members first.
    pub fn send_back_here(&self, error: Error) -> Error {
        if is_overloaded(&error) {
            overloaded(Some(&self.address), error.to_string())
        } else {
            error
        }
    }

    /// The locker that `change` can make grow each time that it is sent. Its settings are looked up
    /// only if it may not grow.
    fn growing_locker<'c>(&self, who: &Principal, change: &'c Change) -> Option<&'c str> {
        match change.locker_that_may_grow()? {
            (name, Growth::Always) => Some(name),
            (name, Growth::ForVersions) if self.is_refused(who, name) => {
                let find = |state: &State| lockers::named(state.cluster(), name);
                self.replicated.read_stale(find).ok()??.settings.versioning.map(|_| name)
            }
            (_, Growth::ForVersions | Growth::ForSnapshots) => None,
        }
    }

    fn is_refused(&self, who: &Principal, locker: &str) -> bool {
        self.view.lock().refused.includes(who, locker)
    }

    /// Keeps looking at the members' volumes, while this member leads.
    pub async fn run(self: Arc<Self>) {
        let mut ranked = Instant::now();
        loop {
            sleep(LOOK_EVERY).await;
            let members = self.replicated.consensus().status().members;
            let up = members.into_iter().filter(|member| member.up);
            let volumes: Vec<_> = up.filter_map(|member| member.volume).collect();
            let percent = volumes.iter().map(Volume::needed_percent).max();
            let Some(percent) = percent.filter(|_| self.replicated.leader_term().is_some()) else {
                *self.view.lock() = View::default();
                continue;
            };
            self.view.lock().budget_bytes = volumes.iter().map(budget_bytes).min().unwrap_or(0);
            let has_changed = self.view.lock().refused.percent() != percent;
            if has_changed || ranked.elapsed() >= RANK_EVERY {
                ranked = Instant::now();
                if let Err(error) = self.rank(percent).await {
                    tracing::debug!(%error, "the tenants were not ranked");
                }
            }
        }
    }

    /// Decides whose growth is refused, now that the fullest member needs `percent` of its volume.
    async fn rank(&self, percent: u8) -> Result<()> {
        let is_strained = percent >= VOLUME_STRAINED_PERCENT;
        let all = if is_strained { self.replicated.all_lockers().await? } else { Vec::new() };
        let globals = self.replicated.read_stale(|state| Ok(state.globals().clone()))?;
        let is_counted = globals.counts_overhead() && globals.uncounted_from.is_none();

        let mut view = self.view.lock();
        let must_sum = !is_counted && percent >= SUM_FROM_PERCENT;
        view.sent_bytes = must_sum.then(|| view.sent_bytes.take().unwrap_or_default());
        let usage = |locker: Locker| Usage {
            tenant: locker.tenant_id(),
            record_bytes: view.record_bytes(&locker),
            locker: locker.name,
        };
        let usages: Vec<_> = all.into_iter().map(usage).collect();
        if is_strained && view.refused.percent() < VOLUME_STRAINED_PERCENT {
            tracing::warn!(percent, "a member's volume is nearly full, so growth is refused");
        }
        view.refused = Refused::new(percent, usages);
        Ok(())
    }
}

impl View {
    /// Takes a change of `bytes` out of the budget, and says whether there was any left.
    fn spend(&mut self, growing: Option<&str>, bytes: usize) -> bool {
        let floor = if bytes <= SMALL_BYTES { -SMALL_GRACE_BYTES } else { 0 };
        if self.budget_bytes <= floor {
            return false;
        }
        self.budget_bytes -= bytes as i64;
        if let (Some(sent), Some(locker)) = (&mut self.sent_bytes, growing)
            && check_label("a locker", locker).is_ok()
            && (sent.len() as u64) <= LOCKERS_MAX
        {
            *sent.entry(locker.to_owned()).or_default() += bytes as u64;
        }
        true
    }

    /// What a locker's records take, or a guess at that while the state has no count.
    fn record_bytes(&self, locker: &Locker) -> u64 {
        let usage = &locker.usage;
        match (&self.sent_bytes, usage.overhead) {
            (None, Some(overhead)) => overhead.record_bytes,
            (sent, _) => {
                let sent = sent.as_ref().and_then(|sent| sent.get(&locker.name)).unwrap_or(&0);
                (usage.objects + usage.lists + usage.maps) * GUESSED_RECORD_BYTES + sent
            }
        }
    }
}

/// The bytes of changes that a volume can take before the next look: no more than its log has room
/// for, and too few to carry it far past the point at which growth is refused.
fn budget_bytes(volume: &Volume) -> i64 {
    let in_log = volume.log_max_bytes() as i64 - volume.log_bytes as i64;
    let in_records = (volume.records_until(VOLUME_STRAINED_PERCENT) / 4).max(BURST_MIN_BYTES);
    in_log.min(in_records as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_changes_wait_for_a_long_log_well_before_small_ones_do() {
        let mut volume =
            Volume { usable_bytes: 1 << 30, map_bytes: 0, sled_bytes: 0, log_bytes: 0 };
        volume.log_bytes = volume.log_max_bytes() - 1;
        let mut view = View { budget_bytes: budget_bytes(&volume), ..View::default() };
        assert!(view.spend(None, 2 << 20));
        assert!(!view.spend(None, SMALL_BYTES + 1));
        let small = (0..).take_while(|_| view.spend(None, 1024)).count();
        assert_eq!(small, 6 * 1024 + 1);
    }
}
