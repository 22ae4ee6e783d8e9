//! Where a cluster is, and how to be let in.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use berth_auth::secret::Secret;
use berth_rpc::leader::{KnownMembers, Leader};
use berth_transport::{Authority, ClientTls, Credentials, Pool};
use berth_types::access::TemporaryKey;
use berth_types::key::{AccessKey, is_temporary_id};
use berth_types::{ErrorKind, Result};

use super::cache::Cache;

/// The settings of a [`Client`](crate::Client).
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) endpoints: Vec<String>,
    pub(crate) key: AccessKey,
    token: Option<Token>,
    pub(crate) timeout: Duration,
    pub(crate) cache: Option<Arc<Cache>>,
    /// What one client learns serves the next that is made from these settings.
    pub(crate) known_members: KnownMembers,
    trust: Trust,
}

/// A temporary key's token. It does not print.
#[derive(Clone)]
struct Token(String);

impl std::fmt::Debug for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Token(..)")
    }
}

#[derive(Clone, Debug)]
enum Trust {
    Unset,
    Authority(Authority),
    PlainTcp,
}

impl Config {
    /// Settings for the cluster with metadata servers at `endpoints`: one `host:port`, or several
    /// between commas. Name its CA next, or turn TLS off.
    pub fn new(endpoints: &str, key: AccessKey) -> Self {
        let endpoints = endpoints.split(',').map(str::trim).filter(|address| !address.is_empty());
        let endpoints = endpoints.map(str::to_owned).collect();
        Self {
            endpoints,
            key,
            token: None,
            timeout: Duration::from_secs(30),
            cache: None,
            known_members: KnownMembers::default(),
            trust: Trust::Unset,
        }
    }

    /// Settings from `BERTH_ENDPOINT`, `BERTH_ACCESS_KEY_ID`, `BERTH_SECRET_ACCESS_KEY`, and either
    /// `BERTH_CA` (a file's path, or PEM text) or `BERTH_NO_TLS=true`. A temporary key has `BERTH_SESSION_TOKEN` too.
    pub fn from_env() -> Result<Self> {
        Self::from_variables(|name| std::env::var(name).ok())
    }

    /// As [`from_env`](Self::from_env), with the variables that `lookup` gives.
    pub fn from_variables(lookup: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let optional = |name| {
            lookup(name).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
        };
        let required = |name| {
            optional(name).ok_or_else(|| {
                ErrorKind::Invalid
                    .because(format!("{name} is not set: for `berth dev`, run `source .berth/env`"))
            })
        };
        let endpoints = required("BERTH_ENDPOINT")?;
        let key =
            AccessKey::new(required("BERTH_ACCESS_KEY_ID")?, required("BERTH_SECRET_ACCESS_KEY")?);
        let config = Self {
            token: optional("BERTH_SESSION_TOKEN").map(Token),
            ..Self::new(&endpoints, key)
        };
        match optional("BERTH_NO_TLS").map(|value| value.to_ascii_lowercase()).as_deref() {
            Some("true" | "1" | "yes") => Ok(config.without_tls()),
            None | Some("false" | "0" | "no") => Ok(match required("BERTH_CA")? {
                pem if pem.contains("-----BEGIN") => config.ca_pem(pem),
                path => config.ca_file(path),
            }),
            Some(other) => Err(ErrorKind::Invalid
                .because(format!("BERTH_NO_TLS is {other:?}, and must be true or false"))),
        }
    }

    /// Trusts the certificates in this PEM file, which is read again for each new connection.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { trust: Trust::Authority(Authority::File(path.into())), ..self }
    }

    /// Trusts the certificates in this PEM text.
    pub fn ca_pem(self, pem: impl Into<String>) -> Self {
        Self { trust: Trust::Authority(Authority::Pem(pem.into())), ..self }
    }

    /// Uses plain TCP, for a cluster that runs with `--no-tls`.
    pub fn without_tls(self) -> Self {
        Self { trust: Trust::PlainTcp, ..self }
    }

    /// Uses another access key.
    pub fn access_key(self, key: AccessKey) -> Self {
        Self { key, token: None, ..self }
    }

    /// Uses a temporary key.
    pub fn temporary_key(self, key: TemporaryKey) -> Self {
        Self { key: key.key, token: Some(Token(key.token)), ..self }
    }

    /// How long each step of a call is retried while the cluster cannot serve it. Default 30 s.
    /// A transfer that makes progress, or waits its turn at a working disk, never times out.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub(crate) fn secret(&self) -> Result<Secret> {
        Secret::parse("the secret access key", self.key.secret())
            .map_err(|error| ErrorKind::Unauthenticated.because(error.to_string()))
    }

    /// A way to the metadata servers, with no connection yet.
    pub(crate) fn leader(&self, tls: Option<ClientTls>, secret: Secret) -> Result<Leader> {
        let pool = Pool::new(tls, Credentials::Key(self.key.id().to_owned(), secret.clone()));
        let leader = Leader::new(pool, self.endpoints.clone(), self.known_members.clone())?;
        Ok(match self.token.clone().filter(|_| is_temporary_id(self.key.id())) {
            Some(Token(token)) => leader.with_token(self.key.id(), secret, token),
            None => leader,
        })
    }

    pub(crate) fn tls(&self) -> Result<Option<ClientTls>> {
        match &self.trust {
            Trust::Authority(authority) => ClientTls::new(authority.clone()).map(Some),
            Trust::PlainTcp => Ok(None),
            Trust::Unset => Err(ErrorKind::Invalid
                .because("the client needs the cluster's CA, or to be told not to use TLS")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(extra: &[(&str, &str)]) -> Result<Config> {
        let base = [
            ("BERTH_ENDPOINT", " a:1, b:2,\r"),
            ("BERTH_ACCESS_KEY_ID", "id"),
            ("BERTH_SECRET_ACCESS_KEY", "hidden"),
        ];
        Config::from_variables(|name| {
            base.iter().chain(extra).find(|pair| pair.0 == name).map(|pair| pair.1.to_owned())
        })
    }

    #[test]
    fn tls_is_never_turned_off_by_a_missing_ca() {
        assert!(config(&[]).unwrap_err().to_string().contains("BERTH_CA"));
        assert!(config(&[("BERTH_NO_TLS", "maybe")]).is_err());
        assert!(config(&[("BERTH_NO_TLS", "True")]).unwrap().tls().unwrap().is_none());
    }

    #[test]
    fn endpoints_are_split_and_the_secret_does_not_print() {
        let config = config(&[("BERTH_CA", "ca.pem")]).unwrap();
        assert_eq!(config.endpoints, ["a:1", "b:2"]);
        assert!(!format!("{config:?}").contains("hidden"));
    }
}
