//! Checks a caller's proof of its access key. Whether the key still exists is the state's question.

use std::sync::OnceLock;

use berth_auth::secret::{Secret, random};
use berth_metadata_state::{Principal, unknown_key};
use berth_transport::Peer;
use berth_types::Result;
use berth_types::error::require;
use berth_types::key::AccessKey;

use crate::member::Member;
use crate::replies::Budget;

/// The admin's key, which is a setting and no record: it works on an empty cluster, and is changed
/// by restarting the members.
pub struct Admin {
    id: String,
    secret: Secret,
}

impl Admin {
    pub fn new(key: &AccessKey) -> Result<Self> {
        require((1..=128).contains(&key.id().len()), || {
            "the admin's access key id has 1 to 128 bytes".into()
        })?;
        Ok(Self { id: key.id().into(), secret: Secret::parse("the admin's secret", key.secret())? })
    }
}

/// The other end of a connection.
pub struct Visitor {
    pub peer: Peer,
    pub budget: Budget,
    proved: OnceLock<(Principal, Secret)>,
}

impl Visitor {
    pub fn new(peer: Peer) -> Self {
        Self { peer, budget: Budget::of_connection(), proved: OnceLock::new() }
    }

    /// Who it is, and the secret that it has shown it holds.
    pub fn prove(&self, member: &Member) -> Result<&(Principal, Secret)> {
        if let Some(proved) = self.proved.get() {
            return Ok(proved);
        }
        let Peer::Key(proof) = &self.peer else { return Err(unknown_key()) };
        let claimed = if proof.id == member.admin.id {
            (Principal::Admin, member.admin.secret.clone())
        } else {
            let secret = hex::encode(member.keyring()?.access_secret(&proof.id));
            (Principal::Key(proof.id.clone()), Secret::parse("a key's secret", &secret)?)
        };
        match proof.proves(&claimed.1) {
            true => Ok(self.proved.get_or_init(|| claimed)),
            false => Err(unknown_key()),
        }
    }
}

/// Upper case, as S3 tools expect, which also keeps ids apart from keys' names.
pub fn new_key_id() -> String {
    format!("BK{}", hex::encode(random::<12>()).to_uppercase())
}
