//! Finds who pays for a request.
//!
//! Keys and lockers are remembered for a second, so that a request reads no record before its turn.
//! Nothing is allowed on the strength of that: the state checks every request again.

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::access::{self, ANY_GRANT, Caller, MAY_SEND_BYTES};
use berth_metadata_state::cluster::{locker_access, lockers};
use berth_metadata_state::record::Principal;
use berth_types::Result;
use berth_types::key::Permissions;
use berth_types::limits::LOCKERS_MAX;
use berth_types::tenant::{Payer, TenantId};
use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::audit::AuditLog;
use crate::background::key_uses::KeyUses;
use crate::replicated::ReplicatedState;

const LIFE: Duration = Duration::from_secs(1);
const KEYS_CACHED: usize = 4096;

pub struct Payers {
    replicated: Arc<ReplicatedState>,
    key_uses: Arc<KeyUses>,
    admin: Arc<KnownKey>,
    keys: Cache<String, (Arc<KnownKey>, Instant)>,
    lockers: Cache<String, (Arc<KnownLocker>, Instant)>,
}

/// A locker that existed a moment ago.
pub struct KnownLocker {
    pub name: String,
    payer: Payer,
    /// Set if more than grants have a say in it: how many values its policy compares a request with.
    pub policy_values: Option<usize>,
    /// The stream of the audit log for its reads, if those are audited.
    pub audited_reads: Option<u64>,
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
        let id = match who {
            Principal::Admin => return Ok(self.admin.clone()),
            Principal::Temporary { expires, .. } if expires.unix_ms <= berth_world::unix_ms() => {
                return Err(access::temporary_key_expired());
            }
            // A temporary key uses its parent's share.
            _ => who.key_id().unwrap_or(access::stand_in_name(who)),
        };
        if let Some((key, _)) = self.keys.get(id).filter(|(_, read)| read.elapsed() < LIFE) {
            return Ok(key);
        }
        let key = Arc::new(self.replicated.read_stale(|state| {
            let caller = access::identify(state.cluster(), who)?;
            if *who == Principal::Anonymous {
                return Ok(KnownKey { caller, home: TenantId::ANONYMOUS });
            }
            if let Some((record, id)) = caller.key().zip(who.key_id())
                && state.globals().has_key_settings()
            {
                self.key_uses.note(id, record.last_used_unix_ms);
            }
            Ok(KnownKey { home: home(state, &caller)?.unwrap_or(TenantId::of_key(id)), caller })
        })?);
        self.keys.insert(id.to_owned(), (key.clone(), Instant::now()));
        Ok(key)
    }

    /// The locker with this name, unless this member's state, which may be old, has none.
    pub fn locker(&self, name: &str) -> Option<Arc<KnownLocker>> {
        if let Some((locker, _)) = self.lockers.get(name).filter(|(_, read)| read.elapsed() < LIFE)
        {
            return Some(locker);
        }
        let read = |state: &State| {
            let Some(locker) = lockers::named(state.cluster(), name)? else { return Ok(None) };
            Ok(Some(KnownLocker {
                payer: locker.payer(),
                policy_values: locker_access::find(state.cluster(), name)?
                    .map(|access| access.policy.value_count()),
                audited_reads: locker
                    .settings
                    .audits_reads
                    .then(|| AuditLog::stream_of_reads(&locker)),
                name: locker.name,
            }))
        };
        let locker = Arc::new(self.replicated.read_stale(read).ok()??);
        self.lockers.insert(name.to_owned(), (locker.clone(), Instant::now()));
        Some(locker)
    }

    /// Has the next request in a locker see its present settings.
    pub fn forget_locker(&self, name: &str) {
        self.lockers.remove(name);
    }
}

impl KnownKey {
    /// Who pays for its request in `locker`. A key with no grant there must not be able to spend
    /// that locker's share.
    pub fn payer_in(&self, locker: Option<&KnownLocker>) -> Payer {
        let granted = locker
            .map(|locker| locker.payer)
            .filter(|payer| self.caller.holds(payer.locker, ANY_GRANT));
        granted.unwrap_or(Payer::tenant(self.home))
    }
}

fn home(state: &State, caller: &Caller) -> Result<Option<TenantId>> {
    let Some(key) = caller.key() else { return Ok(None) };
    let may_write = |granted: &Permissions| MAY_SEND_BYTES.iter().any(|one| granted.contains(*one));
    let writable = key.all_grants().filter(|(_, granted)| may_write(granted));
    for id in writable.chain(key.all_grants()).filter_map(|(id, _)| id) {
        if let Some(locker) = lockers::by_id(state.cluster(), id)? {
            return Ok(Some(locker.tenant_id()));
        }
    }
    Ok(None)
}
