//! Checks a request's signature with s3s, and that it covers all that the request asks.

use std::collections::HashSet;
use std::sync::Arc;

use hyper::header::{AUTHORIZATION, HOST, HeaderName, HeaderValue};
use hyper::http::Extensions;
use hyper::{HeaderMap, Method, Uri};
use s3s::auth::{S3Auth, SecretKey};
use s3s::host::{S3Host, VirtualHost};
use s3s::route::S3Route;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::validation::NameValidation;
use s3s::{Body, S3Error, S3ErrorCode as Code, S3Request, S3Response, S3Result};

use crate::auth::refusal;
use crate::auth::tenants::{Tenant, Tenants};
use crate::error::{Result, bad_argument, because, refuse};
use crate::http::request::{Domains, Request, SIGV4_PREFIX};

const PRESIGNED_MAX_S: u64 = 7 * 86_400;
/// The JavaScript SDK puts the checksum of no bytes into a URL that it presigns for any.
const IDLE_CHECKSUM: (&str, &str) = ("x-amz-checksum-crc32", "AAAAAA==");

pub struct Signatures {
    verifier: S3Service,
    tenants: Arc<Tenants>,
    pub domains: Domains,
}

/// Ends s3s's part as soon as the signature holds.
struct Verified;
struct Secrets(Arc<Tenants>);

#[derive(Clone)]
struct Signer(String);

impl s3s::S3 for Verified {}

#[async_trait::async_trait]
impl S3Route for Verified {
    fn is_match(&self, _: &Method, _: &Uri, _: &HeaderMap, _: &mut Extensions) -> bool {
        true
    }

    async fn call(&self, request: S3Request<Body>) -> S3Result<S3Response<Body>> {
        let mut response = S3Response::new(Body::empty());
        let credentials = request.credentials.filter(|_| request.service.as_deref() == Some("s3"));
        let Some(credentials) = credentials else {
            return Err(S3Error::with_message(
                Code::AuthorizationHeaderMalformed,
                "unknown service",
            ));
        };
        response.extensions.insert(Signer(credentials.access_key));
        Ok(response)
    }
}

impl NameValidation for Verified {
    fn validate_bucket_name(&self, _: &str) -> bool {
        true
    }
}

#[async_trait::async_trait]
impl S3Auth for Secrets {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        let tenant = self.0.get(id).await.map_err(|mut refusal| {
            // s3s passes on only the code and the message, so a failure's cause travels as the
            // message. `refusal::parse` takes it out again.
            if refusal.is_a_failure()
                && let Some(cause) = refusal.cause.take()
            {
                refusal.error.set_message(cause);
            }
            refusal.error
        })?;
        Ok(tenant.key.secret().into())
    }
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let plain = VirtualHost::new(host);
        Ok(if let Some(bucket) = self.bucket_of(host) { plain.with_bucket(bucket) } else { plain })
    }
}

impl Signatures {
    pub fn new(tenants: Arc<Tenants>, domains: Domains) -> Self {
        let mut builder = S3ServiceBuilder::new(Verified);
        builder.set_route(Verified);
        builder.set_validation(Verified);
        builder.set_auth(Secrets(tenants.clone()));
        builder.set_host(domains.clone());
        Self { verifier: builder.build(), tenants, domains }
    }

    /// Who signed it. What its query has in place of headers becomes headers.
    pub async fn check(&self, request: &mut Request) -> Result<Arc<Tenant>> {
        let [v2, v4] =
            ["Signature", "X-Amz-Signature"].map(|name| request.parameter(name).is_some());
        match (v2, v4, request.headers.get_all(AUTHORIZATION).iter().count()) {
            (false, false, 0) => refuse!(AccessDenied, "the request is not signed"),
            (true, false, 0) => {
                if request.parameter("function").is_some() {
                    refuse!(AccessDenied, "SigV2 does not sign a function: presign with SigV4");
                }
                // s3s signs a repeated one as if it were absent.
                for name in ["content-type", "content-md5"] {
                    if request.headers.get_all(name).iter().count() > 1 {
                        return Err(bad_argument(name, "", "is given twice"));
                    }
                }
                hoist(request, true)?;
            }
            (false, true, 0) => {
                if request.parameter_number("X-Amz-Expires")? > Some(PRESIGNED_MAX_S) {
                    refuse!(AuthorizationQueryParametersError, "X-Amz-Expires is at most a week");
                }
                require_covered(
                    request,
                    request.parameter("X-Amz-SignedHeaders").unwrap_or_default(),
                )?;
            }
            (false, false, 1) => {
                // s3s would accept a SigV2 header of any age.
                if !request
                    .header(AUTHORIZATION.as_str())
                    .is_some_and(|text| text.starts_with(SIGV4_PREFIX))
                {
                    refuse!(InvalidRequest, "sign headers with AWS4-HMAC-SHA256");
                }
                require_covered(
                    request,
                    request.authorization_field("SignedHeaders").unwrap_or_default(),
                )?;
            }
            _ => {
                let problem = "is given twice: a request is signed in its headers or its query";
                return Err(bad_argument("Authorization", "", problem));
            }
        }
        let mut outcome = self.verify(request).await;
        // A proxy may have put its own target in place of the host that was signed.
        if outcome.as_ref().is_err_and(|refusal| refusal.is(Code::SignatureDoesNotMatch))
            && let Some(signed) = request.headers.get("x-forwarded-host")
        {
            request.headers.insert(HOST, signed.clone());
            request.locate(&self.domains)?;
            outcome = self.verify(request).await;
        }
        let Signer(id) =
            outcome.map_err(|refusal| refusal::explain(refusal, request, &self.domains))?;
        if !v2 {
            hoist(request, false)?;
        }
        self.tenants.get(&id).await
    }

    async fn verify(&self, request: &Request) -> Result<Signer> {
        let mut head = hyper::Request::new(Body::empty());
        *head.method_mut() = request.method.clone();
        *head.uri_mut() = request.uri.clone();
        *head.headers_mut() = request.headers.clone();
        let failed = |_| because(Code::InternalError, "the signature could not be checked");
        let mut response = self.verifier.call(head).await.map_err(failed)?;
        let signer = response.extensions_mut().remove();
        signer.ok_or_else(|| {
            let xml = response.body().bytes().unwrap_or_default();
            refusal::parse(response.status(), &xml)
        })
    }
}

fn require_covered(request: &Request, signed: &str) -> Result<()> {
    // s3s skips a name that it cannot find, and copies a header's value for each time that it is named.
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

/// SigV2 signs these as headers, so they are moved first. SigV4 has signed them as the query.
fn hoist(request: &mut Request, v2: bool) -> Result<()> {
    for (name, value) in &request.query {
        let lower = name.to_ascii_lowercase();
        let moves = match v2 {
            true => {
                lower.starts_with("x-amz-") || lower == "content-type" || lower == "content-md5"
            }
            false => {
                lower.starts_with("x-amz-") && (lower.as_str(), value.as_str()) != IDLE_CHECKSUM
            }
        };
        if moves {
            let (Ok(name), Ok(value)) = (HeaderName::try_from(lower), HeaderValue::try_from(value))
            else {
                return Err(bad_argument(name, value, "and its value make no header"));
            };
            request.headers.entry(name).or_insert(value);
        }
    }
    Ok(())
}
