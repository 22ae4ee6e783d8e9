//! Checks a bucket's CORS rules, and matches a request against them.

use hyper::Method;
use s3s::dto::{CORSConfiguration, CORSRule};

use crate::error::{Result, refuse};
use crate::http::request::Request;

const RULES_MAX: usize = 100;

/// The `Access-Control-` headers of an answer.
pub type CorsHeaders = Vec<(&'static str, String)>;

/// Refuses rules that S3 would refuse.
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

/// The headers that the first fitting rule adds to the answer, or `None` if no rule fits.
pub fn allow(rules: &[CORSRule], request: &Request) -> Option<CorsHeaders> {
    let origin = request.header("origin")?;
    let preflight = request.method == Method::OPTIONS;
    let method = if preflight {
        request.header("access-control-request-method")?
    } else {
        request.method.as_str()
    };
    let asked = request.header("access-control-request-headers").filter(|_| preflight);
    let asked = asked.unwrap_or_default().to_ascii_lowercase();
    let rule = rules.iter().find(|rule| {
        let patterns = rule.allowed_headers.iter().flatten();
        let patterns: Vec<_> =
            patterns.filter(|_| preflight).map(|text| text.to_ascii_lowercase()).collect();
        let allowed = |name| patterns.iter().any(|pattern| fits(pattern, name));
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
