//! Keeps buckets' CORS rules for a short while, as a browser's every request needs them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_client::s3::CORS_ATTRIBUTE;
use berth_client::{Client, ErrorKind};
use quick_cache::sync::Cache;
use s3s::dto::{CORSConfiguration, CORSRule};
use tokio::sync::Semaphore;

use crate::error::Result;
use crate::http::xml::parse_xml;

/// Another gateway follows a change within this time.
const LIFE: Duration = Duration::from_secs(2);
const BUCKETS_MAX: usize = 1024;
/// Anyone can ask about any bucket, and must not be able to flood the metadata servers that way.
const LOOKUPS_AT_ONCE: usize = 4;

pub struct CorsCache {
    buckets: Cache<String, Cached>,
    lookups: Semaphore,
}

#[derive(Clone)]
struct Cached {
    asked_at: Instant,
    rules: Arc<[CORSRule]>,
}

impl CorsCache {
    pub fn new() -> Self {
        Self { buckets: Cache::new(BUCKETS_MAX), lookups: Semaphore::new(LOOKUPS_AT_ONCE) }
    }

    /// A bucket's rules; one that does not exist has none. They are read as the admin, as a
    /// preflight has no key.
    pub async fn rules(&self, admin: &Client, bucket: &str) -> Result<Arc<[CORSRule]>> {
        if let Some(cached) = self.buckets.get(bucket)
            && cached.asked_at.elapsed() < LIFE
        {
            return Ok(cached.rules);
        }
        let _turn = self.lookups.acquire().await;
        let asked_at = Instant::now();
        let attributes = match admin.locker(bucket).attributes().get().await {
            Err(error) if error.kind() == ErrorKind::NoSuchLocker => Default::default(),
            outcome => outcome?,
        };
        let stored = attributes
            .get(&CORS_ATTRIBUTE.into())
            .and_then(|xml| parse_xml::<CORSConfiguration>(xml).ok());
        let rules: Arc<[CORSRule]> = stored.unwrap_or_default().cors_rules.into();
        self.buckets.insert(bucket.to_owned(), Cached { asked_at, rules: rules.clone() });
        Ok(rules)
    }

    pub fn forget(&self, bucket: &str) {
        self.buckets.remove(bucket);
    }
}
