//! A bucket's CORS rules, which are one of its locker's attributes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_client::Client;
use berth_client::s3::CORS_ATTRIBUTE;
use hyper::{Method, StatusCode};
use parking_lot::Mutex;
use s3s::dto::{CORSConfiguration, CORSRule};
use tokio::sync::Semaphore;

use crate::error::{Result, custom, refuse};
use crate::http::answer::{self, Answer, Builder};
use crate::http::request::Request;
use crate::http::xml::parse_xml;

const RULES_MAX: usize = 100;
/// Another gateway follows a change within this time.
const CACHE_LIFE: Duration = Duration::from_secs(2);
const LOOKUPS_AT_ONCE: usize = 4;
const CACHE_MAX: usize = 1024;

type Rules = Arc<[CORSRule]>;

pub struct Cors {
    cache: Mutex<HashMap<String, (Instant, Rules)>>,
    /// Anyone can ask about any bucket, and must not flood the metadata servers that way.
    lookups: Semaphore,
}

pub fn check(CORSConfiguration { cors_rules: rules }: &CORSConfiguration) -> Result<()> {
    if !(1..=RULES_MAX).contains(&rules.len()) {
        refuse!(MalformedXML, "a bucket has 1 to {RULES_MAX} CORS rules");
    }
    for rule in rules {
        let known =
            |method: &&String| ["GET", "PUT", "POST", "DELETE", "HEAD"].contains(&method.as_str());
        if let Some(method) = rule.allowed_methods.iter().find(|method| !known(method)) {
            refuse!(InvalidRequest, "{method} is no method that a CORS rule can allow");
        }
        let mut patterns = rule.allowed_origins.iter().chain(rule.allowed_headers.iter().flatten());
        if let Some(pattern) = patterns.find(|pattern| pattern.matches('*').count() > 1) {
            refuse!(InvalidRequest, "{pattern} has more than one *");
        }
    }
    Ok(())
}

fn fits(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        Some((front, back)) => text.strip_prefix(front).is_some_and(|rest| rest.ends_with(back)),
        None => pattern == text,
    }
}

/// The headers that the first fitting rule adds.
fn allow(rules: &[CORSRule], request: &Request) -> Option<Vec<(&'static str, String)>> {
    let (origin, preflight) = (request.header("origin")?, request.method == Method::OPTIONS);
    let method = if preflight {
        request.header("access-control-request-method")?
    } else {
        request.method.as_str()
    };
    let asked = request.header("access-control-request-headers").filter(|_| preflight);
    let asked = asked.unwrap_or_default().to_ascii_lowercase();
    let rule = rules.iter().find(|rule| {
        let allowed = |name| {
            rule.allowed_headers
                .iter()
                .flatten()
                .any(|pattern| fits(&pattern.to_ascii_lowercase(), name))
        };
        rule.allowed_origins.iter().any(|pattern| fits(pattern, origin))
            && rule.allowed_methods.iter().any(|allowed| allowed == method)
            && asked.split(',').map(str::trim).filter(|name| !name.is_empty()).all(allowed)
    })?;
    let anyone = rule.allowed_origins.iter().any(|pattern| pattern == "*");
    let headers = [
        ("access-control-allow-origin", if anyone { "*" } else { origin }.to_owned()),
        ("access-control-allow-credentials", if anyone { "" } else { "true" }.to_owned()),
        ("access-control-allow-methods", rule.allowed_methods.join(", ")),
        ("access-control-allow-headers", asked),
        (
            "access-control-expose-headers",
            rule.expose_headers.clone().unwrap_or_default().join(", "),
        ),
        (
            "access-control-max-age",
            rule.max_age_seconds.map(|age| age.to_string()).unwrap_or_default(),
        ),
        (
            "vary",
            "Origin, Access-Control-Request-Headers, Access-Control-Request-Method".to_owned(),
        ),
    ];
    Some(headers.into_iter().filter(|(_, value)| !value.is_empty()).collect())
}

impl Cors {
    pub fn new() -> Self {
        Self { cache: Mutex::default(), lookups: Semaphore::new(LOOKUPS_AT_ONCE) }
    }

    /// A preflight has no key, so the admin reads the rules. A bucket that does not exist has none.
    async fn rules(&self, admin: &Client, bucket: &str) -> Result<Rules> {
        if let Some((_, rules)) =
            self.cache.lock().get(bucket).filter(|(read, _)| read.elapsed() < CACHE_LIFE)
        {
            return Ok(rules.clone());
        }
        let (_turn, asked) = (self.lookups.acquire().await, Instant::now());
        let attributes = match admin.locker(bucket).attributes().get().await {
            Err(error) if error.kind() == berth_client::ErrorKind::NoSuchLocker => {
                Default::default()
            }
            outcome => outcome?,
        };
        let stored = attributes
            .get(&CORS_ATTRIBUTE.into())
            .and_then(|xml| parse_xml::<CORSConfiguration>(xml).ok());
        let rules: Rules = stored.unwrap_or_default().cors_rules.into();
        let mut cache = self.cache.lock();
        if cache.len() >= CACHE_MAX {
            cache.clear();
        }
        cache.insert(bucket.to_owned(), (asked, rules.clone()));
        Ok(rules)
    }

    pub fn forget(&self, bucket: &str) {
        self.cache.lock().remove(bucket);
    }

    pub async fn preflight(&self, admin: &Client, request: &Request) -> Result<Answer> {
        let named = request.header("origin").and(request.header("access-control-request-method"));
        if named.is_none() || request.bucket.is_empty() {
            let message = "a preflight names a bucket, Origin and Access-Control-Request-Method";
            return Err(custom(StatusCode::BAD_REQUEST, "BadRequest", message));
        }
        match allow(&self.rules(admin, &request.bucket).await?, request) {
            Some(headers) => Ok(headers
                .into_iter()
                .fold(answer::ok()?, |answer, (name, value)| answer.with(name, value))),
            None => Err(custom(
                StatusCode::FORBIDDEN,
                "AccessForbidden",
                "no CORS rule of the bucket allows this",
            )
            .with("Method", request.header("access-control-request-method").unwrap_or_default())),
        }
    }

    /// For any other request, whatever its outcome.
    pub async fn headers(&self, admin: &Client, request: &Request) -> Vec<(&'static str, String)> {
        let rules = self.rules(admin, &request.bucket).await;
        rules.ok().and_then(|rules| allow(&rules, request)).unwrap_or_default()
    }
}
