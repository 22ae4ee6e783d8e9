//! The cluster's id, and the keys that are derived from it.

use std::sync::OnceLock;

use berth_auth::keyring::Keyring;
use berth_auth::secret::Secret;
use berth_consensus::Consensus;
use berth_types::Result;
use berth_types::error::not_leader;
use berth_types::id::ClusterId;

/// A cluster has the id that Raft chose at its founding, until a backup is restored into it. From
/// then on it has the backup's id, which is the one that the disks and the access keys know.
pub struct ClusterIdentity {
    cluster_secret: Secret,
    founded: OnceLock<Identity>,
    restored: OnceLock<Identity>,
}

pub struct Identity {
    pub id: ClusterId,
    pub keyring: Keyring,
}

impl ClusterIdentity {
    pub fn new(cluster_secret: Secret) -> Self {
        Self { cluster_secret, founded: OnceLock::new(), restored: OnceLock::new() }
    }

    /// Sends the caller on while this member has joined no cluster.
    pub fn current(&self, consensus: &Consensus) -> Result<&Identity> {
        if let Some(identity) = self.restored.get().or(self.founded.get()) {
            return Ok(identity);
        }
        let id = consensus.cluster_id().ok_or_else(|| not_leader(None))?.into();
        Ok(self.founded.get_or_init(|| self.derive(id)))
    }

    pub fn note_restored(&self, id: ClusterId) {
        self.restored.get_or_init(|| self.derive(id));
    }

    fn derive(&self, id: ClusterId) -> Identity {
        Identity { id, keyring: Keyring::new(&self.cluster_secret, id) }
    }
}
