//! An OIDC issuer that the admin has named, and the keys that it publishes.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use berth_client::{Error, ErrorKind, Result};
use berth_types::error::require;
use berth_types::limits::check_label;
use hyper::Uri;
use jsonwebtoken::jwk::Jwk;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::Instant;

use super::fetch::Fetcher;

const DEFAULT_AUDIENCE: &str = "berth";
const KUBERNETES: &str = "kubernetes";
const KUBERNETES_API: &str = "https://kubernetes.default.svc";
const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

/// A key that the issuer has withdrawn is taken for this long.
const FRESH: Duration = Duration::from_secs(60);
/// Or for this long, while the issuer cannot be reached.
const USABLE: Duration = Duration::from_secs(3600);
/// Anybody can send a token with a made-up key id, so the issuer is asked no more often than this.
const FETCH_INTERVAL: Duration = Duration::from_secs(2);

/// An issuer of tokens that can be exchanged for temporary keys. It is read from
/// `NAME=URL[,audience=TEXT][,ca=FILE][,keys=URL]`, or from `kubernetes[,audience=TEXT]` for the
/// cluster that the gateway runs in.
#[derive(Clone, Debug)]
pub struct IssuerConfig {
    pub(super) name: String,
    pub(super) audience: String,
    url: String,
    /// Where its keys are, unless its discovery document decides that.
    keys_url: Option<String>,
    ca_file: Option<PathBuf>,
    /// Only Kubernetes has one. Its tokens name it by another URL than the one that reaches it.
    bearer_file: Option<PathBuf>,
}

fn invalid(message: impl Into<String>) -> Error {
    ErrorKind::Invalid.because(message)
}

/// Whoever can change the keys on their way can be anybody, so they come by TLS or over loopback.
fn check_url(url: &str) -> Result<Uri> {
    let is_safe = |uri: &Uri| match uri.scheme_str() {
        Some("https") => uri.host().is_some(),
        Some("http") => matches!(uri.host(), Some("localhost" | "127.0.0.1" | "[::1]")),
        _ => false,
    };
    url.parse().ok().filter(is_safe).ok_or_else(|| invalid(format!("{url:?} is no https URL")))
}

impl FromStr for IssuerConfig {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parts = text.split(',').map(str::trim);
        let first = parts.next().unwrap_or_default();
        let (name, url) = match first.split_once('=') {
            None if first == KUBERNETES => (KUBERNETES, KUBERNETES_API),
            None => return Err(invalid("an issuer is NAME=URL, or kubernetes")),
            Some(named) => named,
        };
        check_label("an issuer", name)?;
        let in_kubernetes =
            |file: &str| (first == KUBERNETES).then(|| PathBuf::from(SERVICE_ACCOUNT).join(file));
        let mut config = Self {
            name: name.into(),
            audience: DEFAULT_AUDIENCE.into(),
            url: url.into(),
            keys_url: (first == KUBERNETES).then(|| format!("{KUBERNETES_API}/openid/v1/jwks")),
            ca_file: in_kubernetes("ca.crt"),
            bearer_file: in_kubernetes("token"),
        };
        for option in parts {
            match option.split_once('=').filter(|(_, value)| !value.is_empty()) {
                Some(("audience", audience)) => config.audience = audience.into(),
                Some(("ca", path)) if first != KUBERNETES => config.ca_file = Some(path.into()),
                Some(("keys", url)) if first != KUBERNETES => config.keys_url = Some(url.into()),
                _ => {
                    return Err(invalid(format!(
                        "{option:?} is not audience=TEXT, ca=FILE or keys=URL"
                    )));
                }
            }
        }
        config.keys_url.iter().chain([&config.url]).try_for_each(|url| check_url(url).map(drop))?;
        Ok(config)
    }
}

/// What an issuer has published.
pub struct Published {
    /// What its tokens have as `iss`.
    pub issuer: String,
    pub keys: Vec<Jwk>,
    fetched: Instant,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    jwks_uri: String,
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<serde_json::Value>,
}

pub struct Issuer {
    pub config: IssuerConfig,
    fetcher: Fetcher,
    published: Mutex<Option<Arc<Published>>>,
    /// One request fetches at a time. This is when the last one ended.
    last_fetch: tokio::sync::Mutex<Option<Instant>>,
}

impl Issuer {
    pub fn new(config: IssuerConfig) -> Result<Self> {
        let needs_tls =
            config.keys_url.iter().chain([&config.url]).any(|url| url.starts_with("https:"));
        let fetcher =
            Fetcher::new(needs_tls, config.ca_file.as_deref(), config.bearer_file.clone())
                .map_err(|error| invalid(format!("for the issuer {}, {error}", config.name)))?;
        Ok(Self { config, fetcher, published: Mutex::default(), last_fetch: Default::default() })
    }

    /// Whether a token with this `iss` can be its own.
    pub fn may_be(&self, issuer: &str) -> bool {
        self.config.url == issuer || self.is_known_only_by_discovery()
    }

    pub fn is_known_only_by_discovery(&self) -> bool {
        self.config.bearer_file.is_some()
    }

    /// Its keys. They are fetched again if they are old, or lack the one that a token names.
    pub async fn published(&self, key_id: Option<&str>) -> Option<Arc<Published>> {
        let known =
            || self.published.lock().clone().filter(|known| known.fetched.elapsed() < USABLE);
        let will_do = |known: &Arc<Published>| {
            let has_key = |key: &Jwk| key_id.is_none() || key.common.key_id.as_deref() == key_id;
            known.fetched.elapsed() < FRESH && known.keys.iter().any(has_key)
        };
        if let Some(known) = known().filter(will_do) {
            return Some(known);
        }
        let asked = Instant::now();
        let mut last_fetch = self.last_fetch.lock().await;
        if last_fetch.is_none_or(|ended| ended < asked) {
            // A token with a new key waits for the next fetch, and is not refused for coming early.
            tokio::time::sleep_until(last_fetch.map_or(asked, |ended| ended + FETCH_INTERVAL))
                .await;
            // The request may be given up during the fetch, which must count all the same.
            *last_fetch = Some(Instant::now());
            match self.fetch().await {
                Ok(published) => *self.published.lock() = Some(published.into()),
                Err(error) => {
                    tracing::warn!(issuer = self.config.name, %error, "an issuer's keys cannot be fetched")
                }
            }
            *last_fetch = Some(Instant::now());
        }
        known()
    }

    async fn fetch(&self) -> Result<Published> {
        let IssuerConfig { url, keys_url, .. } = &self.config;
        let discovery_url =
            check_url(&format!("{}/.well-known/openid-configuration", url.trim_end_matches('/')))?;
        let Discovery { issuer, jwks_uri } = self.fetcher.json(&discovery_url).await?;
        require(self.may_be(&issuer), || format!("it calls itself {issuer:?}, and not {url:?}"))?;
        let keys_uri = check_url(keys_url.as_ref().unwrap_or(&jwks_uri))?;
        require(keys_url.is_some() || keys_uri.authority() == discovery_url.authority(), || {
            format!("its keys are on another host: allow that with keys={jwks_uri}")
        })?;
        let KeySet { keys } = self.fetcher.json(&keys_uri).await?;
        // A key of an unknown kind must not hide the others.
        let keys = keys.into_iter().filter_map(|key| serde_json::from_value(key).ok()).collect();
        Ok(Published { issuer, keys, fetched: Instant::now() })
    }
}
