//! Checks a caller's proof of its access key. Whether the key still exists is the state's question.

use std::sync::{Arc, OnceLock};

use berth_auth::keyring::Keyring;
use berth_auth::secret::{Mac, MaskedSecret, Secret};
use berth_metadata_state::State;
use berth_metadata_state::cluster::access::unknown_key;
use berth_metadata_state::cluster::keys;
use berth_metadata_state::record::Principal;
use berth_protocol::metadata::OnBehalf;
use berth_transport::Peer;
use berth_types::error::require;
use berth_types::id::ClusterId;
use berth_types::key::AccessKey;
use berth_types::{ErrorKind, Result};

use quick_cache::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::replicated::ReplicatedState;

/// The room for the replies that one connection has not read.
const CONNECTION_REPLIES_KIB: usize = 8 << 10;
const PROOFS_CACHED: usize = 4096;

/// The admin's key. It is a setting, not a record, so it works on an empty cluster, and is changed
/// by restarting the members.
pub struct AdminKey {
    id: String,
    secret: Secret,
}

impl AdminKey {
    pub fn new(key: &AccessKey) -> Result<Self> {
        require((1..=128).contains(&key.id().len()), || {
            "the admin's access key id has 1 to 128 bytes".into()
        })?;
        Ok(Self { id: key.id().into(), secret: Secret::parse("the admin's secret", key.secret())? })
    }
}

/// The other end of a connection.
pub struct PeerIdentity {
    peer: Peer,
    key: OnceLock<Arc<ProvedKey>>,
    reply_room: Arc<Semaphore>,
}

impl PeerIdentity {
    pub fn new(peer: Peer) -> Self {
        Self {
            peer,
            key: OnceLock::new(),
            reply_room: Semaphore::new(CONNECTION_REPLIES_KIB).into(),
        }
    }

    /// Waits until the connection has room for a reply of this size.
    pub async fn reply_room(&self, kib: u64) -> OwnedSemaphorePermit {
        let room = self.reply_room.clone().acquire_many_owned(kib as u32);
        room.await.expect("the semaphore is never closed")
    }

    /// Whether it proved the cluster's secret when it connected.
    pub fn is_server(&self) -> bool {
        matches!(self.peer, Peer::Server)
    }

    pub fn require_server(&self) -> Result<()> {
        if self.is_server() {
            return Ok(());
        }
        Err(ErrorKind::Denied.because("only this cluster's servers may send that"))
    }
}

/// An access key whose secret a caller has shown that it holds.
pub struct ProvedKey {
    pub principal: Principal,
    /// The id that the caller gave. It is not the principal's if the key was imported.
    pub id: String,
    pub secret: Secret,
}

impl ProvedKey {
    /// The secret of the key `key_id`, masked so that only this key's holder can read it.
    pub fn mask_secret_of(&self, keyring: &Keyring, key_id: &str) -> MaskedSecret {
        self.secret.mask(key_id, keyring.access_secret(key_id)).into()
    }
}

pub struct Authenticator {
    pub replicated: Arc<ReplicatedState>,
    admin_key: AdminKey,
    /// The proofs that a gateway has shown lately. A restore changes the cluster's id and voids
    /// them.
    proofs: Cache<(ClusterId, Mac), Arc<ProvedKey>>,
}

impl Authenticator {
    pub fn new(replicated: Arc<ReplicatedState>, admin_key: AdminKey) -> Self {
        Self { replicated, admin_key, proofs: Cache::new(PROOFS_CACHED) }
    }
    /// The key that `peer` holds. Its proof is checked once for each connection.
    pub fn prove<'a>(&self, peer: &'a PeerIdentity) -> Result<&'a Arc<ProvedKey>> {
        if let Some(key) = peer.key.get() {
            return Ok(key);
        }
        let Peer::Key(proof) = &peer.peer else { return Err(unknown_key()) };
        let claimed = self.key_with_id(&proof.id)?;
        if !proof.proves(&claimed.secret) {
            return Err(unknown_key());
        }
        Ok(peer.key.get_or_init(|| claimed.into()))
    }

    /// The key on whose behalf `sender` makes `request`.
    pub fn on_behalf(&self, sender: &ProvedKey, request: &OnBehalf) -> Result<Arc<ProvedKey>> {
        if sender.principal != Principal::Admin {
            return Err(ErrorKind::Denied.because("only the admin's key may act for another"));
        }
        let OnBehalf { key_id, proof, .. } = request;
        let cached_as = (self.replicated.cluster_id()?, *proof);
        let is_named =
            |key: &Arc<ProvedKey>| matches!(&key.principal, Principal::Key(id) if id == key_id);
        if let Some(key) = self.proofs.get(&cached_as).filter(is_named) {
            return Ok(key);
        }
        let key = Arc::new(self.key_with_id(key_id)?);
        if !key.secret.verify(OnBehalf::PURPOSE, key_id.as_bytes(), proof) {
            return Err(unknown_key());
        }
        self.proofs.insert(cached_as, key.clone());
        Ok(key)
    }

    fn key_with_id(&self, id: &str) -> Result<ProvedKey> {
        if id == self.admin_key.id {
            let secret = self.admin_key.secret.clone();
            return Ok(ProvedKey { principal: Principal::Admin, id: id.into(), secret });
        }
        let look_up = |state: &State| keys::imported(state.cluster(), id);
        if let Some((generated_id, key)) = self.replicated.read_stale_even_if_restoring(look_up)?
            && let Some(imported) = key.imported
        {
            let key = self.replicated.keyring()?.unseal_key(id, &imported.sealed_secret);
            // A secret that is too short for this is used only through a gateway.
            let secret = key.and_then(|key| Secret::parse("a key's secret", key.secret()));
            let secret = secret.map_err(|_| unknown_key())?;
            return Ok(ProvedKey {
                principal: Principal::Key(generated_id),
                id: id.into(),
                secret,
            });
        }
        let text = hex::encode(self.replicated.keyring()?.access_secret(id));
        let secret = Secret::parse("a key's secret", &text)?;
        Ok(ProvedKey { principal: Principal::Key(id.to_owned()), id: id.into(), secret })
    }
}
