//! Sends another key's requests on the admin's connections, so that a gateway needs none for each
//! key.

use std::time::Duration;

use berth_auth::secret::{Mac, Secret};
use berth_protocol::metadata::{Message, OnBehalf};
use berth_transport::{Credentials, Pool};
use berth_types::codec::encode;
use berth_types::tenant::Lane;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

/// How long a key keeps to its own connection, once a member has not understood a request.
const OWN_CONNECTION_LIFE: Duration = Duration::from_secs(10);
/// A longer request goes on a connection of its own, as a listing does.
const SHORT_BYTES: usize = 4 << 10;

pub struct Behalf {
    key_id: String,
    proof: Mac,
    /// A member of format version 1 serves a key only on that key's own connection.
    own: Pool,
    own_until: Mutex<Option<Instant>>,
}

impl Behalf {
    pub fn new(admins: &Pool, key_id: &str, secret: Secret) -> Self {
        Self {
            key_id: key_id.to_owned(),
            proof: secret.sign(OnBehalf::PURPOSE, key_id.as_bytes()),
            own: admins.with_credentials(Credentials::Key(key_id.to_owned(), secret)),
            own_until: Mutex::default(),
        }
    }

    /// Sends `header` once, and gives the encoded response.
    pub async fn call(
        &self,
        admins: &Pool,
        address: &str,
        header: &Bytes,
        has_long_response: bool,
    ) -> Result<Vec<u8>> {
        if self.own_until.lock().is_none_or(|until| until < Instant::now()) {
            let is_long = has_long_response || header.len() > SHORT_BYTES;
            let lane = if is_long { Lane::BULK } else { Lane::MAIN };
            match admins.call(address, lane, self.wrap(header), Bytes::new()).await {
                Err(error) if error.kind() == ErrorKind::Unsupported => {
                    *self.own_until.lock() = Some(Instant::now() + OWN_CONNECTION_LIFE);
                }
                outcome => return outcome.map(|(response, _)| response),
            }
        }
        let called = Box::pin(self.own.call(address, Lane::MAIN, header.clone(), Bytes::new()));
        Ok(called.await?.0)
    }

    /// Makes the next call on the key's own connection dial again.
    pub fn forget(&self, address: &str) {
        self.own.forget(address);
    }

    fn wrap(&self, header: &Bytes) -> Bytes {
        let key_id = self.key_id.clone();
        let request = OnBehalf { key_id, proof: self.proof, message: header.to_vec().into() };
        encode(&Message::OnBehalf(request)).into()
    }
}
