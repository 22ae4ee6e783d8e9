//! Keeps long computations that cannot yield off the threads that serve requests.

use std::time::Duration;

use berth_fair::{FloorPrice, Limits, Queue};
use berth_types::tenant::Payer;

use crate::error::{Overload, Result};

/// Shorter work is done in place.
const IN_PLACE_MAX: Duration = Duration::from_micros(200);

/// Threads for such work. A tenant that has neighbours uses one at a time.
#[derive(Clone)]
pub struct Blocking(Queue);

impl Blocking {
    pub fn new() -> Self {
        let threads = tokio::runtime::Handle::current().metrics().num_workers() as u64;
        Self(Queue::new(Limits {
            total: 2 * threads,
            alone: threads,
            beside_others: 1,
            waiting_max: 1024,
            patience: Duration::from_secs(10),
            floor_price: FloorPrice::default(),
        }))
    }

    /// Does `work`, which should take about `expected`. It runs to its end even if the request is
    /// dropped, so it should own the grant for the memory that it uses.
    pub async fn run<T: Send + 'static>(
        &self,
        payer: Payer,
        expected: Duration,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if expected <= IN_PLACE_MAX {
            return work();
        }
        let turn = self.0.admit(payer, 1).await.map_err(|_| Overload::Cpu)?;
        let task = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work()
        });
        task.await.unwrap_or_else(|error| {
            Err(berth_client::ErrorKind::Other.because(error.to_string()).into())
        })
    }
}
