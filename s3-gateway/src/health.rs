//! A load balancer's health check, which comes to the S3 port and has no signature.

use hyper::header::{AUTHORIZATION, ORIGIN};
use hyper::{Method, StatusCode};

use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::Request;

/// The answer, if the request is such a check. A signed request is never one: it is meant for a
/// bucket that has such a name.
pub fn check(request: &Request, is_ready: bool) -> Option<Answer> {
    if request.headers.contains_key(AUTHORIZATION) || !request.query.is_empty() {
        return None;
    }
    let is_well = match (&request.method, request.uri.path()) {
        // This is HAProxy's default check.
        (&Method::OPTIONS, "/") if !request.headers.contains_key(ORIGIN) => is_ready,
        // With MinIO's paths, a balancer's settings need no change.
        (&Method::GET | &Method::HEAD, "/healthz" | "/minio/health/live") => true,
        (
            &Method::GET | &Method::HEAD,
            "/readyz" | "/minio/health/ready" | "/minio/health/cluster",
        ) => is_ready,
        _ => return None,
    };
    let answer = if is_well {
        answer::bytes("ok\n")
    } else {
        answer::bytes("not ready\n").with_status(StatusCode::SERVICE_UNAVAILABLE)
    };
    Some(answer.with("content-type", "text/plain"))
}
