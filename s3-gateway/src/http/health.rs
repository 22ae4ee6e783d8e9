//! A load balancer's health check, which comes to the S3 port and has no signature.

use hyper::header::{AUTHORIZATION, ORIGIN};
use hyper::{Method, StatusCode};

use crate::http::answer::{self, Answer, Builder};
use crate::http::request::Request;

/// The answer, if the request is such a check. One that is signed is for a bucket of that name.
pub fn check(request: &Request, is_ready: bool) -> Option<Answer> {
    if request.headers.contains_key(AUTHORIZATION) || !request.query.is_empty() {
        return None;
    }
    let is_well = match (&request.method, request.uri.path()) {
        // HAProxy asks so by default.
        (&Method::OPTIONS, "/") if !request.headers.contains_key(ORIGIN) => is_ready,
        // With MinIO's paths, a balancer's settings need no change.
        (&Method::GET | &Method::HEAD, "/healthz" | "/minio/health/live") => true,
        (
            &Method::GET | &Method::HEAD,
            "/readyz" | "/minio/health/ready" | "/minio/health/cluster",
        ) => is_ready,
        _ => return None,
    };
    let answer = match is_well {
        true => answer::bytes("ok\n"),
        false => answer::bytes("not ready\n").with_status(StatusCode::SERVICE_UNAVAILABLE),
    };
    Some(answer.with("content-type", "text/plain"))
}
