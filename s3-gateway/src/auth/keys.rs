//! A client for each access key in use. They all use the admin's connections, and the cluster
//! decides what each may do.

use std::sync::Arc;
use std::time::Duration;

use berth_client::gateway;
use berth_client::{AccessKey, Client, Config, ErrorKind};
use berth_policy::ADMIN;
use berth_types::key::{ANONYMOUS_NAME, is_temporary_id};
use futures_util::future::join_all;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use s3s::S3ErrorCode as Code;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::Instant;

use super::sigv4::signing_key::LastSigningKey;
use crate::admission::budget::TEMPORARY_KEY_FACTOR;
use crate::error::{Refusal, Result, because, refuse};
use crate::http::error_body::now;

/// Few keys are looked up at once, so that made-up ones cannot flood the metadata servers. Lookups
/// wait in order, and a connection has one at a time. So a real key waits for at most one made-up
/// key of each connection.
const LOOKUPS_AT_ONCE: usize = 16;
/// A signature that does not match has its key looked up again, at most this often.
const DOUBT_INTERVAL: Duration = Duration::from_secs(1);

pub struct Keys {
    config: Config,
    admin_access: AccessKey,
    own: OnceCell<OwnKeys>,
    /// The other keys, by id.
    known: Cache<String, Arc<Key>>,
    /// Any tenant can make these without end, so they push no lasting key out.
    temporary: Cache<String, Arc<Key>>,
    lookups: Semaphore,
}

/// What a gateway has once it has reached the cluster.
struct OwnKeys {
    /// For the gateway's own calls. No client's request is made with it.
    client: Client,
    admin: Arc<Key>,
    anonymous: Arc<Key>,
}

pub struct Key {
    /// Its name, or that of the key that it was made from.
    pub name: String,
    pub access: AccessKey,
    pub client: Client,
    pub temporary: Option<Temporary>,
    pub last_signing_key: LastSigningKey,
    looked_up: Mutex<Instant>,
}

pub struct Temporary {
    pub session: String,
    token: String,
    expires_unix_ms: u64,
}

fn expired() -> Refusal {
    because(Code::ExpiredToken, "the session token has expired")
}

fn not_looked_up(error: &berth_client::Error) -> Refusal {
    let refusal =
        because(Code::ServiceUnavailable, "the access key cannot be looked up: try again");
    Refusal { cause: Some(error.to_string()), ..refusal }
}

impl Key {
    fn new(
        name: &str,
        access: AccessKey,
        client: Client,
        temporary: Option<Temporary>,
    ) -> Arc<Self> {
        let looked_up = Instant::now().into();
        Arc::new(Self {
            name: name.into(),
            access,
            client,
            temporary,
            last_signing_key: LastSigningKey::default(),
            looked_up,
        })
    }

    pub fn is_anonymous(&self) -> bool {
        self.name == ANONYMOUS_NAME
    }

    /// What tells its payers from other keys'. A temporary key has those of its parent.
    pub fn payer_id(&self) -> &str {
        if self.temporary.is_some() { &self.name } else { self.access.id() }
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
            own: OnceCell::new(),
            known: Cache::new(keys_max / 4 * 3),
            temporary: Cache::new(keys_max / 4 / TEMPORARY_KEY_FACTOR),
            lookups: Semaphore::new(LOOKUPS_AT_ONCE),
        }
    }

    async fn own(&self) -> Result<&OwnKeys> {
        let connect = async || -> Result<_> {
            let client = Box::pin(Client::connect(self.config.clone())).await?;
            let key = |name, access: AccessKey| {
                gateway::as_key(&client, &access, None)
                    .map(|acting| Key::new(name, access, acting, None))
            };
            let admin = key(ADMIN, self.admin_access.clone())?;
            let anonymous = key(ANONYMOUS_NAME, AccessKey::anonymous())?;
            Ok(OwnKeys { client, admin, anonymous })
        };
        self.own.get_or_try_init(connect).await
    }

    /// The admin's client, for the gateway's own calls. It connects at the first call.
    pub async fn admin(&self) -> Result<&Client> {
        Ok(&self.own().await?.client)
    }

    /// The admin's key, for a client's request.
    pub async fn admins_key(&self) -> Result<Arc<Key>> {
        Ok(self.own().await?.admin.clone())
    }

    pub async fn anonymous(&self) -> Result<Arc<Key>> {
        Ok(self.own().await?.anonymous.clone())
    }

    /// The anonymous key, if the gateway has reached the cluster.
    pub fn known_anonymous(&self) -> Option<Arc<Key>> {
        Some(self.own.get()?.anonymous.clone())
    }

    /// Waits for a turn to ask the leader something on a stranger's account.
    pub async fn lookup_turn(&self) -> impl Sized {
        self.lookups.acquire().await
    }

    /// The name of the key `id`, if that is known here.
    pub fn name_of(&self, id: &str) -> Option<String> {
        if id == self.admin_access.id() {
            return Some(ADMIN.into());
        }
        self.known.get(id).or_else(|| self.temporary.get(id)).map(|key| key.name.clone())
    }

    /// Whether the gateway has reached the cluster, now or earlier.
    pub fn is_connected(&self) -> bool {
        self.own.initialized()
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
    pub async fn get(&self, id: &str, token: Option<&str>) -> Result<Arc<Key>> {
        if id == self.admin_access.id() {
            return self.admins_key().await;
        }
        if let Some(token) = token.filter(|_| is_temporary_id(id)) {
            return self.get_temporary(id, token).await;
        }
        match self.known.get(id) {
            Some(key) => Ok(key),
            None => Box::pin(self.known.get_or_insert_async(id, self.look_up(id))).await,
        }
    }

    async fn get_temporary(&self, id: &str, token: &str) -> Result<Arc<Key>> {
        let key = match self.temporary.get(id) {
            Some(key) => key,
            None => {
                Box::pin(self.temporary.get_or_insert_async(id, self.redeem(id, token))).await?
            }
        };
        match key.temporary.as_ref().filter(|own| own.token == token) {
            Some(own) if own.expires_unix_ms as i64 <= now().timestamp_millis() => Err(expired()),
            Some(_) => Ok(key),
            None => refuse!(InvalidToken, "the session token is not that of this access key"),
        }
    }

    async fn look_up(&self, id: &str) -> Result<Arc<Key>> {
        let _turn = self.lookup_turn().await;
        let admin = self.admin().await?;
        match gateway::look_up_key(admin, id).await {
            Ok(found) if found.access.id() == id => {
                let client = gateway::as_key(admin, &found.generated, None)?;
                Ok(Key::new(&found.name, found.access, client, None))
            }
            Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid) => {
                Err(not_looked_up(&error))
            }
            _ => refuse!(InvalidAccessKeyId, "the access key is unknown or revoked"),
        }
    }

    async fn redeem(&self, id: &str, token: &str) -> Result<Arc<Key>> {
        let _turn = self.lookup_turn().await;
        let admin = self.admin().await?;
        match gateway::redeem(admin, token).await {
            Ok((found, session)) if found.key.id() == id => {
                let client = gateway::as_key(admin, &found.key, Some(token.into()))?;
                let temporary = Temporary {
                    session,
                    token: found.token,
                    expires_unix_ms: found.expires_unix_ms,
                };
                Ok(Key::new(&found.parent, found.key, client, Some(temporary)))
            }
            Err(error) if error.kind() == ErrorKind::Expired => Err(expired()),
            Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unsupported) => {
                Err(not_looked_up(&error))
            }
            _ => {
                refuse!(InvalidToken, "the session token is not valid, or its key has been revoked")
            }
        }
    }

    /// Drops a key that the cluster has refused, so that its requests no longer pass for a tenant's.
    pub fn forget_if_refused(&self, key: &Key, refusal: &Refusal) {
        if refusal.is(Code::InvalidAccessKeyId) {
            self.known.remove(key.access.id());
            self.temporary.remove(key.access.id());
        }
    }

    /// How many keys are cached.
    pub fn cached(&self) -> usize {
        self.known.len() + self.temporary.len()
    }

    /// Ends the keys' sessions.
    pub async fn close(&self) {
        let cached = self.known.drain().chain(self.temporary.drain()).map(|(_, key)| key);
        let keys: Vec<_> = cached.chain(self.own.get().map(|own| own.admin.clone())).collect();
        join_all(keys.iter().map(|key| key.client.clone().close())).await;
    }
}
