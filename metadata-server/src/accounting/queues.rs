//! The leader's queues, in which tenants' requests wait for their turns.
//!
//! Raft's own queue serves in the order of arrival. So only a little of each tenant's work is let
//! into it, and ticks, heartbeats and the admin's work, which pass by here, never wait for long.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use berth_fair::{FloorPrice, Limits, Overloaded, Queue, Turn};
use berth_types::tenant::Payer;
use tokio::time::{Instant, sleep};

const PATIENCE: Duration = Duration::from_secs(5);

/// A query holds room for its reply, in KiB, until the reply has been written.
const QUERIES: Limits = Limits {
    total: 192 << 10,
    alone: 64 << 10,
    beside_others: 16 << 10,
    waiting_max: 2048,
    patience: PATIENCE,
    floor_price: FloorPrice { request: 96.0, mebibyte: 768.0 },
};

/// A query holds 1 while it waits for its own connection to read earlier replies.
const BEHIND_REPLIES: Limits = Limits {
    total: 16_384,
    alone: 2048,
    beside_others: 2048,
    waiting_max: 0,
    patience: PATIENCE,
    floor_price: FloorPrice::NONE,
};

/// A change holds its cost until it is committed. A small put costs 1.
const CHANGES: Limits = Limits {
    total: 640,
    alone: 320,
    beside_others: 18,
    waiting_max: 2048,
    patience: PATIENCE,
    floor_price: FloorPrice { request: 2.0, mebibyte: 16.0 },
};

/// Where a commit takes long whatever it holds, as on a slow disk, a tenant with a neighbour may
/// have one small change in Raft for each span of this length in a commit's time.
const TIME_PER_CHANGE_US: u64 = 150;
/// A change that is larger than a tenant's share holds up every other in its log entry. Its tenant
/// then rests this many times as long as that took, so that most entries hold no such change.
const REST_FACTOR: u32 = 3;
const REST_MAX: Duration = Duration::from_millis(100);

pub struct Queues {
    pub queries: Queue,
    pub behind_replies: Queue,
    pub changes: Queue,
    /// The time of the quickest commit since the last look.
    quickest_us: Arc<AtomicU64>,
}

/// A change's place in Raft.
pub struct ChangeTurn {
    turn: Turn,
    is_oversized: bool,
    began: Instant,
    quickest_us: Arc<AtomicU64>,
}

impl Queues {
    pub fn new() -> Self {
        let quickest_us = Arc::new(AtomicU64::new(u64::MAX));
        Self {
            queries: Queue::new(QUERIES),
            behind_replies: Queue::new(BEHIND_REPLIES),
            changes: Queue::new(CHANGES),
            quickest_us,
        }
    }

    pub async fn admit_change(&self, payer: Payer, cost: u64) -> Result<ChangeTurn, Overloaded> {
        let turn = self.changes.admit(payer, cost).await?;
        Ok(ChangeTurn {
            turn,
            is_oversized: cost > CHANGES.beside_others && self.changes.is_oversized(cost),
            began: Instant::now(),
            quickest_us: self.quickest_us.clone(),
        })
    }

    /// Fits a tenant's share of Raft to the time that commits have lately taken.
    pub fn follow_commit_time(&self) {
        let quickest_us = self.quickest_us.swap(u64::MAX, Relaxed);
        if quickest_us != u64::MAX {
            let share = quickest_us / TIME_PER_CHANGE_US;
            self.changes.set_beside_others(share.clamp(CHANGES.beside_others, CHANGES.alone));
        }
    }
}

impl ChangeTurn {
    /// Ends the turn of a change that was committed, or else refused.
    pub fn end(self, was_committed: bool) {
        let took = self.began.elapsed();
        if self.is_oversized {
            tokio::spawn(async move {
                sleep((took * REST_FACTOR).min(REST_MAX)).await;
                drop(self.turn);
            });
        } else if was_committed {
            self.quickest_us.fetch_min(took.as_micros() as u64, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use berth_types::tenant::TenantId;
    use futures_util::FutureExt;
    use tokio::time::advance;

    use super::*;

    fn take_all(queues: &Queues, tenant: &str) -> Vec<ChangeTurn> {
        let payer = Payer::tenant(TenantId::of_owner(tenant));
        std::iter::from_fn(|| queues.admit_change(payer, 1).now_or_never()?.ok()).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn beside_a_neighbour_a_tenant_has_more_in_raft_where_commits_are_slow() {
        let queues = Queues::new();
        assert_eq!(take_all(&queues, "a").len(), 320);
        let turns = take_all(&queues, "b");
        assert_eq!(turns.len(), 18);
        advance(Duration::from_millis(15)).await;
        turns.into_iter().for_each(|turn| turn.end(true));
        queues.follow_commit_time();
        assert_eq!(take_all(&queues, "b").len(), 100);
    }

    #[tokio::test(start_paused = true)]
    async fn a_tenant_rests_after_a_large_change_only_beside_a_neighbour() {
        let queues = Queues::new();
        let payer = Payer::tenant(TenantId::of_owner("a"));
        let wait_after_a_large_change = async || {
            let turn = queues.admit_change(payer, 64).await.unwrap();
            advance(Duration::from_millis(10)).await;
            turn.end(true);
            let began = Instant::now();
            queues.admit_change(payer, 1).await.unwrap();
            began.elapsed().as_millis()
        };
        assert_eq!(wait_after_a_large_change().await, 0);
        take_all(&queues, "b");
        assert_eq!(wait_after_a_large_change().await, 30);
    }
}
