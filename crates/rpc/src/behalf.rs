//! Sends requests in an envelope that names their key.
//!
//! A gateway sends all keys' requests so on the admin's connections, and needs none for each key. A
//! temporary key sends its own so, with its token.

use std::time::Duration;

use berth_auth::secret::{Mac, Secret};
use berth_protocol::metadata::{Message, OnBehalf, Origin};
use berth_transport::{Credentials, Pool};
use berth_types::codec::encode;
use berth_types::tenant::Lane;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

/// How long a key keeps to its own connection, once a member has turned out to be of version 1.
const OWN_CONNECTION_LIFE: Duration = Duration::from_secs(10);
/// A longer request goes on a connection of its own, as a listing does.
const SHORT_BYTES: usize = 4 << 10;

pub struct Behalf {
    key_id: String,
    proof: Mac,
    token: Option<String>,
    /// A member of format version 1 serves a key only on that key's own connection.
    own: Pool,
    /// The address of such a member, and until when it is taken for one.
    old_member: Mutex<Option<(String, Instant)>>,
}

impl Behalf {
    pub fn new(carrier: &Pool, key_id: &str, secret: Secret, token: Option<String>) -> Self {
        Self {
            key_id: key_id.to_owned(),
            proof: secret.sign(OnBehalf::PURPOSE, key_id.as_bytes()),
            token,
            own: carrier.with_credentials(Credentials::Key(key_id.to_owned(), secret)),
            old_member: Mutex::default(),
        }
    }

    /// Sends `header` once, and gives the encoded response.
    pub async fn call(
        &self,
        carrier: &Pool,
        address: &str,
        header: &Bytes,
        origin: Option<&Origin>,
        has_long_response: bool,
    ) -> Result<Vec<u8>> {
        let is_known_old = self
            .old_member
            .lock()
            .as_ref()
            .is_some_and(|(old, until)| old == address && *until > Instant::now());
        if !is_known_old {
            let is_long = has_long_response || header.len() > SHORT_BYTES;
            let lane = if is_long { Lane::BULK } else { Lane::MAIN };
            match carrier.call(address, lane, self.wrap(header, origin), Bytes::new()).await {
                Err(error)
                    if error.kind() == ErrorKind::Unsupported
                        && Box::pin(is_old(carrier, address)).await? =>
                {
                    *self.old_member.lock() =
                        Some((address.to_owned(), Instant::now() + OWN_CONNECTION_LIFE));
                }
                outcome => return outcome.map(|(response, _)| response),
            }
        }
        let outcome =
            Box::pin(self.own.call(address, Lane::MAIN, header.clone(), Bytes::new())).await;
        // An upgrade restarts the member, and from then on a request must not lose its origin.
        if outcome.as_ref().is_err_and(|error| {
            matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Unavailable)
        }) {
            *self.old_member.lock() = None;
        }
        Ok(outcome?.0)
    }

    /// Makes the next call on the key's own connection dial again.
    pub fn forget(&self, address: &str) {
        self.own.forget(address);
    }

    fn wrap(&self, header: &Bytes, origin: Option<&Origin>) -> Bytes {
        let request = OnBehalf {
            key_id: self.key_id.clone(),
            proof: self.proof,
            message: header.to_vec().into(),
            token: self.token.clone(),
            origin: origin.cloned(),
        };
        encode(&Message::OnBehalf(request)).into()
    }
}

/// Whether the member at `address` is of version 1. Any member may find a request unsupported, and a
/// client must not be able to have its origin left out by sending such a one.
async fn is_old(pool: &Pool, address: &str) -> Result<bool> {
    match pool.call(address, Lane::MAIN, encode(&Message::Introduce).into(), Bytes::new()).await {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(true),
        outcome => outcome.map(|_| false),
    }
}
