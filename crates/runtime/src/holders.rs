//! Who holds the places to run, and whose paused stream ends when a tenant can get none.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use berth_types::tenant::TenantId;
use tokio::sync::oneshot;
use tokio::time::Instant;

/// A stream counts as paused once its reader has taken nothing for this long.
const PAUSE_MIN: Duration = Duration::from_secs(2);
/// Streams end no more often than this, so that the requests that wait together end only one.
pub const END_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Holders {
    places_by_tenant: HashMap<TenantId, usize>,
    pauses: Vec<Pause>,
    last_ended: Option<Instant>,
}

struct Pause {
    tenant: TenantId,
    since: Instant,
    /// It is closed once the stream has gone on.
    end: oneshot::Sender<()>,
}

impl Holders {
    pub fn add(&mut self, tenant: TenantId) {
        *self.places_by_tenant.entry(tenant).or_default() += 1;
    }

    pub fn remove(&mut self, tenant: TenantId) {
        match self.places_of(tenant) - 1 {
            0 => self.places_by_tenant.remove(&tenant),
            left => self.places_by_tenant.insert(tenant, left),
        };
    }

    fn places_of(&self, tenant: TenantId) -> usize {
        self.places_by_tenant.get(&tenant).copied().unwrap_or(0)
    }

    /// Notes that a stream waits for its reader until the receiver is dropped. The receiver is told
    /// if the stream must end.
    pub fn pause(&mut self, tenant: TenantId) -> oneshot::Receiver<()> {
        let (end, ended) = oneshot::channel();
        self.pauses.retain(|pause| !pause.end.is_closed());
        self.pauses.push(Pause { tenant, since: Instant::now(), end });
        ended
    }

    /// If `waiter` holds no place, ends the longest-paused stream of the tenant that holds most.
    pub fn make_room_for(&mut self, waiter: TenantId) {
        let is_too_soon = self.last_ended.is_some_and(|at| at.elapsed() < END_INTERVAL);
        if is_too_soon || self.places_of(waiter) > 0 {
            return;
        }
        let is_paused =
            |pause: &Pause| !pause.end.is_closed() && pause.since.elapsed() >= PAUSE_MIN;
        let paused = self.pauses.iter().enumerate().filter(|(_, pause)| is_paused(pause));
        let chosen = paused.min_by_key(|(_, it)| (Reverse(self.places_of(it.tenant)), it.since));
        if let Some((index, _)) = chosen {
            _ = self.pauses.remove(index).end.send(());
            self.last_ended = Some(Instant::now());
        }
    }
}
