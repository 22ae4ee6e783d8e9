//! What every long-running command has around it: logs, health and metrics, and a clean stop.

use anyhow::{Result, bail};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use futures_util::future::BoxFuture;
use prometheus::Registry;
use tokio::sync::watch;

use super::{address, bind, http, logging};
use crate::process::parent::die_with_parent;
use crate::process::signals::StopSignals;
use crate::process::threads;

#[derive(Args)]
pub struct Daemon {
    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    http_listen: String,
    #[command(flatten)]
    logging: logging::Settings,
    /// Threads for requests [default: half the cores, from 1 to 8]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::from(1..=256))]
    threads: Option<usize>,
}

/// What it is handed to run with.
pub struct Life {
    pub registry: Registry,
    pub ready: watch::Sender<bool>,
    pub stop: BoxFuture<'static, ()>,
}

impl Daemon {
    /// With this many threads, unless it is set to have others.
    pub fn or_threads(self, threads: usize) -> Self {
        Self { threads: self.threads.or(Some(threads)), ..self }
    }

    /// Runs `work` until it fails, or has stopped after SIGTERM or SIGINT.
    pub fn run(self, work: impl AsyncFnOnce(Life) -> Result<()>) -> Result<()> {
        die_with_parent()?;
        if !cfg!(debug_assertions) {
            // A build from a package has no `panic = "abort"`: that is the workspace's setting.
            let report = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                report(panic);
                std::process::abort();
            }));
        }
        self.logging.start()?;
        let threads = self.threads.unwrap_or_else(threads::half_of_cores);
        threads::run(threads, self.live(work)).map_err(|error| self.logging.last_words(error))
    }

    async fn live(&self, work: impl AsyncFnOnce(Life) -> Result<()>) -> Result<()> {
        let mut signals = StopSignals::catch()?;
        let listener = bind(&self.http_listen, "--http-listen").await?;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), http = %listener.local_addr()?, "starting");
        let registry = Registry::new();
        let (ready, is_ready) = watch::channel(false);
        let (stopping, mut is_stopping) = watch::channel(false);
        tokio::spawn(http::serve(
            listener,
            http::router(registry.clone(), is_ready, is_stopping.clone())?,
        ));
        let stop = Box::pin(async move { _ = is_stopping.changed().await });
        let insisted = async {
            signals.next().await;
            tracing::info!("stopping");
            stopping.send_replace(true);
            signals.repeated().await;
        };
        tokio::select! {
            outcome = work(Life { registry, ready, stop }) => outcome?,
            () = insisted => bail!("a second signal cut the stop short"),
        }
        tracing::info!("stopped");
        Ok(())
    }
}
