//! Wraps every data key under a new master key, and says which are in use.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use berth_metadata_state::cluster::data_keys;
use berth_metadata_state::record::{Action, WrappedKey};
use berth_protocol::metadata::Message;
use berth_protocol::metadata::peer::MasterKeys;
use berth_types::codec::{decode, encode};
use berth_types::encryption::{EncryptionStatus, MasterKeyStatus};
use berth_types::error::require;
use berth_types::id::{LockerId, MasterKeyId};
use berth_types::tenant::Lane;
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::{Encryption, for_the_admin, wrap};

const STEP_KEYS: usize = 128;
const MEMBER_PATIENCE: Duration = Duration::from_secs(3);

impl Encryption {
    pub async fn status(&self) -> Result<EncryptionStatus> {
        let active =
            self.replicated.read_linearizable(|state| Ok(state.globals().master_key)).await?;
        let active = active.or(self.given_ids()?.pop()).unwrap_or(MasterKeyId::CLUSTER_SECRET);
        let members = self.keys_of_members().await;
        let mut lockers = BTreeMap::from([(active, 0)]);
        lockers.extend(members.iter().flat_map(|(_, ids)| ids).map(|id| (*id, 0)));
        for (_, key) in self.all_keys().await? {
            *lockers.entry(key.master).or_default() += 1;
        }
        let describe = |(id, lockers): (MasterKeyId, u64)| {
            let mut key = MasterKeyStatus::default();
            key.active = id == active;
            key.lockers = lockers;
            if id == MasterKeyId::CLUSTER_SECRET {
                key.id = "cluster-secret".into();
            } else {
                key.id = id.to_string();
                key.missing_at = lacking(&members, id);
            }
            key
        };
        let mut status = EncryptionStatus::default();
        status.master_keys = lockers.into_iter().map(describe).collect();
        status.master_keys.sort_by_key(|key| !key.active);
        Ok(status)
    }

    /// It can be repeated, and a run that was cut short leaves every key usable.
    pub async fn rotate(&self) -> Result<EncryptionStatus> {
        self.replicated.require_active(FormatVersion(2), "encryption").await?;
        let _alone = self.rotating.lock().await;
        let newest = self.given()?.pop().ok_or_else(|| {
            ErrorKind::Invalid.because("the metadata servers have no master key to rotate to: add one to their --master-keys-file")
        })?;
        self.require_at_all_members(newest.id()).await?;
        let in_use = self.all_keys().await?.into_iter().map(|(_, key)| key.master);
        for master in BTreeSet::from_iter(in_use) {
            self.master_key(master).map_err(for_the_admin)?;
        }

        // From here on, no key is stored under any other.
        self.replicated.propose::<()>(Action::Rewrap(newest.id(), Vec::new())).await?;
        let mut outdated = self.all_keys().await?;
        outdated.retain(|(_, key)| key.master != newest.id());
        for step in outdated.chunks(STEP_KEYS) {
            let rewrap = |(locker, old): &(LockerId, WrappedKey)| {
                let key = self.unwrap(old).map_err(for_the_admin)?;
                Ok((*locker, wrap(&key, &newest)))
            };
            let keys = step.iter().map(rewrap).collect::<Result<_>>()?;
            self.replicated.propose::<()>(Action::Rewrap(newest.id(), keys)).await?;
        }
        self.status().await
    }

    /// Any member may lead next, and would serve no encrypted locker without the master key.
    pub(super) async fn require_at_all_members(&self, id: MasterKeyId) -> Result<()> {
        let lacking = lacking(&self.keys_of_members().await, id);
        require(lacking.is_empty(), || {
            let members = lacking.join(" or ");
            format!(
                "the master key {id} is not known to be in the file of {members}: put it there first"
            )
        })
    }

    async fn all_keys(&self) -> Result<Vec<(LockerId, WrappedKey)>> {
        let mut all: Vec<(LockerId, WrappedKey)> = Vec::new();
        loop {
            let from = LockerId(all.last().map_or(0, |(locker, _)| locker.0 + 1));
            let step = self
                .replicated
                .read_stale(|state| data_keys::page(state.cluster(), from, STEP_KEYS))?;
            if step.is_empty() {
                return Ok(all);
            }
            all.extend(step);
            tokio::task::yield_now().await;
        }
    }

    /// Each member's address and master keys. One that does not answer has none.
    async fn keys_of_members(&self) -> Vec<(String, Vec<MasterKeyId>)> {
        let ask = async |address: String| {
            let request = encode(&Message::from(MasterKeys)).into();
            let answer = timeout(
                MEMBER_PATIENCE,
                self.members.call(&address, Lane::MAIN, request, Bytes::new()),
            )
            .await;
            let ids = answer.ok().and_then(|answer| decode(&answer.ok()?.0).ok());
            (address, ids.unwrap_or_default())
        };
        let members = self.replicated.consensus().status().members;
        join_all(members.into_iter().map(|member| ask(member.address))).await
    }
}

fn lacking(members: &[(String, Vec<MasterKeyId>)], id: MasterKeyId) -> Vec<String> {
    members
        .iter()
        .filter(|(_, ids)| !ids.contains(&id))
        .map(|(address, _)| address.clone())
        .collect()
}
