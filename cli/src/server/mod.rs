//! What every server has around it: settings, logs, health and metrics, and a clean stop.

mod http;
mod layered;
mod logging;
mod security;

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use berth_protocol::transport::{Security, check_address};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use futures_util::future::BoxFuture;
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;

pub use layered::{Layered, switch};
pub use security::secret;

use crate::signals::StopSignals;
use crate::{dev, runtime};

/// The settings of any server.
#[derive(Args)]
pub struct Serving {
    /// Where to accept clients and other servers
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    listen: String,
    /// Where others reach this server [default: --listen, with the host's name for 0.0.0.0]
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    advertise: Option<String>,
    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    http_listen: String,
    #[command(flatten)]
    security: security::Settings,
    #[command(flatten)]
    logging: logging::Settings,
    /// Threads for requests [default: half the cores, from 1 to 8]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::from(1..=256))]
    threads: Option<usize>,
}

/// What a server is handed to run with.
pub struct Launch {
    /// The `host:port` to advertise.
    pub address: String,
    pub security: Security,
    pub listener: TcpListener,
    pub registry: Registry,
    pub ready: watch::Sender<bool>,
    pub stop: BoxFuture<'static, ()>,
}

impl Serving {
    /// Runs `server` until it fails, or has stopped after SIGTERM or SIGINT.
    pub fn run(self, server: impl AsyncFnOnce(Launch) -> berth_protocol::Result<()>) -> Result<()> {
        dev::die_with_parent()?;
        self.logging.start()?;
        let threads = self.threads.unwrap_or_else(runtime::default_threads);
        runtime::run(threads, self.serve(server)).map_err(|error| self.logging.last_words(error))
    }

    async fn serve(
        &self,
        server: impl AsyncFnOnce(Launch) -> berth_protocol::Result<()>,
    ) -> Result<()> {
        let mut signals = StopSignals::catch()?;
        let security = self.security.load()?;
        let listener = bind(&self.listen, "--listen").await?;
        let http_listener = bind(&self.http_listen, "--http-listen").await?;
        let (listen, http) = (listener.local_addr()?, http_listener.local_addr()?);
        let address = self.advertise.clone().unwrap_or_else(|| reachable(listen));
        let (version, tls) = (env!("CARGO_PKG_VERSION"), security.tls.is_some());
        tracing::info!(version, %listen, advertise = address, %http, tls, "starting");

        let registry = Registry::new();
        let (ready, is_ready) = watch::channel(false);
        let (stopping, mut is_stopping) = watch::channel(false);
        let router = http::router(registry.clone(), is_ready, is_stopping.clone())?;
        tokio::spawn(http::serve(http_listener, router));
        let stop = Box::pin(async move { _ = is_stopping.changed().await });
        let insisted = async {
            signals.next().await;
            tracing::info!("stopping");
            stopping.send_replace(true);
            signals.repeated().await;
        };
        let launch = Launch { address, security, listener, registry, ready, stop };
        tokio::select! {
            outcome = server(launch) => outcome?,
            () = insisted => bail!("a second signal cut the stop short"),
        }
        tracing::info!("stopped");
        Ok(())
    }
}

async fn bind(address: &str, flag: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.with_context(|| format!("cannot listen on {address} (choose another with {flag})"))
}

fn reachable(listen: SocketAddr) -> String {
    match listen.ip().is_unspecified() {
        true => format!("{}:{}", host_name(), listen.port()),
        false => listen.to_string(),
    }
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Parses `host:port`.
pub fn address(text: &str) -> Result<String> {
    check_address(text.trim())?;
    Ok(text.trim().to_owned())
}
