//! A server's open connections, and which of them gives way when there are too many.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use berth_types::tenant::TenantId;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, Id};
use tokio::time::Instant;

pub const CONNECTIONS_MAX: usize = 4096;
/// Unproven connections give way only when there are this many, and no tenant has more. So a new
/// caller has the time of at least so many accepts to prove itself.
const UNPROVEN_KEPT: usize = 256;
/// A tenant with more connections than this loses its busy ones before another loses an idle one.
const TENANTS_USUAL_MAX: usize = 256;
/// A connection may have this many requests unanswered before it is no longer read.
pub const TURNS: usize = 1 << 16;

/// What a connection's task tells the server of it.
pub struct Activity {
    last: Mutex<Last>,
    /// A permit for each request that it may have unanswered.
    pub turns: Arc<Semaphore>,
}

/// A connection's last admitted request.
#[derive(Clone, Copy)]
struct Last {
    tenant: TenantId,
    at: Instant,
}

impl Activity {
    pub fn new() -> Self {
        let last = Last { tenant: TenantId::STRANGERS, at: Instant::now() };
        Self { last: Mutex::new(last), turns: Arc::new(Semaphore::new(TURNS)) }
    }

    /// Notes that the connection has proved to be in use by `tenant`.
    pub fn note(&self, tenant: TenantId) {
        *self.last.lock() = Last { tenant, at: Instant::now() };
    }

    pub fn tenant(&self) -> TenantId {
        self.last.lock().tenant
    }

    pub fn unanswered(&self) -> usize {
        TURNS - self.turns.available_permits()
    }
}

/// The open connections, by the ids of their tasks.
#[derive(Default)]
pub struct Accepted(HashMap<Id, (AbortHandle, Arc<Activity>)>);

impl Accepted {
    pub fn add(&mut self, task: AbortHandle, activity: Arc<Activity>) {
        self.0.insert(task.id(), (task, activity));
    }

    pub fn remove(&mut self, task: Id) {
        self.0.remove(&task);
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= CONNECTIONS_MAX
    }

    /// Closes the connection that will be missed least. Its requests that were admitted go on, and
    /// its caller asks for their answers again.
    pub fn close_one(&mut self) {
        let candidates = self.0.iter().map(|(task, (_, activity))| {
            let Last { tenant, at } = *activity.last.lock();
            Candidate { id: *task, tenant, last_used: at, is_idle: activity.unanswered() == 0 }
        });
        let chosen = least_missed(&candidates.collect::<Vec<_>>());
        if let Some((task, _)) = chosen.and_then(|task| self.0.remove(&task)) {
            task.abort();
        }
    }
}

struct Candidate<T> {
    id: T,
    tenant: TenantId,
    last_used: Instant,
    is_idle: bool,
}

/// First the oldest of many unproven connections. Then one of a tenant that holds very many, then
/// an idle one, and then one of the tenant that holds most. Those of the servers and the admin go
/// only if there are no others.
fn least_missed<T: Copy>(all: &[Candidate<T>]) -> Option<T> {
    let mut counts: HashMap<_, usize> = HashMap::new();
    for candidate in all {
        *counts.entry(candidate.tenant).or_default() += 1;
    }
    let of_tenants = counts.iter().filter(|(tenant, _)| **tenant != TenantId::CLUSTER);
    let most = of_tenants.map(|(_, count)| *count).max().unwrap_or_default();
    let unproven = all.iter().filter(|candidate| candidate.tenant == TenantId::STRANGERS);
    if unproven.clone().count() >= most.max(UNPROVEN_KEPT.min(all.len() / 2)) {
        return unproven.min_by_key(|candidate| candidate.last_used).map(|oldest| oldest.id);
    }
    let proven = all.iter().filter(|candidate| candidate.tenant != TenantId::STRANGERS);
    let chosen = proven.max_by_key(|candidate| {
        let count = counts[&candidate.tenant];
        let is_a_tenants = candidate.tenant != TenantId::CLUSTER;
        let excess = count.saturating_sub(TENANTS_USUAL_MAX);
        (is_a_tenants, excess, candidate.is_idle, count, Reverse(candidate.last_used))
    });
    chosen.map(|candidate| candidate.id)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The index of the connection that gives way. Each group has a tenant, a count, and whether
    /// its connections are idle. Earlier ones have been unused for longer.
    fn chosen(groups: &[(TenantId, usize, bool)]) -> usize {
        let start = Instant::now();
        let each = groups.iter().flat_map(|(tenant, count, idle)| vec![(*tenant, *idle); *count]);
        let all = each.enumerate().map(|(id, (tenant, is_idle))| Candidate {
            id,
            tenant,
            last_used: start + Duration::from_secs(id as u64),
            is_idle,
        });
        least_missed(&all.collect::<Vec<_>>()).unwrap()
    }

    #[test]
    fn unproven_connections_go_first_then_a_hoarders_then_idle_ones_and_the_clusters_last() {
        let [a, b] = ["a", "b"].map(TenantId::of_owner);
        let cluster = (TenantId::CLUSTER, 1000, true);
        let strangers = |count| (TenantId::STRANGERS, count, true);
        assert_eq!(chosen(&[cluster, (a, 200, true), strangers(256)]), 1200);
        assert_eq!(chosen(&[cluster, (a, 1000, true), strangers(999)]), 1000);
        assert_eq!(chosen(&[cluster, strangers(255), (a, 5, true), (b, 900, false)]), 1260);
        assert_eq!(chosen(&[cluster, (a, 200, false), (b, 5, true)]), 1200);
        assert_eq!(chosen(&[cluster, (a, 5, false), (b, 200, false)]), 1005);
        assert_eq!(chosen(&[strangers(3), cluster]), 3);
    }
}
