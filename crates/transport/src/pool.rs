//! Connections that are made on first use, shared, and made again when they break.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::connection::{Answer, Connection};
use super::handshake::Credentials;
use super::tls::ClientTls;

/// How long a call waits for a server that failed last time. One that is back answers sooner; one
/// that is frozen must not cost each call a whole timeout.
const SUSPECT_WAIT: Duration = Duration::from_millis(50);

type Dial = Shared<BoxFuture<'static, Result<Arc<Connection>>>>;

#[derive(Clone)]
struct Link {
    dial: Dial,
    earlier_failure: Option<Error>,
}

/// One caller's connections: one for each address and lane. A request waits behind the bytes of
/// others in its own lane only.
pub struct Pool {
    tls: Option<ClientTls>,
    credentials: Credentials,
    links: Mutex<HashMap<(String, u64), Link>>,
}

impl Pool {
    /// A pool with no connection yet.
    pub fn new(tls: Option<ClientTls>, credentials: Credentials) -> Self {
        Self { tls, credentials, links: Mutex::default() }
    }

    /// Sends one request. `Unavailable` means that it was not sent, `Disconnected` that it may
    /// have been.
    pub async fn call(
        &self,
        address: &str,
        lane: u64,
        header: Bytes,
        payload: Bytes,
    ) -> Result<Answer> {
        let connection = self.connection(address, lane).await?;
        match connection.call(header.clone(), payload.clone()).await {
            // It closed between the two steps, with nothing sent.
            Err(error) if error.kind() == ErrorKind::Unavailable && connection.is_broken() => {
                self.connection(address, lane).await?.call(header, payload).await
            }
            outcome => outcome,
        }
    }

    /// A working connection.
    pub async fn connection(&self, address: &str, lane: u64) -> Result<Arc<Connection>> {
        let Link { dial, earlier_failure } = self.link(address, lane);
        match earlier_failure {
            Some(error) => tokio::time::timeout(SUSPECT_WAIT, dial).await.unwrap_or(Err(error)),
            None => dial.await,
        }
    }

    /// A connection that nobody else uses.
    pub async fn dial(&self, address: &str) -> Result<Connection> {
        Connection::dial(address, self.tls.as_ref(), &self.credentials).await
    }

    /// Whether the last attempt to use `address` failed.
    pub fn is_suspect(&self, address: &str, lane: u64) -> bool {
        let links = self.links.lock();
        links.get(&(address.to_owned(), lane)).is_some_and(|link| match link.dial.peek() {
            None => link.earlier_failure.is_some(),
            Some(dialled) => dialled.as_ref().map_or(true, |connection| connection.went_silent()),
        })
    }

    /// Makes the next call dial again. Calls in flight go on.
    pub fn forget(&self, address: &str, lane: u64) {
        self.links.lock().remove(&(address.to_owned(), lane));
    }

    fn link(&self, address: &str, lane: u64) -> Link {
        let key = (address.to_owned(), lane);
        let mut links = self.links.lock();
        let earlier_failure = match links.get(&key).map(|link| (link, link.dial.peek())) {
            None => None,
            Some((link, None)) => return link.clone(),
            Some((link, Some(Ok(connection)))) if !connection.is_broken() => {
                return Link { dial: link.dial.clone(), earlier_failure: None };
            }
            Some((_, Some(Ok(connection)))) => connection
                .went_silent()
                .then(|| ErrorKind::Unavailable.because(format!("{address} stopped answering"))),
            Some((_, Some(Err(error)))) => Some(error.clone()),
        };
        let address = address.to_owned();
        let tls = self.tls.clone();
        let who = self.credentials.clone();
        let dial =
            async move { Connection::dial(&address, tls.as_ref(), &who).await.map(Arc::new) };
        let link = Link { dial: dial.boxed().shared(), earlier_failure };
        // The dial goes on when its callers have given up.
        tokio::spawn(link.dial.clone());
        if links.len() == links.capacity().max(256) {
            // Lanes come and go with lockers, so the dead ones are dropped before the map grows.
            links.retain(|_, link| {
                link.dial.peek().is_none_or(|dialled| {
                    dialled.as_ref().is_ok_and(|connection| !connection.is_broken())
                })
            });
        }
        links.insert(key, link.clone());
        link
    }
}
