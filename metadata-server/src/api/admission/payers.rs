//! Finds who pays for a request.
//!
//! Keys and lockers are remembered for a second, so that a request reads no record before its turn.
//! Nothing is allowed on the strength of that: the state checks every request again.

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::access::{self, ANY_GRANT, Caller, MAY_SEND_BYTES};
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::record::Principal;
use berth_types::Result;
use berth_types::key::Permissions;
use berth_types::limits::LOCKERS_MAX;
use berth_types::tenant::{Payer, TenantId};
use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::background::key_uses::KeyUses;
use crate::replicated::ReplicatedState;

const LIFE: Duration = Duration::from_secs(1);
const KEYS_CACHED: usize = 4096;

pub struct Payers {
    replicated: Arc<ReplicatedState>,
    key_uses: Arc<KeyUses>,
    admin: Arc<KnownKey>,
    keys: Cache<String, (Arc<KnownKey>, Instant)>,
    lockers: Cache<String, (Payer, Instant)>,
}

/// A key that existed a moment ago.
pub struct KnownKey {
    pub caller: Caller,
    /// The tenant of the first locker that it may write to, or else of the first that its grants
    /// name. That pays for the key's connections and sessions, and for its requests to lockers in
    /// which it has no grant.
    pub home: TenantId,
}

impl Payers {
    pub fn new(replicated: Arc<ReplicatedState>, key_uses: Arc<KeyUses>) -> Self {
        Self {
            replicated,
            key_uses,
            admin: Arc::new(KnownKey { caller: Caller::Admin, home: TenantId::CLUSTER }),
            keys: Cache::new(KEYS_CACHED),
            lockers: Cache::new(LOCKERS_MAX as usize),
        }
    }

    /// Fails if this member's state, which may be old, has no such key.
    pub fn key(&self, who: &Principal) -> Result<Arc<KnownKey>> {
        let Principal::Key(id) = who else { return Ok(self.admin.clone()) };
        if let Some((key, _)) = self.keys.get(id).filter(|(_, read)| read.elapsed() < LIFE) {
            return Ok(key);
        }
        let key = Arc::new(self.replicated.read_stale(|state| {
            let caller = access::caller(state.cluster(), who)?;
            if let Caller::Key(record) = &caller
                && state.globals().has_key_settings()
            {
                self.key_uses.note(id, record.last_used_unix_ms);
            }
            Ok(KnownKey { home: home(state, &caller)?.unwrap_or(TenantId::of_key(id)), caller })
        })?);
        self.keys.insert(id.clone(), (key.clone(), Instant::now()));
        Ok(key)
    }

    /// Who pays for a request of `key` in the locker `name`. A key with no grant there must not be
    /// able to spend that locker's share.
    pub fn in_locker(&self, key: &KnownKey, name: Option<&str>) -> Payer {
        let payer = name.and_then(|name| self.of_locker(name));
        let granted = payer.filter(|payer| key.caller.holds(payer.locker, ANY_GRANT));
        granted.unwrap_or(Payer::tenant(key.home))
    }

    fn of_locker(&self, name: &str) -> Option<Payer> {
        if let Some((payer, _)) = self.lockers.get(name).filter(|(_, read)| read.elapsed() < LIFE) {
            return Some(payer);
        }
        let locker = self.replicated.read_stale(|state| lockers::named(state.cluster(), name));
        let payer = locker.ok()??.payer();
        self.lockers.insert(name.to_owned(), (payer, Instant::now()));
        Some(payer)
    }
}

fn home(state: &State, caller: &Caller) -> Result<Option<TenantId>> {
    let Caller::Key(key) = caller else { return Ok(None) };
    let may_write = |granted: &Permissions| MAY_SEND_BYTES.iter().any(|one| granted.contains(*one));
    let writable = key.all_grants().filter(|(_, granted)| may_write(granted));
    for id in writable.chain(key.all_grants()).filter_map(|(id, _)| id) {
        if let Some(locker) = lockers::by_id(state.cluster(), id)? {
            return Ok(Some(locker.tenant_id()));
        }
    }
    Ok(None)
}
