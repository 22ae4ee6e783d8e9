//! Checks a caller's proof of its access key. Whether the key still exists is the state's question.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use berth_auth::keyring::Keyring;
use berth_auth::secret::{Mac, MaskedSecret, Secret};
use berth_metadata_state::State;
use berth_metadata_state::cluster::access::unknown_key;
use berth_metadata_state::cluster::keys;
use berth_metadata_state::record::{Narrowing, Principal, Requester};
use berth_protocol::metadata::{OnBehalf, Origin};
use berth_transport::Peer;
use berth_types::codec::encode;
use berth_types::error::require;
use berth_types::id::ClusterId;
use berth_types::key::{ANONYMOUS_ID, AccessKey};
use berth_types::{ErrorKind, Result};

use quick_cache::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::tokens::Tokens;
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
        require((1..=128).contains(&key.id().len()) && key.id() != ANONYMOUS_ID, || {
            "the admin's access key id has 1 to 128 bytes, and is not *".into()
        })?;
        Ok(Self { id: key.id().into(), secret: Secret::parse("the admin's secret", key.secret())? })
    }
}

/// The other end of a connection.
pub struct PeerIdentity {
    peer: Peer,
    pub origin: Origin,
    key: OnceLock<Arc<ProvedKey>>,
    reply_room: Arc<Semaphore>,
}

impl PeerIdentity {
    pub fn new(peer: Peer, address: IpAddr, is_secure: bool) -> Self {
        Self {
            peer,
            origin: Origin { address: address.to_canonical(), is_secure, s3: None },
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

    /// The id of the key that it says it holds.
    pub fn claimed_id(&self) -> Option<&str> {
        if let Peer::Key(proof) = &self.peer { Some(&proof.id) } else { None }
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
    /// Only a temporary key has one.
    pub narrowing: Option<Narrowing>,
    /// What the policy in that takes of the log, with each change.
    pub policy_bytes: usize,
}

/// The key that one request is served for, and where that request comes from.
pub struct Signer {
    pub key: Arc<ProvedKey>,
    pub origin: Option<Origin>,
}

impl Signer {
    pub fn requester(&self) -> Requester<'_> {
        Requester {
            principal: &self.key.principal,
            origin: self.origin.as_ref(),
            narrowing: self.key.narrowing.as_ref(),
        }
    }
}

impl ProvedKey {
    fn lasting(principal: Principal, id: &str, secret: Secret) -> Self {
        Self { principal, id: id.into(), secret, narrowing: None, policy_bytes: 0 }
    }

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

    pub fn tokens(&self) -> Result<Tokens<'_>> {
        Ok(Tokens { keyring: self.replicated.keyring()?, admin_secret: &self.admin_key.secret })
    }

    /// The key on whose behalf `sender` makes `request`. A temporary key sends its own requests so,
    /// as its token does not fit in a handshake.
    pub fn on_behalf(&self, sender: &ProvedKey, request: &OnBehalf) -> Result<Arc<ProvedKey>> {
        let OnBehalf { key_id, proof, token, origin, .. } = request;
        let is_own = sender.id == *key_id && token.is_some() && origin.is_none();
        if sender.principal != Principal::Admin && !is_own {
            return Err(ErrorKind::Denied.because("only the admin's key may act for another"));
        }
        let cached_as = (self.replicated.cluster_id()?, *proof);
        let is_named = |key: &Arc<ProvedKey>| {
            let is_imported = matches!(&key.principal, Principal::Key(id) if id != key_id);
            key.id == *key_id && !is_imported && key.narrowing.is_some() == token.is_some()
        };
        if let Some(key) = self.proofs.get(&cached_as).filter(is_named) {
            return Ok(key);
        }
        let key = Arc::new(match token {
            Some(token) => self.temporary_key(token)?,
            None => self.key_with_id(key_id)?,
        });
        if key.id != *key_id || !key.secret.verify(OnBehalf::PURPOSE, key_id.as_bytes(), proof) {
            return Err(unknown_key());
        }
        self.proofs.insert(cached_as, key.clone());
        Ok(key)
    }

    fn temporary_key(&self, token: &str) -> Result<ProvedKey> {
        let opened = self.tokens()?.open(token)?;
        let secret = self.generated_secret(&opened.id)?;
        Ok(ProvedKey {
            principal: opened.principal,
            id: opened.id,
            secret,
            policy_bytes: opened.narrowing.policy.as_ref().map_or(0, |policy| encode(policy).len()),
            narrowing: Some(opened.narrowing),
        })
    }

    fn generated_secret(&self, id: &str) -> Result<Secret> {
        Secret::parse("a key's secret", &hex::encode(self.replicated.keyring()?.access_secret(id)))
    }

    fn key_with_id(&self, id: &str) -> Result<ProvedKey> {
        if id == ANONYMOUS_ID {
            let secret = Secret::from_bytes(AccessKey::anonymous().secret().as_bytes());
            return Ok(ProvedKey::lasting(Principal::Anonymous, id, secret));
        }
        if id == self.admin_key.id {
            let secret = self.admin_key.secret.clone();
            return Ok(ProvedKey::lasting(Principal::Admin, id, secret));
        }
        let look_up = |state: &State| keys::imported(state.cluster(), id);
        if let Some((generated_id, key)) = self.replicated.read_stale_even_if_restoring(look_up)?
            && let Some(imported) = key.imported
        {
            let key = self.replicated.keyring()?.unseal_key(id, &imported.sealed_secret);
            // A secret that is too short for this is used only through a gateway.
            let secret = key.and_then(|key| Secret::parse("a key's secret", key.secret()));
            let secret = secret.map_err(|_| unknown_key())?;
            return Ok(ProvedKey::lasting(Principal::Key(generated_id), id, secret));
        }
        Ok(ProvedKey::lasting(Principal::Key(id.to_owned()), id, self.generated_secret(id)?))
    }
}
