//! Checks a web identity's token: a JWT of one of the issuers that the admin has named.

use std::fmt;

use berth_types::error::require;
use hyper::StatusCode;
use jsonwebtoken::errors::ErrorKind as Fault;
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header, Validation, dangerous};
use serde::Deserialize;

use super::issuer::{Issuer, IssuerConfig, Published};
use crate::error::{Refusal, Result, custom};

/// How far the issuer's clock may be from the gateway's.
const LEEWAY_SECONDS: u64 = 30;
/// A token that names no key is tried with so many at most.
const KEYS_TRIED_MAX: usize = 8;

pub struct Issuers(Vec<Issuer>);

/// Whom a token is for.
pub struct Identity {
    /// The admin's name for the issuer.
    pub issuer: String,
    pub subject: String,
}

/// The form in which a key names the identities that it trusts.
impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}:{}", self.issuer, self.subject)
    }
}

#[derive(Deserialize)]
struct Claims {
    iss: String,
    sub: String,
}

fn refuse(cause: &str) -> Refusal {
    custom(
        StatusCode::BAD_REQUEST,
        "InvalidIdentityToken",
        format!("the token is refused: {cause}"),
    )
}

impl Issuers {
    pub fn new(configs: Vec<IssuerConfig>) -> berth_client::Result<Self> {
        let mut issuers: Vec<Issuer> = Vec::new();
        for config in configs {
            let is_new = issuers.iter().all(|other| other.config.name != config.name);
            require(is_new, || format!("two issuers have the name {}", config.name))?;
            issuers.push(Issuer::new(config)?);
        }
        issuers.sort_by_key(Issuer::is_known_only_by_discovery);
        Ok(Self(issuers))
    }

    pub async fn verify(&self, token: &str) -> Result<Identity> {
        let unchecked = dangerous::insecure_decode::<Claims>(token);
        let unchecked =
            unchecked.map_err(|_| refuse("it is no signed JWT with an issuer and a subject"))?;
        // With a shared secret as the algorithm, the issuer's public key would do for signing.
        if unchecked.header.alg.family() == AlgorithmFamily::Hmac {
            return Err(refuse("its algorithm has no public key"));
        }
        let mut refusal = refuse("its issuer is not one that this gateway trusts");
        // One issuer may be named twice, with two audiences.
        for issuer in self.0.iter().filter(|issuer| issuer.may_be(&unchecked.claims.iss)) {
            let Some(published) = issuer.published(unchecked.header.kid.as_deref()).await else {
                let message = "the issuer's keys cannot be fetched, and the gateway's log says why";
                return Err(custom(StatusCode::BAD_REQUEST, "IDPCommunicationError", message));
            };
            if published.issuer == unchecked.claims.iss {
                match check(token, &unchecked.header, &published, &issuer.config.audience) {
                    Ok(subject) => {
                        return Ok(Identity { issuer: issuer.config.name.clone(), subject });
                    }
                    Err(cause) => refusal = cause,
                }
            }
        }
        Err(refusal)
    }
}

fn may_have_signed(key: &Jwk, header: &Header) -> bool {
    let is_its_algorithm = |named: &jsonwebtoken::jwk::KeyAlgorithm| {
        named.to_string().parse::<Algorithm>().is_ok_and(|own| own == header.alg)
    };
    (header.kid.is_none() || key.common.key_id == header.kid)
        && key.common.key_algorithm.as_ref().is_none_or(is_its_algorithm)
        && key
            .common
            .public_key_use
            .as_ref()
            .is_none_or(|purpose| *purpose == PublicKeyUse::Signature)
        && !matches!(key.algorithm, AlgorithmParameters::OctetKey(_))
}

/// Gives the token's subject.
fn check(token: &str, header: &Header, published: &Published, audience: &str) -> Result<String> {
    let mut validation = Validation::new(header.alg);
    validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
    validation.set_issuer(&[&published.issuer]);
    validation.set_audience(&[audience]);
    validation.validate_nbf = true;
    validation.leeway = LEEWAY_SECONDS;

    let keys =
        published.keys.iter().filter(|key| may_have_signed(key, header)).take(KEYS_TRIED_MAX);
    for key in keys.filter_map(|key| DecodingKey::from_jwk(key).ok()) {
        let error = match jsonwebtoken::decode::<Claims>(token, &key, &validation) {
            Ok(checked) => return Ok(checked.claims.sub),
            Err(error) => error,
        };
        return Err(match error.kind() {
            Fault::ExpiredSignature => {
                custom(StatusCode::BAD_REQUEST, "ExpiredTokenException", "the token has expired")
            }
            Fault::ImmatureSignature => refuse("it is not valid yet"),
            Fault::InvalidAudience => refuse(&format!("its audience is not {audience}")),
            Fault::MissingRequiredClaim(name) | Fault::InvalidClaimFormat(name) => {
                refuse(&format!("it has no proper {name}"))
            }
            _ => continue,
        });
    }
    Err(refuse("no key of its issuer has signed it with that algorithm"))
}
