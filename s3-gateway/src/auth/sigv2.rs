//! Signature version 2, for presigned URLs. boto3 still makes those by default.

use std::sync::Arc;

use aws_lc_rs::hmac;
use chrono::DateTime;
use hyper::header::HOST;

use super::keys::{Key, Keys};
use super::refusal::{self, MISMATCH, SignedText};
use crate::error::{Result, bad_argument, refuse};
use crate::headers::checksum::unbase64;
use crate::http::request::{Domains, Request, decode};
use crate::routing::route::{is_sub_resource, listed};

/// The parameters that SigV2 signs, in the order in which it does.
const SIGNED: &str = "accelerate acl analytics cors defaultObjectAcl delete inventory \
    lifecycle location logging metrics notification object-lock partNumber policy replication \
    requestPayment response-cache-control response-content-disposition response-content-encoding \
    response-content-language response-content-type response-expires restore select select-type \
    storageClass tagging torrent uploadId uploads versionId versioning versions website";

/// The sub-resources that are allowed although they are not signed. `list-type` only changes a
/// listing's form, and `attributes` needs a header that is signed.
const HARMLESS: [&str; 2] = ["list-type", "attributes"];

fn is_signed(name: &str) -> bool {
    listed(SIGNED, name)
}

/// Refuses a request that could ask for more than its signature covers.
pub fn require_covered(request: &Request) -> Result<()> {
    for (name, value) in &request.query {
        // Whoever holds a URL could add such a parameter, and so make it another call.
        if is_sub_resource(name) && !is_signed(name) && !HARMLESS.contains(&name.as_str()) {
            refuse!(AccessDenied, "SigV2 does not sign ?{name}: presign with SigV4");
        }
        // Values are signed decoded, so a parameter could be hidden in the value before it.
        let is_a_signed_pair = |pair: &str| is_signed(pair.split('=').next().unwrap_or_default());
        if is_signed(name) && value.split('&').skip(1).any(is_a_signed_pair) {
            refuse!(AccessDenied, "SigV2 does not sign this query safely: use SigV4");
        }
    }
    // Only one value of each of these is signed.
    for name in ["content-type", "content-md5"] {
        if request.headers.get_all(name).iter().count() > 1 {
            return Err(bad_argument(name, "", "is given twice"));
        }
    }
    Ok(())
}

/// Gives the key that presigned the request.
pub async fn verify(request: &Request, keys: &Keys, domains: &Domains) -> Result<Arc<Key>> {
    let end = request.parameter("Expires").and_then(|text| text.parse().ok());
    let end = end.and_then(|seconds| DateTime::from_timestamp(seconds, 0));
    let (Some(key_id), Some(end), Some(provided)) =
        (request.parameter("AWSAccessKeyId"), end, request.parameter("Signature"))
    else {
        refuse!(
            InvalidRequest,
            "a SigV2 URL has AWSAccessKeyId, Signature, and Expires in seconds"
        );
    };
    refusal::require_unexpired(end)?;
    let key = keys.get(key_id, request.session_token()).await?;
    let text = string_to_sign(request, domains);
    // Some clients escape the signature twice.
    if !holds(key.access.secret(), &text, &decode(provided)?) {
        return Err(refusal::mismatch(MISMATCH, provided, SignedText::StringToSign(text)));
    }
    Ok(key)
}

/// Whether `signature` is that of `text`. The comparison takes constant time.
pub fn holds(secret: &str, text: &str, signature: &str) -> bool {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    unbase64(signature).is_some_and(|tag| hmac::verify(&key, text.as_bytes(), &tag).is_ok())
}

fn string_to_sign(request: &Request, domains: &Domains) -> String {
    let mut text = format!(
        "{}\n{}\n{}\n{}\n",
        request.method,
        request.header("content-md5").unwrap_or_default(),
        request.header("content-type").unwrap_or_default(),
        request.parameter("Expires").unwrap_or_default(),
    );
    let names = request.headers.keys().map(|name| name.as_str());
    let mut names: Vec<_> = names.filter(|name| name.starts_with("x-amz-")).collect();
    names.sort_unstable();
    for name in names {
        let values: Vec<_> = request.header_values(name).map(str::trim).collect();
        text += &format!("{name}:{}\n", values.join(","));
    }
    if let Some(bucket) = request.header(HOST.as_str()).and_then(|host| domains.bucket_of(host)) {
        text += &format!("/{bucket}");
    }
    text += request.uri.path();
    let pair = |name: &str| match request.parameter(name)? {
        "" => Some(name.to_owned()),
        value => Some(format!("{name}={value}")),
    };
    let pairs: Vec<_> = SIGNED.split_ascii_whitespace().filter_map(pair).collect();
    if !pairs.is_empty() {
        text += &format!("?{}", pairs.join("&"));
    }
    text
}
