//! The text that a request's signature should have signed, for its sender to compare with its own.
//!
//! s3s decides whether a signature holds, and keeps this text to itself. It is built again here
//! only for an error, from the request alone: no secret goes into it, and nothing is decided by it.

use aws_lc_rs::digest::{SHA256, digest};
use hyper::header::{AUTHORIZATION, HOST};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::http::error_body::SIGNED_TEXT_MAX_BYTES;
use crate::http::request::{Domains, Request};

const ESCAPED_IN_QUERY: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED_IN_QUERY.remove(b'/');
/// The starts of the names of the headers that clients sign. A request that lists any other is not
/// shown its text, as it could learn in that way what a proxy has added.
const CLIENTS_HEADERS: &str = "accept amz-sdk- cache-control content- date expect expires host \
    if- range transfer-encoding user-agent x-amz-";
/// The parameters that SigV2 signs, in the order in which it does.
const SIGNED_BY_V2: &str = "accelerate acl analytics cors defaultObjectAcl delete inventory \
    lifecycle location logging metrics notification object-lock partNumber policy replication \
    requestPayment response-cache-control response-content-disposition response-content-encoding \
    response-content-language response-content-type response-expires restore select select-type \
    storageClass tagging torrent uploadId uploads versionId versioning versions website";

type Element = (&'static str, String);

/// The elements of a `SignatureDoesNotMatch` that show what was signed. There are none if they
/// would not fit in an error, as a part of the text would only mislead.
pub fn elements(request: &Request, domains: &Domains) -> Vec<Element> {
    let elements = if request.parameter("Signature").is_some() {
        string_to_sign(v2_text(request, domains)).into()
    } else {
        v4_elements(request)
    };
    if elements.iter().any(|(_, text)| text.len() > SIGNED_TEXT_MAX_BYTES) {
        Vec::new()
    } else {
        elements
    }
}

/// The elements that show a string to sign, as text and as bytes.
pub fn string_to_sign(text: String) -> [Element; 2] {
    let bytes = spaced_hex(&text);
    [("StringToSign", text), ("StringToSignBytes", bytes)]
}

/// The time at which a SigV4 request says that it was signed.
pub fn date(request: &Request) -> &str {
    let in_query = request.parameter("X-Amz-Signature").and(request.parameter("X-Amz-Date"));
    in_query.or(request.header("x-amz-date")).unwrap_or_default()
}

fn spaced_hex(text: &str) -> String {
    text.bytes().map(|byte| hex::encode([byte])).collect::<Vec<_>>().join(" ")
}

fn v4_elements(request: &Request) -> Vec<Element> {
    let Some(canonical) = canonical_request(request) else { return Vec::new() };
    let scope = request.credential().and_then(|text| text.split_once('/')).unwrap_or_default().1;
    let hash = hex::encode(digest(&SHA256, canonical.as_bytes()));
    let text = format!("AWS4-HMAC-SHA256\n{}\n{scope}\n{hash}", date(request));
    let bytes = spaced_hex(&canonical);
    let mut elements = Vec::from(string_to_sign(text));
    elements.extend([("CanonicalRequest", canonical), ("CanonicalRequestBytes", bytes)]);
    elements
}

fn canonical_request(request: &Request) -> Option<String> {
    let (signed, payload) = if request.headers.contains_key(AUTHORIZATION) {
        (request.authorization_field("SignedHeaders")?, request.header("x-amz-content-sha256")?)
    } else {
        (request.parameter("X-Amz-SignedHeaders")?, "UNSIGNED-PAYLOAD")
    };
    let mut names: Vec<_> = signed.split(';').collect();
    names.sort_unstable();
    let is_a_clients =
        |name: &&str| CLIENTS_HEADERS.split_ascii_whitespace().any(|start| name.starts_with(start));
    if !names.iter().all(is_a_clients) {
        return None;
    }

    let path: Vec<u8> = percent_decode_str(request.uri.path()).collect();
    let path = percent_encode(&path, ESCAPED_IN_PATH);
    let escape = |text: &str| percent_encode(text.as_bytes(), ESCAPED_IN_QUERY).to_string();
    let signed_pairs = request.query.iter().filter(|(name, _)| name != "X-Amz-Signature");
    let mut pairs: Vec<_> =
        signed_pairs.map(|(name, value)| (escape(name), escape(value))).collect();
    pairs.sort();
    let query: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let tidy = |value: &str| value.split_whitespace().collect::<Vec<_>>().join(" ");
    let headers: String = names.iter().map(|name| header_line(request, name, tidy)).collect();
    let method = &request.method;
    Some(format!(
        "{method}\n{path}\n{}\n{headers}\n{}\n{payload}",
        query.join("&"),
        names.join(";")
    ))
}

fn header_line(request: &Request, name: &str, tidy: impl Fn(&str) -> String) -> String {
    let values = request.headers.get_all(name).iter();
    let values: Vec<_> =
        values.map(|value| tidy(&String::from_utf8_lossy(value.as_bytes()))).collect();
    format!("{name}:{}\n", values.join(","))
}

fn v2_text(request: &Request, domains: &Domains) -> String {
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
    text.extend(names.iter().map(|name| header_line(request, name, |value| value.trim().into())));
    if let Some(bucket) = request.header(HOST.as_str()).and_then(|host| domains.bucket_of(host)) {
        text += &format!("/{bucket}");
    }
    text += request.uri.path();
    let pair = |name: &str| match request.parameter(name)? {
        "" => Some(name.to_owned()),
        value => Some(format!("{name}={value}")),
    };
    let pairs: Vec<_> = SIGNED_BY_V2.split_ascii_whitespace().filter_map(pair).collect();
    if !pairs.is_empty() {
        text += &format!("?{}", pairs.join("&"));
    }
    text
}
