//! Keeps buckets' CORS rules for a short while, as a browser's every request needs them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_client::s3::CORS_ATTRIBUTE;
use berth_client::{Client, ErrorKind};
use berth_fair::{FloorPrice, Limits, Queue};
use berth_types::tenant::Payer;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use s3s::dto::{CORSConfiguration, CORSRule};

use crate::admission::blocking::Blocking;
use crate::admission::budget::CORS_CACHE_BYTES;
use crate::error::{Overload, Result};
use crate::http::xml::{parse_time, parse_xml};

/// Another gateway follows a change within this time.
const LIFE: Duration = Duration::from_secs(2);
/// The cache is told to expect so few entries that each of its shards has room for the largest.
const EXPECTED_ENTRIES: usize = 256;
const ENTRY_BYTES: usize = 512;
/// Anyone can ask about any bucket, and must not be able to flood the metadata servers that way.
const LOOKUPS: Limits = Limits {
    total: 12,
    alone: 4,
    beside_others: 2,
    waiting_max: 1024,
    patience: Duration::from_secs(10),
    floor_price: FloorPrice::NONE,
};

pub struct CorsCache {
    buckets: Cache<String, Cached, ByBytes>,
    lookups: Queue,
    blocking: Blocking,
}

#[derive(Clone)]
struct Cached {
    asked_at: Instant,
    rules: Arc<[CORSRule]>,
    xml_bytes: usize,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<String, Cached> for ByBytes {
    fn weight(&self, _: &String, cached: &Cached) -> u64 {
        (ENTRY_BYTES + 3 * cached.xml_bytes) as u64
    }
}

impl CorsCache {
    pub fn new(blocking: Blocking) -> Self {
        let buckets = Cache::with_weighter(EXPECTED_ENTRIES, CORS_CACHE_BYTES as u64, ByBytes);
        Self { buckets, lookups: Queue::new(LOOKUPS), blocking }
    }

    /// A bucket's rules; one that does not exist has none. They are read as the admin, as a
    /// preflight has no key, but in the turn of `payer`.
    pub async fn rules(
        &self,
        admin: &Client,
        payer: Payer,
        bucket: &str,
    ) -> Result<Arc<[CORSRule]>> {
        if let Some(rules) = self.fresh(bucket) {
            return Ok(rules);
        }
        let _turn = self.lookups.admit(payer, 1).await.map_err(|_| Overload::Cors)?;
        if let Some(rules) = self.fresh(bucket) {
            return Ok(rules);
        }
        let asked_at = Instant::now();
        let attributes = match admin.locker(bucket).attributes().get().await {
            Err(error) if error.kind() == ErrorKind::NoSuchLocker => Default::default(),
            outcome => outcome?,
        };
        let xml = attributes.get(&CORS_ATTRIBUTE.into()).unwrap_or_default().to_vec();
        let xml_bytes = xml.len();
        let expected = parse_time(&xml);
        let parse = move || Ok(parse_xml::<CORSConfiguration>(&xml).unwrap_or_default());
        let stored = self.blocking.run(payer, expected, parse).await?;
        let rules: Arc<[CORSRule]> = stored.cors_rules.into();
        self.buckets
            .insert(bucket.to_owned(), Cached { asked_at, rules: rules.clone(), xml_bytes });
        Ok(rules)
    }

    fn fresh(&self, bucket: &str) -> Option<Arc<[CORSRule]>> {
        let cached = self.buckets.get(bucket)?;
        (cached.asked_at.elapsed() < LIFE).then_some(cached.rules)
    }

    pub fn forget(&self, bucket: &str) {
        self.buckets.remove(bucket);
    }
}
