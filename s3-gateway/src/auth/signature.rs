//! Checks a request's signature, and that it covers all that the request asks.

use std::collections::HashSet;
use std::sync::Arc;

use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};
use s3s::S3ErrorCode as Code;

use super::keys::{Key, Keys};
use super::refusal;
use super::verifier::Verifier;
use crate::error::{Result, bad_argument, refuse};
use crate::http::request::{Domains, Request, SIGV4_PREFIX};

const PRESIGNED_MAX_S: u64 = 7 * 86_400;
/// The checksum of no bytes. The JavaScript SDK puts it into a URL that it presigns for any body,
/// so in a query it asks for nothing.
const EMPTY_CHECKSUM: (&str, &str) = ("x-amz-checksum-crc32", "AAAAAA==");

/// The sub-resources that SigV2 leaves out of what it signs. Whoever holds a URL for a GET or a PUT
/// could add one, and so make it another call.
const UNSIGNED_BY_V2: [&str; 4] = ["function", "legal-hold", "renameObject", "retention"];

/// The ways in which a request can be signed.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    V4Header,
    V4Query,
    V2Query,
}

pub struct Signatures {
    verifier: Verifier,
    keys: Arc<Keys>,
    pub domains: Domains,
}

impl Signatures {
    pub fn new(keys: Arc<Keys>, domains: Domains) -> Self {
        Self { verifier: Verifier::new(keys.clone(), domains.clone()), keys, domains }
    }

    /// Gives the key that signed the request. Any `x-amz-` parameters of its query become
    /// headers, so that a call need not care whether it was presigned.
    pub async fn check(&self, request: &mut Request) -> Result<Arc<Key>> {
        let form = Form::of(request)?;
        form.check_what_s3s_does_not(request)?;
        // SigV2 signs those parameters as headers, and SigV4 as part of the query.
        if form == Form::V2Query {
            move_to_headers(request, form)?;
        }
        let id = self.verify(request).await?;
        if form != Form::V2Query {
            move_to_headers(request, form)?;
        }
        self.keys.get(&id).await
    }

    async fn verify(&self, request: &mut Request) -> Result<String> {
        let mut outcome = self.verifier.verify(request).await;
        // A proxy may have put its own target in place of the host that was signed.
        if outcome.as_ref().is_err_and(|refusal| refusal.is(Code::SignatureDoesNotMatch))
            && request.has_forwarded_host()
        {
            request.restore_host(&self.domains)?;
            outcome = self.verifier.verify(request).await;
        }
        outcome.map_err(|refusal| refusal::explain(refusal, request, &self.domains))
    }
}

impl Form {
    fn of(request: &Request) -> Result<Self> {
        // A form's signature is in its body.
        if request.is_form_upload() {
            refuse!(NotImplemented, "form uploads are not implemented: presign a PUT");
        }
        let has_v2_query = request.parameter("Signature").is_some();
        let has_v4_query = request.parameter("X-Amz-Signature").is_some();
        match (has_v2_query, has_v4_query, request.headers.get_all(AUTHORIZATION).iter().count()) {
            (false, false, 0) => refuse!(AccessDenied, "the request is not signed"),
            (true, false, 0) => Ok(Self::V2Query),
            (false, true, 0) => Ok(Self::V4Query),
            (false, false, 1) => Ok(Self::V4Header),
            _ => {
                let problem = "is given twice: a request is signed in its headers or its query";
                Err(bad_argument("Authorization", "", problem))
            }
        }
    }

    fn check_what_s3s_does_not(self, request: &Request) -> Result<()> {
        match self {
            Self::V4Header => {
                // s3s would accept a SigV2 header of any age.
                let header = request.header(AUTHORIZATION.as_str()).unwrap_or_default();
                if !header.starts_with(SIGV4_PREFIX) {
                    refuse!(InvalidRequest, "sign headers with AWS4-HMAC-SHA256");
                }
                let signed = request.authorization_field("SignedHeaders");
                require_covered(request, signed.unwrap_or_default())
            }
            Self::V4Query => {
                if request.parameter_number("X-Amz-Expires")? > Some(PRESIGNED_MAX_S) {
                    refuse!(AuthorizationQueryParametersError, "X-Amz-Expires is at most a week");
                }
                let signed = request.parameter("X-Amz-SignedHeaders");
                require_covered(request, signed.unwrap_or_default())
            }
            Self::V2Query => {
                if let Some(name) = UNSIGNED_BY_V2.iter().find(|it| request.parameter(it).is_some())
                {
                    refuse!(AccessDenied, "SigV2 does not sign ?{name}: presign with SigV4");
                }
                // SigV2 signs decoded values, so a version's id could be hidden in the one before it.
                if request.query.iter().any(|(_, value)| value.contains("&versionId=")) {
                    refuse!(AccessDenied, "SigV2 does not sign this query safely: use SigV4");
                }
                // If one of these is repeated, s3s signs the request as if it were absent.
                for name in ["content-type", "content-md5"] {
                    if request.headers.get_all(name).iter().count() > 1 {
                        return Err(bad_argument(name, "", "is given twice"));
                    }
                }
                Ok(())
            }
        }
    }
}

/// Refuses a request unless `signed`, SigV4's list of headers, has its host and each `x-amz-`
/// header.
fn require_covered(request: &Request, signed: &str) -> Result<()> {
    // s3s skips a name that it cannot find, and copies a header's value for each time that it is
    // named.
    let mut listed = HashSet::new();
    if !signed.split(';').all(|name| {
        request.headers.contains_key(name)
            && !name.contains(char::is_uppercase)
            && listed.insert(name)
    }) {
        refuse!(SignatureDoesNotMatch, "a signed header is missing, or is listed twice");
    }
    let names = request.headers.keys().map(HeaderName::as_str);
    // The payload's hash has a line of its own in what is signed.
    let asking = names.filter(|name| name.starts_with("x-amz-") && *name != "x-amz-content-sha256");
    match asking.chain(["host"]).find(|name| !listed.contains(name)) {
        Some(name) => {
            refuse!(AccessDenied { HeadersNotSigned: name }, "the header {name} is not signed")
        }
        None => Ok(()),
    }
}

/// Adds the parameters that stand for headers to the request's headers.
fn move_to_headers(request: &mut Request, form: Form) -> Result<()> {
    for (name, value) in &request.query {
        let lower = name.to_ascii_lowercase();
        let moves = if form == Form::V2Query {
            lower.starts_with("x-amz-") || lower == "content-type" || lower == "content-md5"
        } else {
            lower.starts_with("x-amz-") && (lower.as_str(), value.as_str()) != EMPTY_CHECKSUM
        };
        if moves {
            let header = HeaderName::try_from(lower).ok().zip(HeaderValue::try_from(value).ok());
            let Some((name, value)) = header else {
                return Err(bad_argument(name, value, "and its value make no header"));
            };
            request.headers.entry(name).or_insert(value);
        }
    }
    Ok(())
}
