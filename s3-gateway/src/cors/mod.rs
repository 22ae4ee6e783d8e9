//! Tells browsers which other sites may use a bucket. Its rules are one of its locker's attributes.

pub mod cache;
pub mod rules;

use berth_client::Client;
use berth_types::tenant::Payer;
use hyper::StatusCode;

use self::cache::CorsCache;
use self::rules::{CorsHeaders, allow};
use crate::error::{Result, custom};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::Request;

/// Each header that a preflight asks about is matched against every pattern of the bucket.
const ASKED_HEADERS_MAX: usize = 256;

/// Answers the `OPTIONS` request with which a browser asks before it sends another.
pub async fn preflight(cache: &CorsCache, admin: &Client, request: &Request) -> Result<Answer> {
    let method = request.header("origin").and(request.header("access-control-request-method"));
    let Some(method) = method.filter(|_| !request.bucket.is_empty()) else {
        let message = "a preflight names a bucket, Origin and Access-Control-Request-Method";
        return Err(custom(StatusCode::BAD_REQUEST, "BadRequest", message));
    };
    let asked = request.header("access-control-request-headers").unwrap_or_default();
    if asked.split(',').count() > ASKED_HEADERS_MAX {
        let message = format!("a preflight asks about at most {ASKED_HEADERS_MAX} headers");
        return Err(custom(StatusCode::BAD_REQUEST, "BadRequest", message));
    }
    let rules = cache.rules(admin, Payer::STRANGERS, &request.bucket).await?;
    let Some(headers) = allow(&rules, request) else {
        let message = "no CORS rule of the bucket allows this";
        return Err(
            custom(StatusCode::FORBIDDEN, "AccessForbidden", message).with("Method", method)
        );
    };
    Ok(answer::ok()?.with_all(headers))
}

/// The CORS headers for the answer to any other request, whatever its outcome.
pub async fn headers(
    cache: &CorsCache,
    admin: &Client,
    payer: Payer,
    request: &Request,
) -> CorsHeaders {
    let rules = cache.rules(admin, payer, &request.bucket).await;
    rules.ok().and_then(|rules| allow(&rules, request)).unwrap_or_default()
}
