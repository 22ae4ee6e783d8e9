//! Connections that are made on first use, shared, and made again when they break.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_types::tenant::Lane;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::connection::{Answer, Connection};
use super::handshake::Credentials;
use super::lanes::{self, Choice, InUse};
use super::tls::ClientTls;

/// How long a call waits for a server that failed last time. One that is back answers sooner; one
/// that is frozen must not cost each call a whole timeout.
const SUSPECT_WAIT: Duration = Duration::from_millis(50);

type Dial = Shared<BoxFuture<'static, Result<Arc<Connection>>>>;

/// A connection that is made or being made. Each call under way holds a clone.
#[derive(Clone)]
struct Link {
    dial: Dial,
    earlier_failure: Option<Error>,
    lane: Lane,
    /// Counts the clones.
    users: Arc<()>,
}

/// One caller's connections. A request waits behind the bytes of others in its own lane only,
/// unless there are more busy lanes than `lanes` allows connections.
pub struct Pool {
    tls: Option<ClientTls>,
    credentials: Credentials,
    links: Mutex<HashMap<String, Vec<Link>>>,
}

impl Link {
    async fn connection(&self) -> Result<Arc<Connection>> {
        let dial = self.dial.clone();
        match &self.earlier_failure {
            Some(error) => {
                let dialled = tokio::time::timeout(SUSPECT_WAIT, dial).await;
                dialled.unwrap_or_else(|_| Err(error.clone()))
            }
            None => dial.await,
        }
    }

    /// Whether it works, or is still being dialled.
    fn is_live(&self) -> bool {
        let works = |connection: &Arc<Connection>| !connection.is_broken();
        self.dial.peek().is_none_or(|dialled| dialled.as_ref().is_ok_and(works))
    }

    /// Why the server is suspect, if it is.
    fn failure(&self, address: &str) -> Option<Error> {
        match self.dial.peek() {
            None => self.earlier_failure.clone(),
            Some(Err(error)) => Some(error.clone()),
            Some(Ok(connection)) => connection
                .went_silent()
                .then(|| ErrorKind::Unavailable.because(format!("{address} stopped answering"))),
        }
    }
}

impl InUse for Link {
    fn lane(&self) -> Lane {
        self.lane
    }

    fn load(&self) -> usize {
        let calls = Arc::strong_count(&self.users) - 1;
        match self.dial.peek() {
            Some(Ok(connection)) if calls == 0 => usize::from(!connection.is_quiet()),
            _ => calls,
        }
    }
}

impl Pool {
    /// A pool with no connection yet.
    pub fn new(tls: Option<ClientTls>, credentials: Credentials) -> Self {
        Self { tls, credentials, links: Mutex::default() }
    }

    /// A pool to the same servers for another caller, with no connection yet.
    pub fn with_credentials(&self, credentials: Credentials) -> Self {
        Self::new(self.tls.clone(), credentials)
    }

    /// Sends one request. `Unavailable` means that it was not sent, `Disconnected` that it may
    /// have been.
    pub async fn call(
        &self,
        address: &str,
        lane: Lane,
        header: Bytes,
        payload: Bytes,
    ) -> Result<Answer> {
        let link = self.link(address, lane);
        let connection = link.connection().await?;
        match connection.call(header.clone(), payload.clone()).await {
            // It closed between the two steps, with nothing sent.
            Err(error) if error.kind() == ErrorKind::Unavailable && connection.is_broken() => {
                let link = self.link(address, lane);
                link.connection().await?.call(header, payload).await
            }
            outcome => outcome,
        }
    }

    /// Makes sure that `address` accepts a connection.
    pub async fn reach(&self, address: &str) -> Result<()> {
        self.link(address, Lane::MAIN).connection().await.map(drop)
    }

    /// A connection that nobody else uses.
    pub async fn dial(&self, address: &str) -> Result<Connection> {
        Connection::dial(address, self.tls.as_ref(), &self.credentials).await
    }

    /// Whether the last attempt to use `address` failed.
    pub fn is_suspect(&self, address: &str, lane: Lane) -> bool {
        self.links.lock().get(address).is_some_and(|links| match lanes::choose(links, lane) {
            Choice::Take(index) | Choice::Share(index) => links[index].failure(address).is_some(),
            Choice::Dial => false,
        })
    }

    /// Makes the next call dial again. Calls in flight go on.
    pub fn forget(&self, address: &str) {
        self.links.lock().remove(address);
    }

    fn link(&self, address: &str, lane: Lane) -> Link {
        let mut all = self.links.lock();
        if !all.contains_key(address) {
            // Pods change their addresses, so the dead ones are dropped before the map grows.
            if all.len() == all.capacity().max(256) {
                all.retain(|_, links| links.iter().any(Link::is_live));
            }
            all.insert(address.to_owned(), Vec::new());
        }
        let links = all.get_mut(address).expect("it was just inserted");
        let link = match lanes::choose(links, lane) {
            Choice::Take(index) => {
                links[index].lane = lane;
                &mut links[index]
            }
            Choice::Share(index) => &mut links[index],
            Choice::Dial => links.push_mut(self.new_link(address, lane, None)),
        };
        if !link.is_live() {
            *link = self.new_link(address, link.lane, link.failure(address));
        } else if link.dial.peek().is_some() {
            link.earlier_failure = None;
        }
        link.clone()
    }

    fn new_link(&self, address: &str, lane: Lane, earlier_failure: Option<Error>) -> Link {
        let address = address.to_owned();
        let tls = self.tls.clone();
        let who = self.credentials.clone();
        let dial =
            async move { Connection::dial(&address, tls.as_ref(), &who).await.map(Arc::new) };
        let dial = dial.boxed().shared();
        // The dial goes on when its callers have given up.
        tokio::spawn(dial.clone());
        Link { dial, earlier_failure, lane, users: Arc::default() }
    }
}
