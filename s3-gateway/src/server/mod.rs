//! A gateway's life: it reaches the cluster, serves connections, and stops without cutting a
//! request.

mod connections;
mod eviction;

use std::sync::Arc;
use std::time::Duration;

use berth_client::diagnosis::{self, QuorumWatch};
use berth_client::{AccessKey, Result};
use berth_transport::{OwnVitals, ServerTls};
use ipnet::IpNet;
use prometheus::Registry;
use rustix::process::{Resource, getrlimit};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::IssuerConfig;
use crate::admission::budget::Budget;
use crate::audit::REPORT_INTERVAL;
use crate::gateway::Gateway;

/// How long the requests under way may take once the gateway is told to stop.
const STOP_PATIENCE: Duration = Duration::from_secs(20);
const LAST_REPORT_PATIENCE: Duration = Duration::from_secs(1);
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(2);
const CONNECT_INTERVAL: Duration = Duration::from_millis(200);
const REBALANCE_INTERVAL: Duration = Duration::from_millis(100);

/// The settings of a gateway.
pub struct Config {
    /// Its host's name, for `berth upgrade status`.
    pub name: String,
    /// The `host:port` that it serves, also for `berth upgrade status`.
    pub address: String,
    /// Where the cluster is.
    pub cluster: berth_client::Config,
    /// The admin's key, with which it learns the secret of each key that signs a request.
    pub admin: AccessKey,
    /// The names under which `BUCKET.NAME` addresses a bucket.
    pub domains: Vec<String>,
    /// With this it serves HTTPS.
    pub tls: Option<ServerTls>,
    /// All the memory that it may take, beside the read cache in `cluster`. It should be at least
    /// [`MEMORY_MIN_BYTES`](crate::MEMORY_MIN_BYTES).
    pub memory_bytes: u64,
    /// The proxies whose `X-Forwarded-For` and `X-Forwarded-Proto` are believed.
    pub trusted_proxies: Vec<IpNet>,
    /// The issuers whose tokens can be exchanged for temporary keys.
    pub issuers: Vec<IssuerConfig>,
}

/// Serves until `stop`. It is `ready` once it has reached the cluster, and while that has a quorum.
/// Otherwise `obstacle` says why not.
pub async fn run(
    config: Config,
    listener: TcpListener,
    registry: Registry,
    ready: watch::Sender<bool>,
    obstacle: watch::Sender<Option<&'static str>>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let is_https = config.tls.is_some();
    let budget = Budget::new(config.memory_bytes, is_https, getrlimit(Resource::Nofile).current);
    tracing::info!(
        connections = budget.connections_max,
        keys = budget.keys_max,
        request_mib = budget.request_bytes >> 20,
        "divided the memory"
    );
    let members =
        diagnosis::watch_quorum(&config.cluster.clone().access_key(config.admin.clone()))?;
    let vitals = OwnVitals::new(config.tls.clone(), diagnosis::authority(&config.cluster)?);
    let gateway = Arc::new(Gateway::new(&config, budget, &registry)?);
    let stopping = watch::Sender::new(());
    let show_readiness = || {
        let cause = gateway.obstacle();
        obstacle.send_replace(cause);
        ready.send_replace(cause.is_none());
        gateway.metrics.set_ready(cause.is_none());
    };
    tokio::select! {
        () = connections::accept(listener, &gateway, config.tls, &stopping) => {}
        () = async {
            reach_cluster(&gateway).await;
            show_readiness();
            rebalance(&gateway).await;
        } => {}
        () = follow_quorum(&gateway, members, show_readiness) => {}
        () = announce(&gateway, &config.name, &config.address, &vitals) => {}
        () = report_refusals(&gateway) => {}
        () = stop => {}
    }
    stopping.send_replace(());
    _ = timeout(STOP_PATIENCE, stopping.closed()).await;
    _ = timeout(LAST_REPORT_PATIENCE, gateway.shared.refusals.report(&gateway.keys)).await;
    gateway.keys.close().await;
    Ok(())
}

/// Connects as the admin, for as long as that takes.
async fn reach_cluster(gateway: &Gateway) {
    let mut last_cause = None;
    while let Err(refusal) = gateway.keys.admin().await {
        let cause = refusal.cause().map(str::to_owned);
        if last_cause != cause {
            tracing::warn!(cause, "waiting for the cluster");
        }
        last_cause = cause;
        sleep(CONNECT_INTERVAL).await;
    }
}

/// Keeps the gateway's readiness in line with what the members say.
async fn follow_quorum(gateway: &Gateway, mut members: QuorumWatch, show_readiness: impl Fn()) {
    loop {
        show_readiness();
        gateway.readiness.look(&mut members).await;
    }
}

async fn report_refusals(gateway: &Gateway) {
    loop {
        sleep(REPORT_INTERVAL).await;
        gateway.shared.refusals.report(&gateway.keys).await;
    }
}

/// Moves memory between tenants, and keeps the gauges up to date.
async fn rebalance(gateway: &Gateway) {
    let Gateway { shared, metrics, keys, .. } = gateway;
    loop {
        metrics.count_closed("memory", shared.memory.rebalance());
        metrics.set_memory(shared.memory.used_bytes(), shared.memory.waiting());
        metrics.set_keys(keys.cached());
        sleep(REBALANCE_INTERVAL).await;
    }
}

/// Keeps the leader aware of this gateway. A leader of format version 1 refuses the announcement,
/// which does no harm, as only `berth upgrade status` and `berth doctor` read it.
async fn announce(gateway: &Gateway, name: &str, address: &str, vitals: &OwnVitals) {
    loop {
        if let Ok(admin) = gateway.keys.admin().await
            && let Err(error) =
                berth_client::gateway::announce(admin, name, address, vitals.now()).await
        {
            tracing::debug!(%error, "the leader has not taken note of this gateway");
        }
        sleep(ANNOUNCE_INTERVAL).await;
    }
}
