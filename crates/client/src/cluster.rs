//! What all the handles of one client share.

use std::sync::{Arc, Weak};
use std::time::Duration;

use berth_auth::secret::Secret;
use berth_protocol::Request;
use berth_protocol::metadata::query;
use berth_protocol::metadata::{Change, Message};
use berth_rpc::leader::Leader;
use berth_transport::{Credentials, Pool};
use berth_types::{ErrorKind, Result};

use crate::Config;
use crate::cache::Cache;
use crate::lease::Leases;
use crate::session::Sessions;

/// A mistyped endpoint should fail soon. Once a server has answered, the full timeout applies.
const FIRST_CONTACT: Duration = Duration::from_secs(3);
const UPKEEP_INTERVAL: Duration = Duration::from_millis(250);

pub struct Cluster {
    pub disks: Pool,
    pub cache: Option<Arc<Cache>>,
    pub sessions: Sessions,
    pub leases: Leases,
    pub secret: Secret,
    pub timeout: Duration,
    pub leader: Arc<Leader>,
}

impl Cluster {
    pub async fn connect(config: Config) -> Result<Arc<Self>> {
        let cluster = Self::reach(config).await?;
        let learning = cluster.leader.learn_members();
        tokio::join!(cluster.query(query::Ping), learning).0?;
        tokio::spawn(keep_up(Arc::downgrade(&cluster)));
        Ok(cluster)
    }

    /// Connects to some member, and needs no leader.
    pub async fn reach(config: Config) -> Result<Arc<Self>> {
        let (tls, timeout) = (config.tls()?, config.timeout);
        let secret = Secret::parse("the secret access key", config.key.secret())
            .map_err(|error| ErrorKind::Unauthenticated.because(error.to_string()))?;
        let credentials = Credentials::Key(config.key.id().to_owned(), secret.clone());
        let pool = Pool::new(tls.clone(), credentials);
        let leader = Arc::new(Leader::new(pool, config.endpoints, config.known_members)?);
        leader.reach(timeout.min(FIRST_CONTACT)).await?;
        Ok(Arc::new(Self {
            disks: Pool::new(tls, Credentials::Anonymous),
            cache: config.cache,
            sessions: Sessions::new(leader.clone(), timeout),
            leases: Leases::default(),
            secret,
            timeout,
            leader,
        }))
    }

    pub async fn administer<R>(&self, request: R) -> Result<R::Response>
    where
        R: Request + Into<Message>,
    {
        self.leader.call(request, self.timeout).await
    }

    pub async fn query<Q>(&self, query: Q) -> Result<Q::Response>
    where
        Q: Request + Into<Message>,
    {
        self.leader.call(query, self.timeout).await
    }

    /// Makes a change that uses no lease or draft, and so may move to a new session.
    pub async fn change<C>(&self, change: C) -> Result<C::Response>
    where
        C: Request + Into<Change> + Clone,
    {
        match self.sessions.current().await?.change(change.clone()).await {
            Err(error) if error.kind() == ErrorKind::SessionLost => {
                self.sessions.current().await?.change(change).await
            }
            outcome => outcome,
        }
    }
}

async fn keep_up(cluster: Weak<Cluster>) {
    loop {
        tokio::time::sleep(UPKEEP_INTERVAL).await;
        let Some(cluster) = cluster.upgrade() else { return };
        cluster.leases.drop_spent();
        cluster.sessions.keep_up().await;
    }
}
