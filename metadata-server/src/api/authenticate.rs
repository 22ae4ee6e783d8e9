//! Checks a caller's proof of its access key. Whether the key still exists is the state's question.

use std::sync::{Arc, OnceLock};

use berth_auth::keyring::Keyring;
use berth_auth::secret::{MaskedSecret, Secret};
use berth_metadata_state::cluster::access::unknown_key;
use berth_metadata_state::record::Principal;
use berth_transport::Peer;
use berth_types::error::require;
use berth_types::key::AccessKey;
use berth_types::{ErrorKind, Result};

use crate::accounting::ReplyBudget;
use crate::replicated::ReplicatedState;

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
    key: OnceLock<ProvedKey>,
    pub reply_budget: ReplyBudget,
}

impl PeerIdentity {
    pub fn new(peer: Peer) -> Self {
        Self { peer, key: OnceLock::new(), reply_budget: ReplyBudget::of_connection() }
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
    secret: Secret,
}

impl ProvedKey {
    /// The secret of the key `key_id`, masked so that only this key's holder can read it.
    pub fn mask_secret_of(&self, keyring: &Keyring, key_id: &str) -> MaskedSecret {
        self.secret.mask(key_id, keyring.access_secret(key_id)).into()
    }
}

pub struct Authenticator {
    pub replicated: Arc<ReplicatedState>,
    pub admin_key: AdminKey,
}

impl Authenticator {
    /// The key that `peer` holds. Its proof is checked once for each connection.
    pub fn prove<'a>(&self, peer: &'a PeerIdentity) -> Result<&'a ProvedKey> {
        if let Some(key) = peer.key.get() {
            return Ok(key);
        }
        let Peer::Key(proof) = &peer.peer else { return Err(unknown_key()) };
        let claimed = self.key_with_id(&proof.id)?;
        if !proof.proves(&claimed.secret) {
            return Err(unknown_key());
        }
        Ok(peer.key.get_or_init(|| claimed))
    }

    /// As [`prove`](Self::prove), but catches up with the log before it refuses. A member that has
    /// just taken the lead may not have seen a restore, which changes the keys' secrets.
    pub async fn prove_at_leader<'a>(&self, peer: &'a PeerIdentity) -> Result<&'a ProvedKey> {
        if let Ok(key) = self.prove(peer) {
            return Ok(key);
        }
        self.replicated.catch_up().await?;
        self.prove(peer)
    }

    fn key_with_id(&self, id: &str) -> Result<ProvedKey> {
        if id == self.admin_key.id {
            let secret = self.admin_key.secret.clone();
            return Ok(ProvedKey { principal: Principal::Admin, secret });
        }
        let text = hex::encode(self.replicated.keyring()?.access_secret(id));
        let secret = Secret::parse("a key's secret", &text)?;
        Ok(ProvedKey { principal: Principal::Key(id.to_owned()), secret })
    }
}
