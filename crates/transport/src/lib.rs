//! Many requests at once over one TCP connection, with TLS unless it is turned off.
//!
//! A caller takes a [`Connection`] from a [`Pool`]. A [`Server`] accepts it, and `incoming` hands
//! its requests to a [`Service`]. This crate is internal to Berth: programs use `berth-client`.

mod accepted;
mod buffered;
mod connection;
mod frame;
mod handshake;
mod holder;
mod incoming;
mod lanes;
mod offers;
mod outbox;
mod pool;
mod server;
mod tls;
mod trust;

#[cfg(feature = "server")]
mod vitals;

pub use connection::Connection;
pub use handshake::{Credentials, KeyProof, Peer};
pub use incoming::decode_header;
pub use outbox::MemoryGuard;
pub use pool::Pool;
pub use server::{Payers, Reply, Server, Service};
pub use tls::{Authority, ClientTls, SERVER_NAME, ServerTls};
#[cfg(feature = "server")]
pub use tls::{expiries, expiry};
pub use trust::check_certificate;

#[cfg(feature = "server")]
pub use vitals::OwnVitals;

use berth_auth::secret::Secret;
use berth_types::Result;
use berth_types::error::require;

/// A connection's bytes, in the clear.
type Stream = berth_world::Socket;

/// What a server needs to accept connections, and to make them to other servers.
#[derive(Clone)]
pub struct Security {
    /// Servers prove to each other that they hold this, and derive every other key from it.
    pub cluster_secret: Secret,
    /// Its certificate and the authority that it trusts, or `None` for plain TCP.
    pub tls: Option<(ServerTls, ClientTls)>,
}

impl Security {
    /// Connections to other servers.
    pub fn pool(&self) -> Pool {
        let tls = self.tls.as_ref().map(|(_, client)| client.clone());
        Pool::new(tls, Credentials::Server(self.cluster_secret.clone()))
    }
}

/// Checks that `address` is `host:port`.
pub fn check_address(address: &str) -> Result<()> {
    let valid = address.rsplit_once(':').is_some_and(|(host, port)| {
        !host.is_empty() && !host.contains(['/', ' ']) && port.parse::<u16>().is_ok()
    });
    require(valid, || format!("{address:?} is not an address: write it as host:port"))
}
