//! Bounds the memory of replies that wait for clients to read them. A query takes room for its
//! reply before it runs, from its connection and from its key, and keeps it until the reply is
//! sent.

use std::collections::HashMap;
use std::sync::Arc;

use berth_metadata_state::record::Principal;
use berth_transport::MemoryGuard;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

const CONNECTION_KIB: usize = 8 << 10;
const KEY_KIB: usize = 64 << 10;

/// The room for one connection's or one key's replies, in KiB.
#[derive(Clone)]
pub struct ReplyBudget(Arc<Semaphore>);

impl ReplyBudget {
    pub fn of_connection() -> Self {
        Self(Arc::new(Semaphore::new(CONNECTION_KIB)))
    }

    fn of_key() -> Self {
        Self(Arc::new(Semaphore::new(KEY_KIB)))
    }
}

/// Each key's budget.
#[derive(Default)]
pub struct ReplyMemory(Mutex<HashMap<Principal, ReplyBudget>>);

impl ReplyMemory {
    /// Waits until both the connection and the key have room for `kib` more.
    pub async fn reserve(
        &self,
        connection: &ReplyBudget,
        who: &Principal,
        kib: u32,
    ) -> MemoryGuard {
        let of_connection = connection.0.clone().acquire_many_owned(kib).await;
        let key = self.0.lock().entry(who.clone()).or_insert_with(ReplyBudget::of_key).clone();
        let of_key = key.0.acquire_many_owned(kib).await;
        Some(Box::new((of_connection, of_key)))
    }

    /// Forgets the keys that hold no room and wait for none.
    pub fn forget_idle(&self) {
        self.0.lock().retain(|_, budget| Arc::strong_count(&budget.0) > 1);
    }
}
