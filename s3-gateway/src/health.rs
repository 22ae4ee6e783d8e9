//! A load balancer's health check, which comes to the S3 port and has no signature.

use hyper::header::{AUTHORIZATION, ORIGIN};
use hyper::{Method, StatusCode};

use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::Request;

/// The answer, if the request is such a check. A signed request is never one: it is meant for a
/// bucket that has such a name. `obstacle` is why the gateway is not ready.
pub fn check(request: &Request, obstacle: impl FnOnce() -> Option<&'static str>) -> Option<Answer> {
    if request.headers.contains_key(AUTHORIZATION) || !request.query.is_empty() {
        return None;
    }
    let obstacle = match (&request.method, request.uri.path()) {
        // This is HAProxy's default check.
        (&Method::OPTIONS, "/") if !request.headers.contains_key(ORIGIN) => obstacle(),
        // With MinIO's paths, a balancer's settings need no change.
        (&Method::GET | &Method::HEAD, "/healthz" | "/minio/health/live") => None,
        (
            &Method::GET | &Method::HEAD,
            "/readyz" | "/minio/health/ready" | "/minio/health/cluster",
        ) => obstacle(),
        _ => return None,
    };
    let answer = match obstacle {
        None => answer::bytes("ok\n"),
        Some(cause) => answer::bytes(format!("not ready: {cause}\n"))
            .with_status(StatusCode::SERVICE_UNAVAILABLE),
    };
    Some(answer.with("content-type", "text/plain"))
}
