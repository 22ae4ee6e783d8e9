//! A client for each access key in use. They all use the admin's connections, and the cluster
//! decides what each may do.

use std::sync::Arc;
use std::time::Duration;

use berth_client::{AccessKey, Client, Config, ErrorKind};
use futures_util::future::join_all;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use s3s::S3ErrorCode as Code;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::Instant;

use super::sigv4::signing_key::LastSigningKey;
use crate::error::{Refusal, Result, because, refuse};

/// Few keys are looked up at once, so that made-up ones cannot flood the metadata servers. Lookups
/// wait in order, and a connection has one at a time. So a real key waits for at most one made-up
/// key of each connection.
const LOOKUPS_AT_ONCE: usize = 16;
/// A signature that does not match has its key looked up again, at most this often.
const DOUBT_INTERVAL: Duration = Duration::from_secs(1);

pub struct Keys {
    config: Config,
    admin_access: AccessKey,
    admin: OnceCell<Arc<Key>>,
    /// The other keys, by id.
    known: Cache<String, Arc<Key>>,
    lookups: Semaphore,
}

pub struct Key {
    pub access: AccessKey,
    pub client: Client,
    pub last_signing_key: LastSigningKey,
    looked_up: Mutex<Instant>,
}

impl Key {
    fn new(access: AccessKey, client: Client) -> Arc<Self> {
        let looked_up = Instant::now().into();
        Arc::new(Self { access, client, last_signing_key: LastSigningKey::default(), looked_up })
    }

    /// Whether it may be looked up again. The caller must then do so.
    fn take_turn_to_look_up(&self) -> bool {
        let mut looked_up = self.looked_up.lock();
        let is_due = looked_up.elapsed() >= DOUBT_INTERVAL;
        if is_due {
            *looked_up = Instant::now();
        }
        is_due
    }
}

impl Keys {
    pub fn new(config: Config, admin: AccessKey, keys_max: usize) -> Self {
        Self {
            config: config.access_key(admin.clone()),
            admin_access: admin,
            admin: OnceCell::new(),
            known: Cache::new(keys_max),
            lookups: Semaphore::new(LOOKUPS_AT_ONCE),
        }
    }

    /// The admin's key. Its client connects at the first call.
    pub async fn admin(&self) -> Result<&Arc<Key>> {
        let connect = async || -> Result<_> {
            let client = Box::pin(Client::connect(self.config.clone())).await?;
            Ok(Key::new(self.admin_access.clone(), client))
        };
        self.admin.get_or_try_init(connect).await
    }

    /// Whether the gateway has reached the cluster, now or earlier.
    pub fn is_connected(&self) -> bool {
        self.admin.initialized()
    }

    /// Looks a cached key up again, after a signature that did not match. Its id may have been
    /// revoked, and imported with another secret.
    pub async fn doubt(&self, id: &str) {
        if let Some(cached) = self.known.get(id).filter(|key| key.take_turn_to_look_up())
            && let Ok(fresh) = self.look_up(id).await
            && fresh.access.secret() != cached.access.secret()
        {
            self.known.insert(id.to_owned(), fresh);
        }
    }

    /// The key `id`. A cached one is not looked up again: a key's secret does not change, and once
    /// the key is revoked the cluster refuses its client.
    pub async fn get(&self, id: &str) -> Result<Arc<Key>> {
        if id == self.admin_access.id() {
            return self.admin().await.cloned();
        }
        match self.known.get(id) {
            Some(key) => Ok(key),
            None => Box::pin(self.known.get_or_insert_async(id, self.look_up(id))).await,
        }
    }

    async fn look_up(&self, id: &str) -> Result<Arc<Key>> {
        let _turn = self.lookups.acquire().await;
        let admin = &self.admin().await?.client;
        match berth_client::s3::look_up_key(admin, id).await {
            Ok((access, generated)) if access.id() == id => {
                let client = berth_client::s3::as_key(admin, &generated)?;
                Ok(Key::new(access, client))
            }
            Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid) => {
                let message = "the access key cannot be looked up: try again";
                let refusal = because(Code::ServiceUnavailable, message);
                Err(Refusal { cause: Some(error.to_string()), ..refusal })
            }
            _ => refuse!(InvalidAccessKeyId, "the access key is unknown or revoked"),
        }
    }

    /// Drops a key that the cluster has refused, so that its requests no longer pass for a tenant's.
    pub fn forget_if_refused(&self, key: &Key, refusal: &Refusal) {
        if refusal.is(Code::InvalidAccessKeyId) {
            self.known.remove(key.access.id());
        }
    }

    /// How many keys are cached.
    pub fn cached(&self) -> usize {
        self.known.len()
    }

    /// Ends the keys' sessions.
    pub async fn close(&self) {
        let clients: Vec<_> = self.known.drain().map(|(_, key)| key.client.clone()).collect();
        join_all(clients.into_iter().map(Client::close)).await;
        if let Some(admin) = self.admin.get() {
            admin.client.clone().close().await;
        }
    }
}
