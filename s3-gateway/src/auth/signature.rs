//! Finds a request's signature, and has it checked by the rules of its version.

use std::sync::Arc;

use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};
use s3s::S3ErrorCode as Code;

use super::keys::{Key, Keys};
use super::sigv2;
use super::sigv4::Claim;
use crate::body::payload;
use crate::error::{Result, bad_argument, refuse};
use crate::http::request::{Domains, Request};

/// The checksum of no bytes. The JavaScript SDK puts it into a URL that it presigns for any body,
/// so in a query it asks for nothing.
const EMPTY_CHECKSUM: (&str, &str) = ("x-amz-checksum-crc32", "AAAAAA==");

/// The ways in which a request's head can be signed.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    V4Header,
    V4Query,
    V2Query,
}

pub struct Signatures {
    keys: Arc<Keys>,
    pub domains: Domains,
}

impl Signatures {
    pub fn new(keys: Arc<Keys>, domains: Domains) -> Self {
        Self { keys, domains }
    }

    /// Gives the key that signed the request, or the anonymous one. Any `x-amz-` parameters of
    /// its query become headers, so that a call need not care whether it was presigned.
    pub async fn check(&self, request: &mut Request) -> Result<Arc<Key>> {
        let outcome = self.check_with_known_keys(request).await;
        if outcome.as_ref().is_err_and(|refusal| refusal.is(Code::SignatureDoesNotMatch)) {
            Box::pin(self.keys.doubt(request.access_key_id().unwrap_or_default())).await;
        }
        outcome
    }

    async fn check_with_known_keys(&self, request: &mut Request) -> Result<Arc<Key>> {
        let Some(kind) = Kind::of(request)? else { return self.admit_anonymous(request).await };
        // SigV2 signs those parameters as headers, and SigV4 as part of the query.
        if kind == Kind::V2Query {
            sigv2::require_covered(request)?;
            move_to_headers(request, kind)?;
        }
        let key = match self.verify(request, kind).await {
            // A proxy may have put its own target in place of the host that was signed.
            Err(refusal)
                if refusal.is(Code::SignatureDoesNotMatch) && request.has_forwarded_host() =>
            {
                request.restore_host(&self.domains)?;
                self.verify(request, kind).await?
            }
            outcome => outcome?,
        };
        if kind != Kind::V2Query {
            move_to_headers(request, kind)?;
        }
        Ok(key)
    }

    /// The cluster decides what is public. What never can be is refused here, at no cost to that.
    async fn admit_anonymous(&self, request: &mut Request) -> Result<Arc<Key>> {
        if request.was_for_a_virtual_host(&self.domains) {
            request.restore_host(&self.domains)?;
        }
        if !request.is_read() || request.bucket.is_empty() || !is_anonymous(request) {
            refuse!(AccessDenied, "the request is not signed");
        }
        // A link could otherwise turn any public file into a page on this host.
        if let Some((name, _)) =
            request.query.iter().find(|(name, _)| name.starts_with("response-"))
        {
            refuse!(InvalidRequest, "{name} needs a signed request");
        }
        self.keys.anonymous().await
    }

    async fn verify(&self, request: &Request, kind: Kind) -> Result<Arc<Key>> {
        match kind {
            Kind::V4Header => Claim::in_header(request)?.verify(&self.keys).await,
            Kind::V4Query => Claim::in_query(request)?.verify(&self.keys).await,
            Kind::V2Query => sigv2::verify(request, &self.keys, &self.domains).await,
        }
    }
}

/// Whether a request's head has no signature, and names no key.
pub fn is_anonymous(request: &Request) -> bool {
    let names_a_key = request.access_key_id().is_some() || request.session_token().is_some();
    !names_a_key && matches!(Kind::of(request), Ok(None))
}

impl Kind {
    fn of(request: &Request) -> Result<Option<Self>> {
        let has_v2_query = request.parameter("Signature").is_some();
        let has_v4_query = request.parameter("X-Amz-Signature").is_some();
        match (has_v2_query, has_v4_query, request.headers.get_all(AUTHORIZATION).iter().count()) {
            (false, false, 0) => Ok(None),
            (true, false, 0) => Ok(Some(Self::V2Query)),
            (false, true, 0) => Ok(Some(Self::V4Query)),
            (false, false, 1) => Ok(Some(Self::V4Header)),
            _ => {
                let problem = "is given twice: a request is signed in its headers or its query";
                Err(bad_argument("Authorization", "", problem))
            }
        }
    }
}

/// Adds the parameters that stand for headers to the request's headers.
fn move_to_headers(request: &mut Request, kind: Kind) -> Result<()> {
    for (name, value) in &request.query {
        let lower = name.to_ascii_lowercase();
        let moves = if kind == Kind::V2Query {
            lower.starts_with("x-amz-") || lower == "content-type" || lower == "content-md5"
        } else {
            lower.starts_with("x-amz-") && (lower.as_str(), value.as_str()) != EMPTY_CHECKSUM
        };
        if moves {
            let header = HeaderName::try_from(lower).ok().zip(HeaderValue::try_from(value).ok());
            let Some((name, value)) = header else {
                return Err(bad_argument(name, value, "and its value make no header"));
            };
            // That header needs no signature, so it must not take the place of a signed hash.
            if name == payload::HEADER && value != payload::UNSIGNED {
                request.headers.remove(&name);
            }
            request.headers.entry(name).or_insert(value);
        }
    }
    Ok(())
}
