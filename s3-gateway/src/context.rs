//! What a call has to work with.

use std::sync::Arc;

use berth_client::{Client, Locker, Object};
use tokio::sync::OwnedSemaphorePermit;

use crate::admission::memory::MemoryPool;
use crate::auth::tenants::Tenant;
use crate::cors::cache::CorsCache;
use crate::http::request::Request;

/// What all calls share.
pub struct Shared {
    pub memory: Arc<MemoryPool>,
    pub cors: CorsCache,
    pub is_https: bool,
}

/// A request that is signed and admitted.
pub struct Context {
    pub shared: Arc<Shared>,
    pub request: Request,
    pub tenant: Arc<Tenant>,
    /// The tenant's client, so the cluster holds each call to the permissions of the request's key.
    pub client: Client,
    /// Counts the request among its key's, until the context is dropped.
    pub _permit: OwnedSemaphorePermit,
}

impl Context {
    pub fn locker(&self) -> Locker {
        self.client.locker(&self.request.bucket)
    }

    pub fn object(&self) -> Object {
        self.locker().object(&self.request.key)
    }
}
