//! Who pays for a key's requests in a bucket. The leader knows that, and it is cached here.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use berth_client::{ErrorKind, Result};
use berth_fair::Cpu;
use berth_types::tenant::Payer;
use quick_cache::Equivalent;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::keys::Key;

/// An older entry is still used, while the leader is asked again beside the request.
const FRESH: Duration = Duration::from_secs(5);

pub struct Payers {
    /// The buckets in which keys have grants.
    granted: Cache<Use, Arc<Entry>>,
    /// All other names. They have a cache of their own, so that made-up ones push no real one out.
    others: Cache<Use, Arc<Entry>>,
    cpu: Cpu,
}

/// A key's id and a bucket's name.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Use(String, String);

/// A [`Use`] to look for. It hashes as that does.
#[derive(Hash)]
struct UseRef<'a>(&'a str, &'a str);

struct Entry {
    payer: Payer,
    asked_at: Instant,
    is_refreshing: AtomicBool,
}

impl Equivalent<Use> for UseRef<'_> {
    fn equivalent(&self, other: &Use) -> bool {
        self.0 == other.0 && self.1 == other.1
    }
}

impl Payers {
    pub fn new(keys_max: usize, cpu: Cpu) -> Self {
        Self { granted: Cache::new(keys_max), others: Cache::new(keys_max / 4), cpu }
    }

    /// Only a key's first request in a bucket waits for the leader. It asks as that key, so the
    /// question costs the key's own tenant.
    pub async fn get(self: &Arc<Self>, key: &Arc<Key>, bucket: &str) -> Result<Payer> {
        if key.is_anonymous() {
            return Ok(Payer::ANONYMOUS);
        }
        let Some(entry) = self.cached(key.payer_id(), bucket) else {
            return Box::pin(self.ask(key, bucket)).await;
        };
        if entry.asked_at.elapsed() >= FRESH && !entry.is_refreshing.swap(true, Relaxed) {
            let refresh = self.clone().refresh(key.clone(), bucket.to_owned(), entry.clone());
            tokio::spawn(self.cpu.meter(entry.payer).run(refresh));
        }
        Ok(entry.payer)
    }

    async fn ask(&self, key: &Key, bucket: &str) -> Result<Payer> {
        let payer = berth_client::gateway::payer(&key.client, key.payer_id(), bucket).await?;
        self.note(key.payer_id(), bucket, payer);
        Ok(payer)
    }

    async fn refresh(self: Arc<Self>, key: Arc<Key>, bucket: String, old: Arc<Entry>) {
        match self.ask(&key, &bucket).await {
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::Unauthenticated => {
                self.forget(key.payer_id(), &bucket);
            }
            // The old answer serves for another while.
            Err(_) => self.note(key.payer_id(), &bucket, old.payer),
        }
    }

    fn cached(&self, key_id: &str, bucket: &str) -> Option<Arc<Entry>> {
        let wanted = UseRef(key_id, bucket);
        self.granted.get(&wanted).or_else(|| self.others.get(&wanted))
    }

    fn note(&self, key_id: &str, bucket: &str, payer: Payer) {
        let (cache, other_cache) = match payer.locker {
            Some(_) => (&self.granted, &self.others),
            None => (&self.others, &self.granted),
        };
        let entry = Entry { payer, asked_at: Instant::now(), is_refreshing: false.into() };
        cache.insert(Use(key_id.to_owned(), bucket.to_owned()), Arc::new(entry));
        other_cache.remove(&UseRef(key_id, bucket));
    }

    /// Has the key's next request in the bucket ask the leader.
    fn forget(&self, key_id: &str, bucket: &str) {
        self.granted.remove(&UseRef(key_id, bucket));
        self.others.remove(&UseRef(key_id, bucket));
    }
}

#[cfg(test)]
mod tests {
    use berth_types::id::LockerId;
    use berth_types::tenant::TenantId;

    use super::*;

    #[tokio::test]
    async fn made_up_buckets_take_bounded_room_and_push_no_real_one_out() {
        let payers = Payers::new(1000, Cpu::new());
        let real = Payer { locker: Some(LockerId(1)), ..Payer::tenant(TenantId::of_key("good")) };
        payers.note("good", "photos", real);
        for number in 0..10_000 {
            payers.note("bad", &number.to_string(), Payer::tenant(TenantId::of_key("bad")));
        }
        assert!(payers.others.len() < 300);
        assert_eq!(payers.cached("good", "photos").unwrap().payer, real);
        assert!(payers.cached("bad", "photos").is_none());
    }
}
