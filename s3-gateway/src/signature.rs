//! Checks a request's signature with s3s, and that it covers all that the request asks.

use std::collections::HashSet;
use std::sync::Arc;

use chrono::{DateTime, NaiveDateTime};
use hyper::header::{AUTHORIZATION, HOST, HeaderName, HeaderValue};
use hyper::http::Extensions;
use hyper::{HeaderMap, Method, StatusCode, Uri};
use s3s::auth::{S3Auth, SecretKey};
use s3s::host::{S3Host, VirtualHost};
use s3s::route::S3Route;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::validation::NameValidation;
use s3s::xml::Deserializer;
use s3s::{Body, S3ErrorCode as Code, S3Request, S3Response, S3Result};

use crate::error::{Refusal, Result, bad_argument, because, refuse};
use crate::error_body::{iso_time, server_time};
use crate::request::{Domains, Request};
use crate::tenants::{Tenant, Tenants};

const V4: &str = "AWS4-HMAC-SHA256 ";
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
        response
            .extensions
            .insert(Signer(credentials.ok_or(Code::AuthorizationHeaderMalformed)?.access_key));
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
        let tenant = self.0.get(id).await.map_err(|refusal| {
            // s3s passes on no more than the code and the message.
            refusal.cause.inspect(|cause| tracing::warn!(cause, "cannot look an access key up"));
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

/// One field of a SigV4 `Authorization` header.
pub fn field<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    let mut fields = request.header(AUTHORIZATION.as_str())?.strip_prefix(V4)?.split(',');
    fields.find_map(|field| field.trim_start().strip_prefix(name)?.strip_prefix('='))
}

/// The key that a request says it is signed with.
pub fn access_key_id(request: &Request) -> Option<&str> {
    let credential = field(request, "Credential").or(request.parameter("X-Amz-Credential"));
    credential.and_then(|text| text.split('/').next()).or(request.parameter("AWSAccessKeyId"))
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
                if !request.header(AUTHORIZATION.as_str()).is_some_and(|text| text.starts_with(V4))
                {
                    refuse!(InvalidRequest, "sign headers with AWS4-HMAC-SHA256");
                }
                require_covered(request, field(request, "SignedHeaders").unwrap_or_default())?;
            }
            _ => {
                refuse!(InvalidArgument, "a request has one signature: in its headers or its query")
            }
        }
        let Signer(id) = match (self.verify(request).await, request.headers.get("x-forwarded-host"))
        {
            // A proxy has put its own target in place of the host that was signed.
            (Err(refusal), Some(signed)) if refusal.is(Code::SignatureDoesNotMatch) => {
                request.headers.insert(HOST, signed.clone());
                request.locate(&self.domains)?;
                self.verify(request).await?
            }
            (outcome, _) => outcome?,
        };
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
            with_details(read_refusal(response.status(), &xml), request)
        })
    }
}

/// s3s gives its refusals as finished responses.
fn read_refusal(status: StatusCode, xml: &[u8]) -> Refusal {
    let (mut code, mut message) = (Code::AccessDenied, None);
    _ = Deserializer::new(xml).named_element("Error", |xml| {
        xml.for_each_element(|xml, name| {
            let text: String = xml.content()?;
            match name {
                b"Code" => code = Code::from_bytes(text.as_bytes()).unwrap_or(Code::AccessDenied),
                _ => message = Some(text),
            }
            Ok(())
        })
    });
    let hint = "the signature does not match: check the secret, and that no proxy changes the host or path";
    // s3s shows some of the request's text as Rust would, after a colon.
    let message = message.as_deref().and_then(|text| text.split(": \"").next());
    let mut refusal = because(code, message.unwrap_or(hint));
    refusal.error.set_status_code(status);
    refusal
}

/// Adds what S3 tells of a signature that it does not take.
fn with_details(refusal: Refusal, request: &Request) -> Refusal {
    let in_query = |v4, v2| request.parameter(v4).or(request.parameter(v2));
    let date = request.header("x-amz-date").or(request.parameter("X-Amz-Date")).unwrap_or_default();
    match refusal.error.code() {
        Code::SignatureDoesNotMatch => {
            let provided = field(request, "Signature").or(in_query("X-Amz-Signature", "Signature"));
            refusal.with("SignatureProvided", provided.unwrap_or_default())
        }
        Code::RequestTimeTooSkewed => refusal.with("RequestTime", date),
        Code::AccessDenied if refusal.error.message() == Some("Request has expired") => {
            // SigV4 gives a life from its date on, and SigV2 the end itself.
            let signed = NaiveDateTime::parse_from_str(date, "%Y%m%dT%H%M%SZ").unwrap_or_default();
            let seconds = in_query("X-Amz-Expires", "Expires").and_then(|text| text.parse().ok());
            let end = signed.and_utc().timestamp().saturating_add(seconds.unwrap_or(0));
            let refusal = match request.parameter("X-Amz-Expires") {
                Some(life) => refusal.with("X-Amz-Expires", life),
                None => refusal,
            };
            let end = iso_time(DateTime::from_timestamp(end, 0).unwrap_or_default());
            refusal.with("Expires", end).with("ServerTime", server_time())
        }
        _ => refusal,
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
