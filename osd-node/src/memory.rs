//! Caps on the bytes of the requests in hand.

use std::sync::Arc;

use berth_protocol::limits::STRIPE_MAX_BYTES;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const BUDGET_BYTES: usize = STRIPE_MAX_BYTES as usize + (5 << 20);
/// A request's header, task and buffer alignment.
const OVERHEAD_BYTES: usize = 8 << 10;

/// A client's write waits for other nodes, so it must not take the memory that theirs need here.
pub struct Budgets {
    pub writes: Budget,
    pub replicas: Budget,
    pub reads: Budget,
}

pub struct Budget(Arc<Semaphore>);

impl Budgets {
    pub fn new() -> Self {
        let budget = || Budget(Arc::new(Semaphore::new(BUDGET_BYTES)));
        Self { writes: budget(), replicas: budget(), reads: budget() }
    }
}

impl Budget {
    /// Waits for room for a request of at most one stripe.
    pub async fn take(&self, bytes: u32) -> OwnedSemaphorePermit {
        let bytes = bytes.min(STRIPE_MAX_BYTES) + OVERHEAD_BYTES as u32;
        self.0.clone().acquire_many_owned(bytes).await.expect("a budget is never closed")
    }
}
