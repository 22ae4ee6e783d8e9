//! Does costly checks away from Raft's threads, one at a time, with tenants in turn.

use std::time::Duration;

use berth_fair::{FloorPrice, Limits, Queue, Turn};
use berth_types::error::overloaded;
use berth_types::tenant::Payer;
use berth_types::{ErrorKind, Result};

const LIMITS: Limits = Limits {
    total: 1,
    alone: 1,
    beside_others: 1,
    waiting_max: 64,
    patience: Duration::from_secs(10),
    floor_price: FloorPrice::NONE,
};

pub struct Worker {
    queue: Queue,
    /// Where a caller that is shed asks again.
    own_address: String,
}

/// The right to use a [`Worker`] once.
pub struct WorkerTurn(Turn);

impl Worker {
    pub fn new(own_address: String) -> Self {
        Self { queue: Queue::new(LIMITS), own_address }
    }

    /// Waits for a turn. `payer` must not be the cluster, for which the queue makes no one wait.
    pub async fn turn(&self, payer: Payer) -> Result<WorkerTurn> {
        self.queue.admit(payer, 1).await.map(WorkerTurn).map_err(|_| {
            let message = "too many functions wait for the leader to check them: try again";
            overloaded(Some(&self.own_address), message.into())
        })
    }
}

impl WorkerTurn {
    /// The turn lasts until `work` ends, even if the caller leaves.
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let outcome = berth_world::blocking(move || {
            let Self(_turn) = self;
            work()
        });
        outcome.await.map_err(|error| ErrorKind::Other.because(error.to_string()))?
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use berth_types::error::is_overloaded;
    use berth_types::tenant::TenantId;
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_flood_is_shed_and_a_neighbour_does_not_wait_behind_it() {
        let worker = Worker::new("leader:1".into());
        let turn = |key| worker.turn(Payer::tenant(TenantId::of_key(key)));
        let running = turn("flood").await.unwrap();
        let mut flood: Vec<_> = (0..LIMITS.waiting_max).map(|_| Box::pin(turn("flood"))).collect();
        assert!(flood.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        assert!(is_overloaded(&turn("flood").await.err().unwrap()));

        let mut neighbour = pin!(turn("neighbour"));
        assert!(neighbour.as_mut().now_or_never().is_none());
        running.run(|| Ok(())).await.unwrap();
        assert!(matches!(neighbour.now_or_never(), Some(Ok(_))));
    }
}
