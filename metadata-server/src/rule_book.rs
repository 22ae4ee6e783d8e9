//! Lockers' lifecycle rules, decoded once, and the expiry that they give an object.
//!
//! A locker may have a thousand rules. They are decoded and gone through here, on the time of the
//! tenant that asks, and never while Raft waits.

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::lifecycle::items::{self, Reach};
use berth_metadata_state::lifecycle::{judge, rules};
use berth_metadata_state::record::RulesInForce;
use berth_types::codec::decode;
use berth_types::id::LockerId;
use berth_types::lifecycle::{Expiry, LifecycleRule};
use berth_types::object::ObjectInfo;
use berth_types::s3::UploadInfo;
use berth_types::{ErrorKind, Result};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::replicated::ReplicatedState;

const CACHE_BYTES: u64 = 64 << 20;
/// With so few expected, the cache has one shard, which has room for the longest rules.
const EXPECTED_LOCKERS: usize = 32;

/// The rules of one locker.
pub struct Rules {
    pub all: Vec<LifecycleRule>,
    pub reach: Reach,
    memory_bytes: usize,
}

/// A locker, and the serial number of its rules.
type Key = (LockerId, u64);

#[derive(Clone)]
struct ByMemory;

impl Weighter<Key, Arc<Rules>> for ByMemory {
    fn weight(&self, _: &Key, rules: &Arc<Rules>) -> u64 {
        rules.memory_bytes as u64
    }
}

pub struct RuleBook {
    replicated: Arc<ReplicatedState>,
    pub day_ms: u64,
    cache: Cache<Key, Arc<Rules>, ByMemory>,
}

impl RuleBook {
    pub fn new(replicated: Arc<ReplicatedState>, day: Duration) -> Self {
        let cache = Cache::with_weighter(EXPECTED_LOCKERS, CACHE_BYTES, ByMemory);
        Self { replicated, day_ms: day.as_millis() as u64, cache }
    }

    /// The rules that `locker` was found to have. It fails if they have been replaced since.
    pub fn rules(&self, locker: LockerId, in_force: RulesInForce) -> Result<Arc<Rules>> {
        let key = (locker, in_force.serial);
        if let Some(rules) = self.cache.get(&key) {
            return Ok(rules);
        }
        let encoded = self.replicated.read_stale(|state| {
            let found = lockers::by_id(state.cluster(), locker)?;
            if found.and_then(|found| found.usage.lifecycle) != Some(in_force) {
                return Err(ErrorKind::Changed.because("the lifecycle rules have changed"));
            }
            rules::encoded(state.lockers(), locker)
        })?;
        let all: Vec<LifecycleRule> = decode(&encoded)?;
        let memory_bytes = 2 * encoded.len() + size_of_val(all.as_slice());
        let rules = Arc::new(Rules { reach: Reach::of(&all), all, memory_bytes });
        self.cache.insert(key, rules.clone());
        Ok(rules)
    }

    /// Fills in the expiry of an object that the state has just described, if its locker has rules.
    /// One that has been replaced meanwhile is no longer current, and gets none.
    pub fn add_expiry(&self, info: &mut ObjectInfo) {
        if let Some(locker) = info.under_rules_of.take() {
            // The request has succeeded, and must not fail for the sake of this.
            info.expiry = self.expiry(locker, info).unwrap_or_default();
        }
    }

    /// When a rule of this locker will abort the upload, if one will.
    pub fn expiry_of_upload(&self, locker: &str, info: &UploadInfo) -> Result<Option<Expiry>> {
        let read = |state: &State| {
            let Some(locker) = lockers::named(state.cluster(), locker)? else { return Ok(None) };
            let Some(in_force) = locker.usage.lifecycle else { return Ok(None) };
            let item = items::upload(state.lockers(), &locker, &info.name, info.id)?;
            Ok(item.map(|item| (locker.id, in_force, item)))
        };
        let Some((id, in_force, item)) = self.replicated.read_stale(read)? else { return Ok(None) };
        Ok(judge::expiry(&self.rules(id, in_force)?.all, &item, self.day_ms))
    }

    fn expiry(&self, locker: LockerId, info: &ObjectInfo) -> Result<Option<Expiry>> {
        let read = |state: &State| {
            let locker = lockers::by_id(state.cluster(), locker)?;
            let Some(locker) = locker else { return Ok(None) };
            let item = items::current(state.lockers(), &locker, &info.name, info.version)?;
            Ok(item.zip(locker.usage.lifecycle))
        };
        let Some((item, in_force)) = self.replicated.read_stale(read)? else { return Ok(None) };
        Ok(judge::expiry(&self.rules(locker, in_force)?.all, &item, self.day_ms))
    }
}
