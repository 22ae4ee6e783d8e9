//! Signature version 4, in a request's `Authorization` header or in its query.

mod canonical;
pub mod credential;
pub mod signing_key;

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use chrono::TimeDelta;
use hyper::header::{AUTHORIZATION, HeaderName};
use s3s::S3ErrorCode as Code;

use self::credential::{Credential, parse_time};
use super::keys::{Key, Keys};
use super::refusal::{self, MISMATCH, SignedText};
use crate::body::payload::{self, Payload};
use crate::error::{Result, refuse};
use crate::headers::checksum::hexadecimal;
use crate::http::error_body::{SKEW_MAX_MS, now};
use crate::http::request::{Request, SIGV4_PREFIX};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const PRESIGNED_MAX_S: u32 = 7 * 86_400;
const SKEW_MAX: TimeDelta = TimeDelta::milliseconds(SKEW_MAX_MS);
/// The starts of the names of the headers that clients sign. A request that lists any other is not
/// shown its text, as it could learn in that way what a proxy has added.
const CLIENTS_HEADERS: &str = "accept amz-sdk- cache-control content- date expect expires host \
    if- range transfer-encoding user-agent x-amz-";

/// A signature that is well formed, in time, and covers all that its request asks.
pub struct Claim<'a> {
    request: &'a Request,
    credential: Credential<'a>,
    /// The names of the signed headers, in order.
    header_names: Vec<&'a str>,
    /// The body's hash, or the word that stands for it.
    payload: &'a str,
    signature: &'a str,
}

impl<'a> Claim<'a> {
    pub fn in_header(request: &'a Request) -> Result<Self> {
        let claim = Self::for_service(request, "s3", "")?;
        let Some(payload) = request.header(payload::HEADER) else {
            refuse!(InvalidRequest, "a signed request has the header {}", payload::HEADER);
        };
        Payload::of(request)?;
        Ok(Self { payload, ..claim })
    }

    /// The claim in the headers of a request to `service`, whose body has the hash `payload`.
    pub fn for_service(request: &'a Request, service: &str, payload: &'a str) -> Result<Self> {
        if !request.header(AUTHORIZATION.as_str()).unwrap_or_default().starts_with(SIGV4_PREFIX) {
            refuse!(InvalidRequest, "sign headers with {ALGORITHM}");
        }
        let [Some(credential), Some(header_list), Some(signature)] =
            ["Credential", "SignedHeaders", "Signature"]
                .map(|name| request.authorization_field(name))
        else {
            refuse!(
                AuthorizationHeaderMalformed,
                "Authorization has Credential, SignedHeaders and Signature, with commas between"
            );
        };
        let header_names = covering_headers(request, header_list)?;
        let Some(date) = request.header("x-amz-date").filter(|date| parse_time(date).is_some())
        else {
            refuse!(InvalidRequest, "a signed request has an x-amz-date such as 20400131T080000Z");
        };
        let credential =
            Credential::parse(credential, date, service, Code::AuthorizationHeaderMalformed)?;
        require_little_skew(&credential, (now() - credential.time).abs())?;
        Ok(Self { request, credential, header_names, payload, signature })
    }

    pub fn in_query(request: &'a Request) -> Result<Self> {
        let required = |name: &str| match request.parameter(name) {
            Some(value) => Ok(value),
            None => refuse!(AuthorizationQueryParametersError, "a presigned URL has {name}"),
        };
        if required("X-Amz-Algorithm")? != ALGORITHM {
            refuse!(AuthorizationQueryParametersError, "X-Amz-Algorithm is {ALGORITHM}");
        }
        let life = required("X-Amz-Expires")?;
        let Ok(life_s @ ..=PRESIGNED_MAX_S) = life.parse() else {
            refuse!(
                AuthorizationQueryParametersError,
                "X-Amz-Expires is at most a week, in seconds"
            );
        };
        let header_names = covering_headers(request, required("X-Amz-SignedHeaders")?)?;
        let credential = Credential::parse(
            required("X-Amz-Credential")?,
            required("X-Amz-Date")?,
            "s3",
            Code::AuthorizationQueryParametersError,
        )?;
        if let Payload::SignedChunks | Payload::UnsignedChunks = Payload::of(request)? {
            refuse!(NotImplemented, "an aws-chunked body for a presigned URL is not implemented");
        }
        require_little_skew(&credential, credential.time - now())?;
        refusal::require_unexpired(credential.time + TimeDelta::seconds(life_s.into()))
            .map_err(|refusal| refusal.with("X-Amz-Expires", life))?;
        let signature = required("X-Amz-Signature")?;
        Ok(Self { request, credential, header_names, payload: payload::UNSIGNED, signature })
    }

    /// Gives the key that signed.
    pub async fn verify(self, keys: &Keys) -> Result<Arc<Key>> {
        let key = keys.get(self.credential.key_id, self.request.session_token()).await?;
        let path = canonical::path(self.request);
        let (canonical_request, string_to_sign) = self.texts(&path)?;
        if self.credential.holds(&key, &string_to_sign, self.signature) {
            return Ok(key);
        }
        // Some clients sign the path just as they send it, with fewer characters escaped.
        let sent_path = self.request.uri.path();
        if sent_path != path
            && self.credential.holds(&key, &self.texts(sent_path)?.1, self.signature)
        {
            return Ok(key);
        }
        let is_a_clients = |name: &&str| {
            CLIENTS_HEADERS.split_ascii_whitespace().any(|start| name.starts_with(start))
        };
        let text = if self.header_names.iter().all(is_a_clients) {
            SignedText::WithCanonicalRequest { string_to_sign, canonical_request }
        } else {
            SignedText::Withheld
        };
        Err(refusal::mismatch(MISMATCH, self.signature, text))
    }

    /// The canonical request with this path, and the string to sign that follows from it.
    fn texts(&self, path: &str) -> Result<(String, String)> {
        let canonical = canonical::request(self.request, path, &self.header_names, self.payload)?;
        let hash = hexadecimal(digest(&SHA256, canonical.as_bytes()));
        Ok((canonical, [ALGORITHM, self.credential.date, self.credential.scope, &hash].join("\n")))
    }
}

fn require_little_skew(credential: &Credential, skew: TimeDelta) -> Result<()> {
    if skew > SKEW_MAX {
        refuse!(
            RequestTimeTooSkewed { RequestTime: credential.date },
            "the request's time is too far from the server's: check the client's clock"
        );
    }
    Ok(())
}

/// Sorts the names in `list`. It must have the request's host and each of its `x-amz-` headers.
fn covering_headers<'a>(request: &Request, list: &'a str) -> Result<Vec<&'a str>> {
    // A header's value would be copied for each time that it is listed.
    let mut listed: Vec<_> = list.split(';').take(request.headers.keys_len() + 1).collect();
    listed.sort_unstable();
    let is_sent =
        |name: &&str| request.headers.contains_key(*name) && !name.contains(char::is_uppercase);
    if !listed.iter().all(is_sent) || listed.windows(2).any(|pair| pair[0] == pair[1]) {
        refuse!(SignatureDoesNotMatch, "a signed header is missing, or is listed twice");
    }
    let names = request.headers.keys().map(HeaderName::as_str);
    // The payload's hash has a line of its own in what is signed.
    let asking = names.filter(|name| name.starts_with("x-amz-") && *name != payload::HEADER);
    match asking.chain(["host"]).find(|name| listed.binary_search(name).is_err()) {
        Some(name) => {
            refuse!(AccessDenied { HeadersNotSigned: name }, "the header {name} is not signed")
        }
        None => Ok(listed),
    }
}
