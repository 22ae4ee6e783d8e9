//! One client for each access key in use. The cluster itself decides what each may do.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_client::{AccessKey, Client, Config, ErrorKind};
use parking_lot::Mutex;
use s3s::S3ErrorCode as Code;
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};

use crate::error::{Refusal, Result, because, refuse};

const REQUESTS_PER_KEY_MAX: usize = 1024;
/// The output of each may wait in memory.
const FUNCTION_READS_PER_KEY_MAX: usize = 4;
/// Bodies of megabytes, which are parsed in memory.
const LONG_LISTS_PER_KEY_MAX: usize = 4;
/// So that requests with made-up keys cannot flood the metadata servers.
const LOOKUPS_AT_ONCE: usize = 8;
const IDLE_LIFE: Duration = Duration::from_secs(300);

pub struct Tenants {
    config: Config,
    pub admin: Arc<Tenant>,
    known: Mutex<HashMap<String, (Arc<Tenant>, Instant)>>,
    lookups: Semaphore,
}

pub struct Tenant {
    pub key: AccessKey,
    config: Config,
    client: OnceCell<Client>,
    requests: Arc<Semaphore>,
    pub function_reads: Arc<Semaphore>,
    pub long_lists: Arc<Semaphore>,
}

impl Tenant {
    fn new(config: &Config, key: AccessKey) -> Arc<Self> {
        Arc::new(Self {
            config: config.clone().access_key(key.clone()),
            key,
            client: OnceCell::new(),
            requests: Semaphore::new(REQUESTS_PER_KEY_MAX).into(),
            long_lists: Semaphore::new(LONG_LISTS_PER_KEY_MAX).into(),
            function_reads: Semaphore::new(FUNCTION_READS_PER_KEY_MAX).into(),
        })
    }

    pub async fn client(&self) -> Result<&Client> {
        Ok(self.client.get_or_try_init(|| Box::pin(Client::connect(self.config.clone()))).await?)
    }

    /// Whether it has reached the cluster, now or earlier.
    pub fn is_connected(&self) -> bool {
        self.client.initialized()
    }

    pub fn admit(&self) -> Result<OwnedSemaphorePermit> {
        match self.requests.clone().try_acquire_owned() {
            Ok(permit) => Ok(permit),
            Err(_) => refuse!(SlowDown, "this key has {REQUESTS_PER_KEY_MAX} requests under way"),
        }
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

    /// A key's secret never changes. Once it is revoked, the cluster refuses its client.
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
