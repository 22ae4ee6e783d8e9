//! The Secrets that the servers start from: made once, kept, renewed, and read for the operator's
//! use.
//!
//! They have no owner, so they outlive the release as the data does.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use berth_auth::secret::random;
use berth_transport::expiry;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Api, ObjectMeta, PostParams};
use tokio::net::TcpStream;

use crate::Config;
use crate::certificate::{self, DAY, Pair};
use crate::problem::{Reason, Result};

const CA_DAYS: u32 = 3650;
const CERTIFICATE_DAYS: u32 = 365;
const RENEW_DAYS_BEFORE: u32 = 120;
const CERTIFICATE: &str = "tls.crt";
const KEY: &str = "tls.key";
const CA: &str = "ca.crt";
const ADMIN_SECRET: &str = "admin-secret";

/// The secret and the CA with which the operator connects to Berth.
#[derive(Clone, PartialEq)]
pub struct Access {
    pub admin_secret: String,
    /// `None` without TLS.
    pub ca: Option<String>,
}

type Data = BTreeMap<String, ByteString>;

fn data<const N: usize>(pairs: [(&str, &str); N]) -> Data {
    pairs.map(|(key, text)| (key.to_owned(), ByteString(text.into()))).into()
}

fn text(data: &Data, secret: &str, key: &str) -> Result<String> {
    let bytes = data.get(key).ok_or_else(|| {
        Reason::SourceMissing.because(format!("Secret {secret} has no key {key}"))
    })?;
    Ok(String::from_utf8_lossy(&bytes.0).into_owned())
}

fn failed(error: rcgen::Error) -> crate::Problem {
    Reason::Failed.because(format!("cannot make a certificate: {error}"))
}

/// Makes, restores and renews the servers' Secrets.
pub struct ServerSecrets<'a> {
    config: &'a Config,
    secrets: Api<Secret>,
    /// What each Secret last held, to put back if it is deleted.
    seen: BTreeMap<String, Data>,
}

impl<'a> ServerSecrets<'a> {
    pub fn new(config: &'a Config, kube: kube::Client) -> Self {
        Self { config, secrets: Api::default_namespaced(kube), seen: BTreeMap::new() }
    }

    pub async fn refresh(&mut self) -> Result<Access> {
        let Config { keys_secret, create_keys, tls_secret, ca_secret, .. } = self.config;
        let keys = if *create_keys {
            let cluster = hex::encode(random::<32>());
            let admin = hex::encode(random::<32>());
            self.keep(keys_secret, || {
                Ok(data([("cluster-secret", &cluster), (ADMIN_SECRET, &admin)]))
            })
            .await?
        } else {
            self.read(keys_secret).await?
        };
        let ca = match (tls_secret, ca_secret) {
            (None, _) => None,
            (Some(tls), None) => Some(text(&self.read(tls).await?, tls, CA)?),
            (Some(tls), Some(authority)) => Some(self.renew(tls, authority).await?),
        };
        Ok(Access { admin_secret: text(&keys, keys_secret, ADMIN_SECRET)?, ca })
    }

    async fn read(&self, name: &str) -> Result<Data> {
        let missing = || Reason::SourceMissing.because(format!("there is no Secret {name} yet"));
        Ok(self.secrets.get_opt(name).await?.ok_or_else(missing)?.data.unwrap_or_default())
    }

    /// Reads a Secret that running servers depend on, and puts it back if it was deleted. It is
    /// made by `new` only while no server runs, because a new one would split the cluster in two.
    async fn keep(&mut self, name: &str, new: impl FnOnce() -> Result<Data>) -> Result<Data> {
        let data = match (self.secrets.get_opt(name).await?, self.seen.get(name)) {
            (Some(secret), _) => secret.data.unwrap_or_default(),
            (None, Some(seen)) => self.save(name, None, seen.clone()).await?,
            (None, None) if self.servers_run().await => {
                return Err(Reason::SourceMissing.because(format!(
                    "Secret {name} is gone while the servers run: restore it from a backup or from \
                     a server's /etc/berth, or delete every server's pod to start with a new one"
                )));
            }
            (None, None) => self.save(name, None, new()?).await?,
        };
        self.seen.insert(name.to_owned(), data.clone());
        Ok(data)
    }

    async fn servers_run(&self) -> bool {
        let first = self.config.endpoint.split(',').next().unwrap_or_default();
        matches!(
            tokio::time::timeout(Duration::from_secs(1), TcpStream::connect(first)).await,
            Ok(Ok(_))
        )
    }

    /// Issues a certificate if there is none, or it ends soon, or the CA has changed. Gives the CA.
    async fn renew(&mut self, name: &str, authority: &str) -> Result<String> {
        let new = || {
            certificate::authority(CA_DAYS)
                .map(|ca| data([(CERTIFICATE, &ca.certificate), (KEY, &ca.key)]))
                .map_err(failed)
        };
        let ca = self.keep(authority, new).await?;
        let ca = Pair {
            certificate: text(&ca, authority, CERTIFICATE)?,
            key: text(&ca, authority, KEY)?,
        };
        let old = self.secrets.get_opt(name).await?;
        let current = old.as_ref().and_then(|old| old.data.clone()).unwrap_or_default();
        let due = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + DAY * RENEW_DAYS_BEFORE;
        let lasts =
            current.get(CERTIFICATE).and_then(|pem| expiry(&pem.0)) > Some(due.as_secs() as i64);
        if !lasts || text(&current, name, CA).ok().as_ref() != Some(&ca.certificate) {
            let issued = certificate::issue(&ca, CERTIFICATE_DAYS).map_err(failed)?;
            self.save(
                name,
                old,
                data([
                    (CERTIFICATE, &issued.certificate),
                    (KEY, &issued.key),
                    (CA, &ca.certificate),
                ]),
            )
            .await?;
        }
        Ok(ca.certificate)
    }

    async fn save(&self, name: &str, old: Option<Secret>, data: Data) -> Result<Data> {
        let params = PostParams::default();
        let content = Some(data.clone());
        match old {
            Some(old) => {
                self.secrets.replace(name, &params, &Secret { data: content, ..old }).await?
            }
            None => {
                let labels = [("app.kubernetes.io/part-of".into(), "berth".into())].into();
                let metadata = ObjectMeta {
                    name: Some(name.into()),
                    labels: Some(labels),
                    ..Default::default()
                };
                self.secrets
                    .create(&params, &Secret { metadata, data: content, ..Default::default() })
                    .await?
            }
        };
        tracing::info!(secret = name, "wrote a Secret");
        Ok(data)
    }
}
