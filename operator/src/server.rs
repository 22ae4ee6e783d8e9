//! Starts the operator: it waits for the Lease, and works for as long as it holds that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use k8s_openapi::api::coordination::v1::Lease;
use kube_lease_manager::LeaseManagerBuilder;
use prometheus::Registry;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::access::{Access, ServerSecrets};
use crate::controller::{self, Context};
use crate::metrics::Metrics;
use crate::problem::{Reason, Result};
use crate::rollout::{self, Rollout};

const LEASE_SECONDS: u64 = 15;
/// The holder renews this long before the Lease would end.
const LEASE_GRACE_SECONDS: u64 = 10;
const LEASE_CHECK: Duration = Duration::from_secs(3);
/// A little more than a watch lasts. Without a timeout, a connection that died silently would hang
/// for ever.
const READ_TIMEOUT: Duration = Duration::from_secs(310);
const SECRETS_INTERVAL: Duration = Duration::from_secs(5);

/// The operator's settings. Its Secrets and its Lease are in its own namespace.
#[derive(Clone)]
pub struct Config {
    /// The metadata servers, as pods reach them.
    pub endpoint: String,
    /// The S3 gateway, as pods reach it.
    pub s3_url: Option<String>,
    /// Set if no gateway takes pods' tokens, so that a Locker's service accounts would get nothing.
    pub refuse_service_accounts: bool,
    /// The Secret with `cluster-secret` and `admin-secret`.
    pub keys_secret: String,
    /// Makes that Secret if it is missing.
    pub create_keys: bool,
    /// The Secret with `tls.crt`, `tls.key` and `ca.crt`, or `None` for plain TCP.
    pub tls_secret: Option<String>,
    /// The Secret with the CA from which the operator issues that, or `None` if others do.
    pub ca_secret: Option<String>,
    /// The keys whose code is trusted, by name.
    pub signers: BTreeMap<String, [u8; 32]>,
    /// The namespaces that it serves, or none for all.
    pub namespaces: Vec<String>,
    /// The Lease that its replicas contend for.
    pub lease: String,
    /// This replica's name.
    pub identity: String,
    /// How often each resource is compared with the cluster, whatever the watches say.
    pub resync: Duration,
    /// Its part in upgrades, if it has one.
    pub rollout: Option<Rollout>,
}

/// Runs until `stop`. `ready` is true once it has reached the Kubernetes API.
pub async fn run(
    config: Config,
    registry: Registry,
    ready: watch::Sender<bool>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let mut settings = kube::Config::infer().await.map_err(kube::Error::InferConfig)?;
    settings.read_timeout = Some(READ_TIMEOUT);
    settings.reset_reader_on_write = true;
    let kube = kube::Client::try_from(settings)?;
    let metrics = Metrics::new(&registry).map_err(|error| Reason::Failed.because(error))?;
    let lease = LeaseManagerBuilder::new(kube.clone(), &config.lease)
        .with_namespace(kube.default_namespace())
        .with_identity(&config.identity)
        .with_duration(LEASE_SECONDS)
        .with_grace(LEASE_GRACE_SECONDS);
    let lease = lease.build().await.map_err(|error| {
        Reason::KubernetesError.because(format!("cannot use Lease {}: {error}", config.lease))
    })?;
    let (mut leads, holder) = lease.watch().await;
    ready.send_replace(true);
    let contend = async {
        while leads.wait_for(|leads| *leads).await.is_ok() {
            tracing::info!("leading");
            metrics.leader.set(1);
            tokio::select! {
                () = lead(&config, &kube, &metrics) => {}
                _ = leads.wait_for(|leads| !*leads) => tracing::warn!("lost the Lease"),
            }
            metrics.leader.set(0);
            metrics.ready.reset();
        }
    };
    tokio::select! {
        () = contend => return Err(Reason::KubernetesError.because("the Lease can no longer be watched")),
        why = lease_is_lost(&kube, &config.lease, &metrics) => return Err(Reason::KubernetesError.because(why)),
        () = stop => {}
    }
    // This releases the Lease, so that the next replica need not wait for its end.
    drop(leads);
    _ = timeout(Duration::from_secs(3), holder).await;
    Ok(())
}

/// Returns the reason when the Lease has been deleted, or cannot be read by its holder. The Lease's
/// manager neither makes a deleted one again, nor gives up one that it cannot renew, so the
/// operator must restart.
async fn lease_is_lost(kube: &kube::Client, name: &str, metrics: &Metrics) -> String {
    let leases = kube::Api::<Lease>::default_namespaced(kube.clone());
    let mut seen = Instant::now();
    loop {
        sleep(LEASE_CHECK).await;
        match timeout(LEASE_CHECK, leases.get_opt(name)).await {
            Ok(Ok(Some(_))) => seen = Instant::now(),
            Ok(Ok(None)) => return format!("Lease {name} has been deleted"),
            _ if metrics.leader.get() == 1 && seen.elapsed().as_secs() >= LEASE_SECONDS => {
                return format!("Lease {name} could not be read for {LEASE_SECONDS} s");
            }
            _ => {}
        }
    }
}

async fn lead(config: &Config, kube: &kube::Client, metrics: &Metrics) {
    let (access, accessed) =
        watch::channel(Err(Reason::ClusterUnreachable.because("the operator has just started")));
    let mut secrets = ServerSecrets::new(config, kube.clone());
    refresh(&mut secrets, &access).await;
    let context = Arc::new(Context::new(config.clone(), kube.clone(), metrics.clone(), accessed));
    let mut scopes: Vec<_> = config.namespaces.iter().map(|name| Some(name.as_str())).collect();
    scopes.extend(scopes.is_empty().then_some(None));
    let keep = async {
        loop {
            sleep(SECRETS_INTERVAL).await;
            refresh(&mut secrets, &access).await;
        }
    };
    tokio::join!(
        keep,
        context.keep_signers(),
        rollout::run(&context),
        join_all(scopes.into_iter().map(|scope| controller::run(&context, scope)))
    );
}

/// Reads the Secrets again. The access that worked last stays in use while they cannot be read.
async fn refresh(secrets: &mut ServerSecrets<'_>, access: &watch::Sender<Result<Access>>) {
    let fresh = secrets.refresh().await.map_err(|problem| {
        tracing::warn!(%problem, "cannot read or make the servers' Secrets");
        Reason::ClusterUnreachable.because(format!("the operator has no way in: {problem}"))
    });
    access.send_if_modified(|known| {
        let changed = fresh.is_ok() && known.as_ref().ok() != fresh.as_ref().ok();
        if changed || known.is_err() {
            *known = fresh;
        }
        changed
    });
}
