//! What a call has to work with.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use berth_client::{Client, Locker, Object, VersionId};
use bytes::Bytes;

use crate::admission::blocking::Blocking;
use crate::admission::memory::{Grant, MemoryPool};
use crate::admission::window::{Window, Windows};
use crate::audit::{Attempt, Refusals};
use crate::auth::keys::Key;
use crate::body::md5_lanes::Md5Groups;
use crate::cors::cache::CorsCache;
use crate::error::{Refusal, Result};
use crate::http::error_body::ErrorContext;
use crate::http::request::Request;
use crate::http::xml::{Document, parse_time, parse_xml};

/// What all calls share.
pub struct Shared {
    pub memory: Arc<MemoryPool>,
    pub windows: Arc<Windows>,
    pub md5_groups: Md5Groups,
    pub blocking: Blocking,
    pub cors: CorsCache,
    pub refusals: Refusals,
    pub is_https: bool,
}

/// A request that is signed and admitted.
pub struct Context {
    pub shared: Arc<Shared>,
    pub request: Request,
    /// The version that the request's query names, if any.
    pub version: Option<VersionId>,
    /// The client of the request's key, so the cluster holds each call to that key's permissions.
    pub client: Client,
    pub key: Arc<Key>,
    /// Where the request comes from.
    pub address: IpAddr,
    pub grant: Arc<Grant>,
}

impl Context {
    /// Logs and audits a refusal of `call` that is told within a successful answer.
    pub fn witness(&self, call: &'static str) -> impl FnOnce(&ErrorContext, &Refusal) + use<> {
        let (shared, key, address) = (self.shared.clone(), self.key.clone(), self.address);
        move |request, refusal| {
            refusal.log(call, &request.request_id);
            let attempt = Attempt {
                call,
                request,
                address,
                key: Some(&key),
                name: &request.key,
                detail: None,
            };
            shared.refusals.note(attempt, refusal);
        }
    }

    pub fn locker(&self) -> Locker {
        self.client.locker(&self.request.bucket)
    }

    /// The request's object, or the version of it that the request names.
    pub fn object(&self) -> Object {
        self.version.into_iter().fold(self.locker().object(&self.request.key), Object::at_version)
    }

    /// Waits for the memory of a transfer.
    pub async fn window(&self, floor_bytes: usize) -> Result<Window> {
        self.shared.windows.open(&self.grant, floor_bytes).await
    }

    /// Does work that takes about `expected`, on another thread if that is long.
    pub async fn compute<T: Send + 'static>(
        &self,
        expected: Duration,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let grant = self.grant.clone();
        let counted_work = move || {
            let _grant = grant;
            work()
        };
        self.shared.blocking.run(self.grant.payer, expected, counted_work).await
    }

    /// Parses a request's body.
    pub async fn parse<T: Document + Send + 'static>(&self, xml: &Bytes) -> Result<T> {
        let xml = xml.clone();
        self.compute(parse_time(&xml), move || parse_xml(&xml)).await
    }
}
