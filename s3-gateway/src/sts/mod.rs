//! The calls of AWS's STS that give out temporary keys. They come to the S3 port, as a POST to `/`.
//!
//! The leader decides who may have a key, and makes it. A web identity's token is checked here, by
//! the keys that its `issuer` publishes, because no metadata server calls out of the cluster.

pub mod answer;
mod fetch;
pub mod issuer;
mod parameters;
pub mod web_identity;

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use berth_client::{Client, ErrorKind, gateway};
use hyper::body::Incoming;
use hyper::{Method, StatusCode};

use self::parameters::{Action, Parameters};
use self::web_identity::Identity;
use crate::admission::budget::USUAL_HEAD_BYTES;
use crate::auth::keys::{Key, Keys};
use crate::auth::sigv4::Claim;
use crate::body::incoming::{SILENCE_MAX, next_frame};
use crate::error::{Refusal, Result, custom, refuse};
use crate::headers::checksum::hexadecimal;
use crate::http::answer::Answer;
use crate::http::request::Request;

/// Room for the longest token and the longest policy, escaped. Anybody can send this much, so it is
/// counted with the connection.
const BODY_MAX_BYTES: usize = 4 * USUAL_HEAD_BYTES;

/// Whether `request` is for STS.
pub fn is_call(request: &Request) -> bool {
    request.bucket.is_empty()
        && (request.method == Method::POST || request.parameter("Action").is_some())
}

/// A call that has been read.
pub struct Call {
    parameters: Parameters,
    body_hash: String,
}

pub fn invalid(message: impl Into<String>) -> Refusal {
    custom(StatusCode::BAD_REQUEST, "ValidationError", message)
}

impl Call {
    pub async fn read(request: &Request, body: &mut Incoming) -> Result<Self> {
        let read = async {
            let mut all = Vec::new();
            while let Some(bytes) = next_frame(body).await? {
                if all.len() + bytes.len() > BODY_MAX_BYTES {
                    return Err(invalid(format!("the body has more than {BODY_MAX_BYTES} bytes")));
                }
                all.extend_from_slice(&bytes);
            }
            Ok(all)
        };
        let Ok(body) = tokio::time::timeout(SILENCE_MAX, read).await else {
            refuse!(RequestTimeout, "the body must come within {} s", SILENCE_MAX.as_secs());
        };
        let body = body?;
        Ok(Self {
            parameters: Parameters::parse(request, &body)?,
            body_hash: hexadecimal(digest(&SHA256, &body)),
        })
    }

    pub fn name(&self) -> &'static str {
        self.parameters.action.into()
    }

    pub fn role(&self) -> Option<&str> {
        self.parameters.role()
    }

    pub fn token(&self) -> Result<&str> {
        self.parameters.token()
    }

    /// The key that signed it. A call with a web identity has none.
    pub async fn signer(&self, request: &Request, keys: &Keys) -> Result<Option<Arc<Key>>> {
        if self.parameters.action == Action::AssumeRoleWithWebIdentity {
            return Ok(None);
        }
        if request.access_key_id().is_none() {
            return Err(custom(
                StatusCode::FORBIDDEN,
                "MissingAuthenticationToken",
                "the request is not signed",
            ));
        }
        Claim::for_service(request, "sts", &self.body_hash)?.verify(keys).await.map(Some)
    }

    /// Serves a call that `key` has signed. `client` is that key's.
    pub async fn serve_signed(
        self,
        request: &Request,
        key: &Key,
        client: &Client,
    ) -> Result<Answer> {
        if self.parameters.action == Action::GetCallerIdentity {
            // The gateway may still know a key that has been revoked.
            gateway::payer(client, key.payer_id(), "").await?;
            return Ok(answer::caller_identity(key, &request.id));
        }
        let key = client.temporary_key(self.parameters.options()?).await.map_err(as_sts_error)?;
        Ok(answer::credentials(self.name(), &key, self.parameters.session(), None, &request.id))
    }

    /// Serves a call whose token has proved `identity`. `admin` is the admin's client, for this request.
    pub async fn serve_with_identity(
        self,
        request: &Request,
        identity: &Identity,
        keys: &Keys,
        admin: &Client,
    ) -> Result<Answer> {
        let options = gateway::for_identity(self.parameters.options()?, identity.to_string());
        let _turn = keys.lookup_turn().await;
        let key = admin.temporary_key(options).await.map_err(as_sts_error)?;
        Ok(answer::credentials(
            self.name(),
            &key,
            self.parameters.session(),
            Some(identity),
            &request.id,
        ))
    }
}

fn as_sts_error(error: berth_client::Error) -> Refusal {
    match error.kind() {
        ErrorKind::Invalid => invalid(error.to_string()),
        _ => error.into(),
    }
}
