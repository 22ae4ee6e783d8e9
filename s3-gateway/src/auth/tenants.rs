//! One client for each access key in use. The cluster itself decides what each may do.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_client::{AccessKey, Client, Config, ErrorKind};
use parking_lot::Mutex;
use s3s::S3ErrorCode as Code;
use tokio::sync::{OnceCell, Semaphore};

use crate::admission::key_limits::KeyLimits;
use crate::error::{Refusal, Result, because, refuse};

/// Few keys are looked up at once, so that made-up ones cannot flood the metadata servers.
const LOOKUPS_AT_ONCE: usize = 8;
const IDLE_LIFE: Duration = Duration::from_secs(300);

pub struct Tenants {
    config: Config,
    pub admin: Arc<Tenant>,
    /// Each tenant by the id of its key, with the time of its last request.
    known: Mutex<HashMap<String, (Arc<Tenant>, Instant)>>,
    lookups: Semaphore,
}

/// An access key in use. Its client connects at the first request that needs it.
pub struct Tenant {
    pub key: AccessKey,
    config: Config,
    client: OnceCell<Client>,
    pub limits: KeyLimits,
}

impl Tenant {
    fn new(config: &Config, key: AccessKey) -> Arc<Self> {
        Arc::new(Self {
            config: config.clone().access_key(key.clone()),
            key,
            client: OnceCell::new(),
            limits: KeyLimits::new(),
        })
    }

    pub async fn client(&self) -> Result<&Client> {
        Ok(self.client.get_or_try_init(|| Box::pin(Client::connect(self.config.clone()))).await?)
    }

    /// Whether it has reached the cluster, now or earlier.
    pub fn is_connected(&self) -> bool {
        self.client.initialized()
    }

    async fn close(&self) {
        if let Some(client) = self.client.get() {
            client.clone().close().await;
        }
    }
}

impl Tenants {
    pub fn new(config: Config, admin: AccessKey) -> Self {
        let admin = Tenant::new(&config, admin);
        Self { config, admin, known: Mutex::default(), lookups: Semaphore::new(LOOKUPS_AT_ONCE) }
    }

    fn known(&self, id: &str) -> Option<Arc<Tenant>> {
        if id == self.admin.key.id() {
            return Some(self.admin.clone());
        }
        let mut known = self.known.lock();
        let (tenant, used) = known.get_mut(id)?;
        *used = Instant::now();
        Some(tenant.clone())
    }

    /// The tenant of the key `id`. A known one is never looked up again: a key's secret does not
    /// change, and once the key is revoked the cluster refuses its client.
    pub async fn get(&self, id: &str) -> Result<Arc<Tenant>> {
        if let Some(tenant) = self.known(id) {
            return Ok(tenant);
        }
        let _turn = self.lookups.acquire().await;
        let key = match self.admin.client().await?.key(id).await {
            Ok((_, key)) if key.id() == id => key,
            Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid) => {
                let refusal = because(
                    Code::ServiceUnavailable,
                    "the access key cannot be looked up: try again",
                );
                return Err(Refusal { cause: Some(error.to_string()), ..refusal });
            }
            _ => refuse!(InvalidAccessKeyId, "the access key is unknown or revoked"),
        };
        let mut known = self.known.lock();
        let new = || (Tenant::new(&self.config, key), Instant::now());
        Ok(known.entry(id.to_owned()).or_insert_with(new).0.clone())
    }

    pub fn forget_idle(&self) {
        self.known.lock().retain(|_, (tenant, used)| {
            Arc::strong_count(tenant) > 1 || used.elapsed() < IDLE_LIFE
        });
    }

    pub async fn close(&self) {
        let mut all: Vec<_> = self.known.lock().drain().map(|(_, (tenant, _))| tenant).collect();
        all.push(self.admin.clone());
        futures_util::future::join_all(all.iter().map(|tenant| tenant.close())).await;
    }
}
