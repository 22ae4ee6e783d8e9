//! The refusals that every kind of signature shares, with the elements that clients read.

use chrono::{DateTime, Utc};
use s3s::S3ErrorCode as Code;

use crate::error::{Refusal, Result, because};
use crate::http::error_body::{SIGNED_TEXT_MAX_BYTES, iso_time, now, server_time};

pub const MISMATCH: &str =
    "the signature does not match: check the secret, and that no proxy changes the host or path";

/// What the gateway expected to be signed, for the sender to compare with its own text. No secret
/// goes into it.
pub enum SignedText {
    /// The text may hold what the sender must not learn.
    Withheld,
    StringToSign(String),
    WithCanonicalRequest {
        string_to_sign: String,
        canonical_request: String,
    },
}

/// Refuses the signature `provided`. A text that would not fit in an error is left out, as a part
/// of it would only mislead.
pub fn mismatch(message: &str, provided: &str, text: SignedText) -> Refusal {
    let mut refusal =
        because(Code::SignatureDoesNotMatch, message).with("SignatureProvided", provided);
    let (string_to_sign, canonical_request) = match text {
        SignedText::Withheld => return refusal,
        SignedText::StringToSign(text) => (text, None),
        SignedText::WithCanonicalRequest { string_to_sign, canonical_request } => {
            (string_to_sign, Some(canonical_request))
        }
    };
    // Each byte takes two digits and a space.
    let is_too_long = |text: &String| 3 * text.len() > SIGNED_TEXT_MAX_BYTES;
    if is_too_long(&string_to_sign) || canonical_request.iter().any(is_too_long) {
        return refusal;
    }
    refusal = refusal
        .with("StringToSign", &string_to_sign)
        .with("StringToSignBytes", spaced_hex(&string_to_sign));
    match canonical_request {
        Some(text) => {
            refusal.with("CanonicalRequest", &text).with("CanonicalRequestBytes", spaced_hex(&text))
        }
        None => refusal,
    }
}

fn spaced_hex(text: &str) -> String {
    text.bytes().map(|byte| hex::encode([byte])).collect::<Vec<_>>().join(" ")
}

/// Refuses a presigned request after its `end`.
pub fn require_unexpired(end: DateTime<Utc>) -> Result<()> {
    if now() <= end {
        return Ok(());
    }
    // Clients recognise this case by S3's exact message.
    Err(because(Code::AccessDenied, "Request has expired")
        .with("Expires", iso_time(end))
        .with("ServerTime", server_time()))
}
