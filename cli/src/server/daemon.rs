//! What every long-running command has around it: logs, health and metrics, and a clean stop.

use anyhow::{Result, bail};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use futures_util::future::BoxFuture;
use prometheus::Registry;
use tokio::sync::watch;

use super::{address, bind, deadline, http, logging};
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

/// What ties a server to the process around it.
pub struct Lifecycle {
    /// The metrics that `/metrics` shows.
    pub registry: Registry,
    /// What `/readyz` answers.
    pub ready: watch::Sender<bool>,
    /// The reason that `/readyz` gives while the server is not ready.
    pub obstacle: watch::Sender<Option<&'static str>>,
    /// Set by a server that has failed for good. `/healthz` then fails, and the process is ended
    /// if it does not end by itself.
    pub failed: watch::Sender<bool>,
    /// Ends when a signal asks the server to stop.
    pub stop: BoxFuture<'static, ()>,
}

impl Daemon {
    /// Makes `threads` the default of `--threads`.
    pub fn or_threads(self, threads: usize) -> Self {
        Self { threads: self.threads.or(Some(threads)), ..self }
    }

    /// Runs `work` until it fails, or has stopped after SIGTERM or SIGINT.
    pub fn run(self, work: impl AsyncFnOnce(Lifecycle) -> Result<()>) -> Result<()> {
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
        threads::run(threads, self.serve(work)).map_err(|error| self.logging.log_final_error(error))
    }

    async fn serve(&self, work: impl AsyncFnOnce(Lifecycle) -> Result<()>) -> Result<()> {
        let mut signals = StopSignals::catch()?;
        let (failed, has_failed) = watch::channel(false);
        deadline::enforce(has_failed.clone())?;
        let listener = bind(&self.http_listen, "--http-listen").await?;
        let http = listener.local_addr()?;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), %http, "starting");
        let registry = Registry::new();
        let (ready, is_ready) = watch::channel(false);
        let obstacle = watch::Sender::new(None);
        let (stopping, mut is_stopping) = watch::channel(false);
        tokio::spawn(http::serve(
            listener,
            http::router(
                registry.clone(),
                is_ready,
                obstacle.subscribe(),
                is_stopping.clone(),
                has_failed,
            )?,
        ));
        let stop = Box::pin(async move { _ = is_stopping.changed().await });
        let second_signal = async {
            signals.next().await;
            tracing::info!("stopping");
            stopping.send_replace(true);
            signals.repeated().await;
        };
        tokio::select! {
            outcome = work(Lifecycle { registry, ready, obstacle, failed, stop }) => outcome?,
            () = second_signal => bail!("a second signal cut the stop short"),
        }
        tracing::info!("stopped");
        Ok(())
    }
}
