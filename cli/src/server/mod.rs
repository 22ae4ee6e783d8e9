//! What the servers have around them: layered settings, a listener, secrets and certificates.

mod daemon;
mod deadline;
mod http;
mod layered;
mod logging;
mod security;

use std::net::SocketAddr;

use anyhow::{Context, Result};
use berth_transport::{Security, check_address};
use clap::Args;
pub use daemon::{Daemon, Lifecycle};
pub use layered::{Layered, switch, switches};
pub use security::secret;
use tokio::net::TcpListener;

/// The settings of a metadata server or an osd-node.
#[derive(Args)]
pub struct Serving {
    /// Where to accept clients and other servers
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    listen: String,
    /// Where others reach this server [default: --listen, with the host's name for 0.0.0.0]
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    advertise: Option<String>,
    #[command(flatten)]
    security: security::Settings,
    #[command(flatten)]
    daemon: Daemon,
}

/// What a server is handed to run with.
pub struct Launch {
    /// The `host:port` to advertise.
    pub address: String,
    pub security: Security,
    pub listener: TcpListener,
    pub lifecycle: Lifecycle,
}

impl Serving {
    /// Runs `server` until it fails, or has stopped after SIGTERM or SIGINT.
    pub fn run(self, server: impl AsyncFnOnce(Launch) -> berth_types::Result<()>) -> Result<()> {
        self.daemon.run(async |lifecycle| {
            let security = self.security.load()?;
            security::show_expiry(&security, &lifecycle.registry)?;
            security::warn_when_untrusted(&security);
            let listener = bind(&self.listen, "--listen").await?;
            let listen = listener.local_addr()?;
            let address = self.advertise.unwrap_or_else(|| reachable(listen));
            tracing::info!(%listen, advertise = address, tls = security.tls.is_some(), "listening");
            Ok(server(Launch { address, security, listener, lifecycle }).await?)
        })
    }
}

pub async fn bind(address: &str, flag: &str) -> Result<TcpListener> {
    /// With the usual 128, a burst of connections would have the kernel drop other callers' too.
    const BACKLOG: i32 = 4096;
    let listener = TcpListener::bind(address).await;
    let listener = listener
        .with_context(|| format!("cannot listen on {address} (choose another with {flag})"))?;
    rustix::net::listen(&listener, BACKLOG)?;
    Ok(listener)
}

/// The address of a listener, with the host's name where it listens on all.
pub fn reachable(listen: SocketAddr) -> String {
    if listen.ip().is_unspecified() {
        format!("{}:{}", host_name(), listen.port())
    } else {
        listen.to_string()
    }
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Parses `host:port`.
pub fn address(text: &str) -> Result<String> {
    let text = text.trim();
    check_address(text)?;
    // A pod's own IPv6 address comes without brackets.
    Ok(match text.rsplit_once(':') {
        Some((host, port)) if host.parse::<std::net::Ipv6Addr>().is_ok() => {
            format!("[{host}]:{port}")
        }
        _ => text.to_owned(),
    })
}
