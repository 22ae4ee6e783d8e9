//! A gateway's life: it reaches the cluster, serves connections, and stops without cutting a
//! request.

mod connections;

use std::sync::Arc;
use std::time::Duration;

use berth_client::{AccessKey, ErrorKind, Result};
use berth_transport::ServerTls;
use futures_util::FutureExt;
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::gateway::Gateway;

/// How long the requests under way may take once the gateway is told to stop.
const STOP_PATIENCE: Duration = Duration::from_secs(20);
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(2);
const CONNECT_INTERVAL: Duration = Duration::from_millis(200);
const FORGET_INTERVAL: Duration = Duration::from_secs(60);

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
}

/// Serves until `stop`. It is ready once it has reached the cluster.
pub async fn run(
    config: Config,
    listener: TcpListener,
    registry: Registry,
    ready: watch::Sender<bool>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let gateway =
        Gateway::new(config.cluster, config.admin, config.domains, config.tls.is_some(), &registry);
    let gateway = Arc::new(gateway.map_err(|error| ErrorKind::Other.because(error.to_string()))?);
    let stopping = watch::Sender::new(());
    tokio::select! {
        () = connections::accept(listener, &gateway, config.tls, &stopping) => {}
        () = reach_cluster(&gateway, &ready).then(|()| forget_idle_tenants(&gateway)) => {}
        () = announce(&gateway, &config.name, &config.address) => {}
        () = stop => {}
    }
    stopping.send_replace(());
    _ = timeout(STOP_PATIENCE, stopping.closed()).await;
    gateway.tenants.close().await;
    Ok(())
}

/// Connects as the admin, for as long as that takes, and then reports the gateway ready.
async fn reach_cluster(gateway: &Gateway, ready: &watch::Sender<bool>) {
    let mut last_cause = None;
    while let Err(refusal) = gateway.tenants.admin.client().await {
        let cause = refusal.cause().map(str::to_owned);
        if last_cause != cause {
            tracing::warn!(cause, "waiting for the cluster");
        }
        last_cause = cause;
        sleep(CONNECT_INTERVAL).await;
    }
    ready.send_replace(true);
}

async fn forget_idle_tenants(gateway: &Gateway) {
    loop {
        sleep(FORGET_INTERVAL).await;
        gateway.tenants.forget_idle();
    }
}

/// Keeps the leader aware of this gateway. A leader of format version 1 refuses the announcement,
/// which does no harm, as only `berth upgrade status` reads it.
async fn announce(gateway: &Gateway, name: &str, address: &str) {
    loop {
        if let Ok(client) = gateway.tenants.admin.client().await
            && let Err(error) = berth_client::s3::announce_gateway(client, name, address).await
        {
            tracing::debug!(%error, "the leader has not taken note of this gateway");
        }
        sleep(ANNOUNCE_INTERVAL).await;
    }
}
