//! What every reconcile shares: the ways to Kubernetes and to Berth.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use berth_client::{AccessKey, Client};
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::Api;
use kube::api::ListParams;
use kube::runtime::events::{Recorder, Reporter};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::Config;
use crate::access::Access;
use crate::metrics::Metrics;
use crate::problem::Result;
use crate::provision::Namespace;
use crate::resource::{FunctionObject, KeyRef, Locker, LockerSnapshot};

/// The Berth client's timeout. It is longer than an election, and short enough for an outage to
/// show in the conditions.
const PATIENCE: Duration = Duration::from_secs(10);
/// Marks the trusted keys that came from the operator's settings, and so go with them.
const SIGNER_PREFIX: &str = "chart.";

type Uid = Option<String>;

pub struct Context {
    pub config: Config,
    pub kube: kube::Client,
    pub metrics: Metrics,
    pub recorder: Recorder,
    pub access: watch::Receiver<Result<Access>>,
    berth: Mutex<Option<(Access, Client)>>,
    failures: Mutex<HashMap<Uid, u32>>,
    usage_shown: Mutex<HashMap<Uid, Instant>>,
}

impl Context {
    pub fn new(
        config: Config,
        kube: kube::Client,
        metrics: Metrics,
        access: watch::Receiver<Result<Access>>,
    ) -> Self {
        let reporter = Reporter {
            controller: "berth.dev/operator".into(),
            instance: Some(config.identity.clone()),
        };
        let recorder = Recorder::new(kube.clone(), reporter);
        Self {
            config,
            kube,
            metrics,
            recorder,
            access,
            berth: Mutex::default(),
            failures: Mutex::default(),
            usage_shown: Mutex::default(),
        }
    }

    /// The admin's client, made anew when its secret or the CA has changed.
    pub async fn berth(&self) -> Result<Client> {
        let access = self.access.borrow().clone()?;
        if let Some((_, client)) = self.berth.lock().as_ref().filter(|(known, _)| *known == access)
        {
            return Ok(client.clone());
        }
        let config = berth_client::Config::new(
            &self.config.endpoint,
            AccessKey::new("admin", &access.admin_secret),
        );
        let config = match &access.ca {
            Some(pem) => config.ca_pem(pem),
            None => config.without_tls(),
        };
        let client = Client::connect(config.timeout(PATIENCE)).await?;
        *self.berth.lock() = Some((access, client.clone()));
        Ok(client)
    }

    /// The variables that tell a program where the cluster is.
    pub fn shared_variables(&self) -> Result<BTreeMap<String, String>> {
        let trust = match self.access.borrow().clone()?.ca {
            Some(pem) => ("BERTH_CA".into(), pem),
            None => ("BERTH_NO_TLS".into(), "true".into()),
        };
        let s3 = self.config.s3_url.clone().map(|url| ("AWS_ENDPOINT_URL".into(), url));
        Ok([("BERTH_ENDPOINT".into(), self.config.endpoint.clone()), trust]
            .into_iter()
            .chain(s3)
            .collect())
    }

    pub fn namespace(&self, name: String) -> Live {
        Live(self.kube.clone(), name)
    }

    /// How many times in a row a resource has failed now.
    pub fn count_failure(&self, uid: Uid) -> u32 {
        *self.failures.lock().entry(uid).and_modify(|failures| *failures += 1).or_insert(1)
    }

    pub fn forget_failures(&self, uid: Uid) {
        self.failures.lock().remove(&uid);
    }

    pub fn forget(&self, uid: Uid) {
        self.usage_shown.lock().remove(&uid);
    }

    /// Whether a locker's usage should be written to its status. Each change of status brings a
    /// reconcile, so that happens at most twice in a resync.
    pub fn usage_is_due(&self, uid: Uid) -> bool {
        let mut shown = self.usage_shown.lock();
        let due = shown.get(&uid).is_none_or(|at| at.elapsed() > self.config.resync / 2);
        shown.extend(due.then(|| (uid, Instant::now())));
        due
    }

    /// Keeps the cluster trusting the keys of the settings.
    pub async fn keep_signers(&self) {
        loop {
            let outcome = self.trust_signers().await;
            let pause = if outcome.is_ok() { self.config.resync } else { Duration::from_secs(2) };
            if let Err(problem) = outcome {
                tracing::info!(%problem, "cannot check the trusted keys yet");
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn trust_signers(&self) -> Result<()> {
        let functions = self.berth().await?.functions();
        let mut wanted = self.config.signers.clone();
        for signer in functions.signers().await? {
            match signer.name.strip_prefix(SIGNER_PREFIX) {
                Some(name) if wanted.get(name) == Some(&signer.public_key) => {
                    _ = wanted.remove(name)
                }
                Some(_) => functions.distrust(&signer.name).await?,
                None => {}
            }
        }
        for (name, key) in wanted {
            functions.trust(&format!("{SIGNER_PREFIX}{name}"), key).await?;
        }
        Ok(())
    }
}

/// A namespace as the API server has it now.
pub struct Live(kube::Client, String);

impl Live {
    pub fn api<K>(&self) -> Api<K>
    where
        K: kube::Resource<DynamicType = (), Scope = k8s_openapi::NamespaceResourceScope>,
    {
        Api::namespaced(self.0.clone(), &self.1)
    }

    /// Its LockerSnapshots. There are none while that resource is not served.
    pub async fn snapshots(&self) -> Result<Vec<LockerSnapshot>> {
        match self.api().list(&ListParams::default()).await {
            Err(error) if super::is_not_served(&error) => Ok(Vec::new()),
            listed => Ok(listed?.items),
        }
    }

    /// Gets a resource by name. The name goes into the request's path, so any but a plain one is
    /// taken as absent: a tenant's `../` must not lead anywhere.
    async fn get<K>(&self, name: &str) -> Result<Option<K>>
    where
        K: kube::Resource<DynamicType = (), Scope = k8s_openapi::NamespaceResourceScope>
            + Clone
            + serde::de::DeserializeOwned
            + std::fmt::Debug,
    {
        let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        if name.starts_with(plain) && name.chars().all(|c| plain(c) || c == '-' || c == '.') {
            Ok(self.api().get_opt(name).await?)
        } else {
            Ok(None)
        }
    }
}

impl Namespace for Live {
    async fn secret(&self, at: &KeyRef) -> Result<Option<Vec<u8>>> {
        Ok(self.get::<Secret>(&at.name).await?.and_then(|secret| at.in_secret(&secret)))
    }

    async fn config_map(&self, at: &KeyRef) -> Result<Option<Vec<u8>>> {
        Ok(self.get::<ConfigMap>(&at.name).await?.and_then(|map| at.in_config_map(&map)))
    }

    async fn locker(&self, name: &str) -> Result<Option<Locker>> {
        self.get(name).await
    }

    async fn function(&self, name: &str) -> Result<Option<FunctionObject>> {
        self.get(name).await
    }

    async fn snapshot(&self, name: &str) -> Result<Option<LockerSnapshot>> {
        self.get(name).await
    }
}
