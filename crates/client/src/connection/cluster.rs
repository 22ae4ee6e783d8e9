//! What all the handles of one client share.

use std::ops::Deref;
use std::sync::{Arc, Weak};
use std::time::Duration;

use berth_auth::secret::Secret;
use berth_protocol::Request;
use berth_protocol::metadata::{Change, Message, Origin, query};
use berth_rpc::OsdPool;
use berth_rpc::leader::Leader;
use berth_transport::{Credentials, Pool};
use berth_types::{ErrorKind, Result};

use tokio::sync::Semaphore;
use tokio::sync::watch;

use super::Config;
use super::cache::Cache;
use super::lease::{Lease, LeaseFor, Leases};
use super::session::{Session, Sessions};

/// How long to wait for the first server to answer. It is short, so that a mistyped endpoint fails
/// soon. After that, the full timeout applies.
const FIRST_CONTACT: Duration = Duration::from_secs(3);
const UPKEEP_INTERVAL: Duration = Duration::from_millis(250);

/// How many streams through functions a client may have open.
pub const STREAMS_MAX: usize = 64;

/// One client's connection to a cluster.
pub struct Cluster {
    shared: Arc<Shared>,
    /// Where its requests come from. A gateway has a `Cluster` for each S3 request, to say that.
    origin: Option<Origin>,
}

impl Deref for Cluster {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

/// What all requests of one key have in common.
pub struct Shared {
    /// The connections to osd-nodes. They prove no key, because each request carries a capability.
    pub disks: Arc<OsdPool>,
    /// Bounds the streams through functions, each of which has a connection of its own.
    pub streams: Arc<Semaphore>,
    pub cache: Option<Arc<Cache>>,
    pub sessions: Sessions,
    pub leases: Leases,
    /// The access key's secret, which unmasks the secrets of other keys.
    pub secret: Secret,
    pub timeout: Duration,
    /// The connections to the metadata servers.
    pub leader: Arc<Leader>,
}

impl Cluster {
    /// Connects, finds the leader and proves the access key.
    pub async fn connect(config: Config) -> Result<Arc<Self>> {
        let cluster = Self::reach(config).await?;
        let learning = cluster.leader.learn_members();
        tokio::join!(cluster.query(query::Ping), learning).0?;
        cluster.start_upkeep();
        Ok(cluster)
    }

    /// The cluster as the key `key_id` sees it, over the admin's connections.
    pub fn on_behalf_of(&self, key_id: &str, secret: Secret, token: Option<String>) -> Arc<Self> {
        let leader = Arc::new(self.leader.on_behalf_of(key_id, secret.clone(), token));
        let cluster = Self::new(Shared {
            disks: self.disks.clone(),
            streams: Semaphore::new(STREAMS_MAX).into(),
            cache: self.cache.clone(),
            sessions: Sessions::new(leader.clone(), self.timeout),
            leases: Leases::default(),
            secret,
            timeout: self.timeout,
            leader,
        });
        cluster.start_upkeep();
        cluster
    }

    fn new(shared: Shared) -> Arc<Self> {
        Arc::new(Self { shared: shared.into(), origin: None })
    }

    /// The same connection, session and leases, for requests from `origin`.
    pub fn with_origin(&self, origin: Origin) -> Arc<Self> {
        Arc::new(Self { shared: self.shared.clone(), origin: Some(origin) })
    }

    fn start_upkeep(&self) {
        tokio::spawn(keep_up(Arc::downgrade(&self.shared), self.sessions.watch_openings()));
    }

    /// Connects to some member, and needs no leader.
    pub async fn reach(config: Config) -> Result<Arc<Self>> {
        let tls = config.tls()?;
        let timeout = config.timeout;
        let secret = config.secret()?;
        let leader = Arc::new(config.leader(tls.clone(), secret.clone())?);
        leader.reach(timeout.min(FIRST_CONTACT)).await?;
        Ok(Self::new(Shared {
            disks: Arc::new(Pool::new(tls, Credentials::Anonymous).into()),
            streams: Semaphore::new(STREAMS_MAX).into(),
            cache: config.cache,
            sessions: Sessions::new(leader.clone(), timeout),
            leases: Leases::default(),
            secret,
            timeout,
            leader,
        }))
    }

    /// Sends a request about members, backups or upgrades to the leader.
    pub async fn administer<R>(&self, request: R) -> Result<R::Response>
    where
        R: Request + Into<Message>,
    {
        self.leader.call(request, self.timeout).await
    }

    /// Asks the leader something that changes nothing.
    pub async fn query<Q>(&self, query: Q) -> Result<Q::Response>
    where
        Q: Request + Into<Message>,
    {
        self.leader.call_from(self.origin.as_ref(), query, self.timeout).await
    }

    /// Makes a change that uses no lease or draft, and so may move to a new session.
    pub async fn change<C>(&self, change: C) -> Result<C::Response>
    where
        C: Request + Into<Change> + Clone,
    {
        match self.change_in(&*self.sessions.current().await?, change.clone()).await {
            Err(error) if error.kind() == ErrorKind::SessionLost => {
                self.change_in(&*self.sessions.current().await?, change).await
            }
            outcome => outcome,
        }
    }

    /// Makes a change in the session that owns its pieces.
    pub async fn change_in<C: Request + Into<Change>>(
        &self,
        session: &Session,
        change: C,
    ) -> Result<C::Response> {
        session.change_from(self.origin.as_ref(), change).await
    }

    /// A lease to write pieces of `locker` under. It is opened first if there is no usable one.
    pub async fn lease(&self, locker: &str, purpose: LeaseFor<'_>) -> Result<Arc<Lease>> {
        self.leases.get(&self.sessions, locker, purpose).await
    }

    /// The longest piece of `locker`. Fails unless the key may write there.
    pub async fn stripe_bytes(&self, locker: &str) -> Result<usize> {
        Ok(self.lease(locker, LeaseFor::Locker).await?.stripe_bytes())
    }
}

/// Closes spent leases and renews the session, until the last handle is dropped. It sleeps while
/// there is no session, as a gateway has thousands of idle clients.
async fn keep_up(cluster: Weak<Shared>, mut openings: watch::Receiver<()>) {
    while openings.changed().await.is_ok() {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            let Some(cluster) = cluster.upgrade() else { return };
            cluster.leases.drop_spent();
            if !cluster.sessions.has_any() {
                break;
            }
            Box::pin(cluster.sessions.keep_up()).await;
        }
    }
}
