//! Bounds the answers that wait for clients to read them. A query takes room for a large answer
//! before it runs, from its connection and from its key, and keeps it until the answer is sent.

use std::collections::HashMap;
use std::sync::Arc;

use berth_metadata_state::Principal;
use berth_protocol::metadata::Query;
use berth_protocol::metadata::query;
use berth_transport::MemoryGuard;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

const CONNECTION_KIB: usize = 8 << 10;
const KEY_KIB: usize = 64 << 10;
/// A page of the longest names.
const LISTING_KIB: u32 = 1 << 10;
/// A page of extents, or a thing's attributes.
const RECORD_KIB: u32 = 48;

#[derive(Clone)]
pub struct Budget(Arc<Semaphore>);

impl Budget {
    pub fn of_connection() -> Self {
        Self(Arc::new(Semaphore::new(CONNECTION_KIB)))
    }
}

#[derive(Default)]
pub struct KeyBudgets(Mutex<HashMap<Principal, Budget>>);

impl KeyBudgets {
    pub async fn reserve(
        &self,
        connection: &Budget,
        who: &Principal,
        query: &Query,
    ) -> MemoryGuard {
        let kib = match query {
            Query::List(_) | Query::Status(query::Status) | Query::Scrub(query::Scrub) => {
                LISTING_KIB
            }
            Query::BrowseObjects(_) | Query::BrowseUploads(_) | Query::RowGroups(_) => LISTING_KIB,
            Query::Parts(query::Parts { limit: 2.., .. })
            | Query::Describe(query::Describe { parts: (_, 2..), .. }) => LISTING_KIB,
            _ => RECORD_KIB,
        };
        let own = connection.0.clone().acquire_many_owned(kib).await;
        let key = self
            .0
            .lock()
            .entry(who.clone())
            .or_insert_with(|| Budget(Arc::new(Semaphore::new(KEY_KIB))))
            .clone();
        Some(Box::new((own, key.0.acquire_many_owned(kib).await)))
    }

    pub fn forget_idle(&self) {
        self.0.lock().retain(|_, budget| Arc::strong_count(&budget.0) > 1);
    }
}
