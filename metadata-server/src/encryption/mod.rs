//! The keys of encrypted lockers, at the leader.
//!
//! The state holds each locker's data key wrapped under a master key. The master keys are in a
//! `file` that every member has, and a `rotation` wraps all data keys under the newest. An osd-node
//! asks for a data key when it first meets that, and keeps it in memory alone.

mod file;
mod rotation;

use std::path::PathBuf;
use std::sync::Arc;

use berth_auth::encryption::{DataKey, MasterKey};
use berth_metadata_state::cluster::data_keys;
use berth_metadata_state::record::WrappedKey;
use berth_transport::Pool;
use berth_types::Error;
use berth_types::id::{DataKeyId, LockerId, MasterKeyId};
use berth_types::{ErrorKind, Result};
use quick_cache::sync::Cache;

use crate::Config;
use crate::replicated::ReplicatedState;

const DATA_KEYS_CACHED: usize = 1024;

pub struct Encryption {
    replicated: Arc<ReplicatedState>,
    /// It is read whenever a master key is needed, so a new one takes no restart.
    file: Option<PathBuf>,
    /// The connections to the other members.
    members: Pool,
    unwrapped: Cache<DataKeyId, Arc<DataKey>>,
    rotating: tokio::sync::Mutex<()>,
}

/// Refuses a file that could not be used later.
pub fn check_file(config: &Config) -> Result<()> {
    config.master_keys_file.as_deref().map(file::read).transpose().map(drop)
}

impl Encryption {
    pub fn new(config: &Config, replicated: Arc<ReplicatedState>) -> Self {
        Self {
            replicated,
            file: config.master_keys_file.clone(),
            members: config.security.pool(),
            unwrapped: Cache::new(DATA_KEYS_CACHED),
            rotating: Default::default(),
        }
    }

    /// The master keys in this member's file, oldest first.
    fn given(&self) -> Result<Vec<MasterKey>> {
        let read = self.file.as_deref().map(file::read).transpose();
        // A file that is being replaced may be whole again at the next try.
        Ok(read
            .map_err(|error| ErrorKind::Unavailable.because(error.to_string()))?
            .unwrap_or_default())
    }

    pub fn given_ids(&self) -> Result<Vec<MasterKeyId>> {
        Ok(self.given()?.iter().map(MasterKey::id).collect())
    }

    fn master_key(&self, id: MasterKeyId) -> Result<MasterKey> {
        if id == MasterKeyId::CLUSTER_SECRET {
            return Ok(self.replicated.keyring()?.master_key());
        }
        self.given()?.into_iter().find(|key| key.id() == id).ok_or_else(|| {
            ErrorKind::Unavailable.because(format!(
                "the leading metadata server lacks the master key {id}: put it back into its --master-keys-file"
            ))
        })
    }

    /// A new data key, under the active master key. The first one decides which that is.
    pub async fn new_key(&self) -> Result<WrappedKey> {
        let master = match self.replicated.read_stale(|state| Ok(state.globals().master_key))? {
            Some(active) => self.master_key(active).map_err(for_the_admin)?,
            None => match self.given()?.pop() {
                Some(newest) => self.require_at_all_members(newest.id()).await.map(|()| newest)?,
                None => self.master_key(MasterKeyId::CLUSTER_SECRET)?,
            },
        };
        Ok(wrap(&DataKey::generate(), &master))
    }

    fn unwrap(&self, wrapped: &WrappedKey) -> Result<DataKey> {
        self.master_key(wrapped.master)?.unwrap(wrapped.id, &wrapped.bytes)
    }

    /// The data key of a locker that has one with this id.
    pub async fn data_key(&self, locker: LockerId, id: DataKeyId) -> Result<Arc<DataKey>> {
        if let Some(key) = self.unwrapped.get(&id) {
            return Ok(key);
        }
        let wrapped = self
            .replicated
            .read_linearizable(|state| data_keys::get(state.cluster(), locker))
            .await?;
        let wrapped = wrapped.filter(|wrapped| wrapped.id == id);
        let wrapped =
            wrapped.ok_or_else(|| ErrorKind::Expired.because("the locker has been deleted"))?;
        let key = Arc::new(self.unwrap(&wrapped)?);
        self.unwrapped.insert(id, key.clone());
        Ok(key)
    }
}

/// A client does not try again where only the admin can help.
fn for_the_admin(error: Error) -> Error {
    ErrorKind::Invalid.because(error.to_string())
}

fn wrap(key: &DataKey, master: &MasterKey) -> WrappedKey {
    WrappedKey { id: key.id(), master: master.id(), bytes: master.wrap(key).into() }
}
