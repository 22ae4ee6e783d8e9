//! Turns s3s's refusal of a signature into S3's, with the code and the elements that clients read.

use chrono::{DateTime, NaiveDateTime};
use hyper::StatusCode;
use hyper::header::AUTHORIZATION;
use s3s::S3ErrorCode as Code;
use s3s::xml::Deserializer;

use crate::auth::signed_text;
use crate::error::{Refusal, bad_argument, because};
use crate::http::error_body::{iso_time, server_time};
use crate::http::request::{Domains, REGION, Request};

const MISMATCH: &str =
    "the signature does not match: check the secret, and that no proxy changes the host or path";
const BAD_REGION: &str = "invalid credential region";
/// The starts of s3s's messages for a signature whose fields it cannot use.
const MALFORMED: [&str; 6] = [
    BAD_REGION,
    "credential scope date",
    "invalid header: authorization",
    "missing presigned url v4 fields",
    "unknown service",
    "X-Amz-Algorithm other than",
];

/// Reads a refusal back out of s3s's finished response, which is the only form that it comes in.
pub fn parse(status: StatusCode, xml: &[u8]) -> Refusal {
    let mut code = Code::AccessDenied;
    let mut message = MISMATCH.to_owned();
    _ = Deserializer::new(xml).named_element("Error", |xml| {
        xml.for_each_element(|xml, name| {
            let text: String = xml.content()?;
            match name {
                b"Code" => code = Code::from_bytes(text.as_bytes()).unwrap_or(Code::AccessDenied),
                _ => message = text,
            }
            Ok(())
        })
    });
    // After a colon, s3s shows some of the request's text in Rust's debug form.
    let mut refusal = because(code, message.split(": \"").next().unwrap_or_default());
    refusal.error.set_status_code(status);
    if refusal.is_a_failure() {
        refusal.error.set_message("the access key cannot be looked up: try again");
        refusal.cause = Some(message);
    }
    refusal
}

/// Gives a refusal from [`parse`] the code and the elements that S3 has for its fault.
pub fn explain(refusal: Refusal, request: &Request, domains: &Domains) -> Refusal {
    let message = refusal.error.message().unwrap_or_default();
    if MALFORMED.iter().any(|start| message.starts_with(start)) {
        return malformed(message, request);
    }
    if message == "invalid header: x-amz-content-sha256" {
        let name = "x-amz-content-sha256";
        let value = request.header(name).unwrap_or_default();
        return bad_argument(name, value, "is no hash, and no known way to stream");
    }
    match refusal.error.code() {
        Code::SignatureDoesNotMatch => mismatch(refusal, request, domains),
        Code::RequestTimeTooSkewed => refusal.with("RequestTime", signed_text::date(request)),
        Code::AccessDenied if message == "Request has expired" => expired(refusal, request),
        _ => refusal,
    }
}

fn malformed(message: &str, request: &Request) -> Refusal {
    let code = if request.headers.contains_key(AUTHORIZATION) {
        Code::AuthorizationHeaderMalformed
    } else {
        Code::AuthorizationQueryParametersError
    };
    if message.starts_with(BAD_REGION) {
        // s3cmd signs for the region `US` at first, and then for the one that this element names.
        let message = format!("a region has lower-case letters, digits and hyphens: use {REGION}");
        because(code, message).with("Region", REGION)
    } else if message.starts_with("unknown service") {
        because(code, "the credential's service is not s3")
    } else {
        because(code, message)
    }
}

fn mismatch(refusal: Refusal, request: &Request, domains: &Domains) -> Refusal {
    let provided = request
        .authorization_field("Signature")
        .or(request.parameter("X-Amz-Signature"))
        .or(request.parameter("Signature"));
    let refusal = refusal.with("SignatureProvided", provided.unwrap_or_default());
    let elements = signed_text::elements(request, domains);
    elements.into_iter().fold(refusal, |refusal, (name, text)| refusal.with(name, text))
}

fn expired(refusal: Refusal, request: &Request) -> Refusal {
    // SigV4 gives a life that counts from its date, and SigV2 gives the end itself.
    let life = request.parameter("X-Amz-Expires");
    let signed = NaiveDateTime::parse_from_str(signed_text::date(request), "%Y%m%dT%H%M%SZ");
    let seconds = life.or(request.parameter("Expires")).and_then(|text| text.parse().ok());
    let end = signed.unwrap_or_default().and_utc().timestamp().saturating_add(seconds.unwrap_or(0));
    let refusal = match life {
        Some(life) => refusal.with("X-Amz-Expires", life),
        None => refusal,
    };
    let end = iso_time(DateTime::from_timestamp(end, 0).unwrap_or_default());
    refusal.with("Expires", end).with("ServerTime", server_time())
}
