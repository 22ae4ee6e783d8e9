//! Has s3s verify a signature, and nothing more.
//!
//! s3s offers that only as a step of its own server. So it is given a copy of the request's head,
//! and a route that takes every request and answers with the key that signed it.

use std::sync::Arc;

use hyper::http::Extensions;
use hyper::{HeaderMap, Method, Uri};
use s3s::auth::{S3Auth, SecretKey};
use s3s::host::{S3Host, VirtualHost};
use s3s::route::S3Route;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::validation::NameValidation;
use s3s::{Body, S3Error, S3ErrorCode as Code, S3Request, S3Response, S3Result};

use super::keys::Keys;
use super::refusal;
use crate::error::{Result, because};
use crate::http::request::{Domains, Request};

pub struct Verifier(S3Service);

impl Verifier {
    pub fn new(keys: Arc<Keys>, domains: Domains) -> Self {
        let mut builder = S3ServiceBuilder::new(Verified);
        builder.set_route(Verified);
        builder.set_validation(Verified);
        builder.set_auth(Secrets(keys));
        builder.set_host(domains);
        Self(builder.build())
    }

    /// Gives the id of the access key that signed the request.
    pub async fn verify(&self, request: &Request) -> Result<String> {
        let mut head = hyper::Request::new(Body::empty());
        *head.method_mut() = request.method.clone();
        *head.uri_mut() = request.uri.clone();
        *head.headers_mut() = request.headers.clone();
        let failed = |_| because(Code::InternalError, "the signature could not be checked");
        let mut response = self.0.call(head).await.map_err(failed)?;
        match response.extensions_mut().remove() {
            Some(Signer(id)) => Ok(id),
            None => {
                Err(refusal::parse(response.status(), &response.body().bytes().unwrap_or_default()))
            }
        }
    }
}

/// Ends s3s's part as soon as the signature holds.
struct Verified;

/// Gives s3s the secret of an access key.
struct Secrets(Arc<Keys>);

/// The id of the key that signed.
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
        let key = self.0.get(id).await.map_err(|mut refusal| {
            // s3s passes on only the code and the message, so a failure's cause travels as the
            // message. `refusal::parse` takes it out again.
            if refusal.is_a_failure()
                && let Some(cause) = refusal.cause.take()
            {
                refusal.error.set_message(cause);
            }
            refusal.error
        })?;
        Ok(key.access.secret().into())
    }
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let plain = VirtualHost::new(host);
        Ok(if let Some(bucket) = self.bucket_of(host) { plain.with_bucket(bucket) } else { plain })
    }
}
