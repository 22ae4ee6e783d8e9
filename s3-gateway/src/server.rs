//! Accepts connections, within limits on their number and their silence, and stops without cutting a request.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use berth_client::{AccessKey, ErrorKind, Result};
use berth_transport::ServerTls;
use http_body_util::BodyExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::Registry;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::gateway::Gateway;

const CONNECTIONS_MAX: usize = 4096;
/// For a handshake, for the next request's head, and for a client to take more of an answer.
const SILENCE_MAX: Duration = Duration::from_secs(120);
const BUFFER_MAX_BYTES: usize = 256 << 10;
const HEADERS_MAX: usize = 256;
const STOP_PATIENCE: Duration = Duration::from_secs(20);
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(2);

/// The settings of a gateway.
pub struct Config {
    /// Its host's name, for `berth upgrade status`.
    pub name: String,
    /// The `host:port` that it serves, likewise.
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

/// A request holds a reference to its connection's until its answer is sent.
type Busy = Arc<()>;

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
        () = accept(listener, &gateway, config.tls, &stopping) => {}
        () = keep_up(&gateway, ready) => {}
        () = announce(&gateway, &config.name, &config.address) => {}
        () = stop => {}
    }
    stopping.send_replace(());
    _ = timeout(STOP_PATIENCE, stopping.closed()).await;
    gateway.tenants.close().await;
    Ok(())
}

async fn keep_up(gateway: &Gateway, ready: watch::Sender<bool>) {
    let mut last = None;
    while let Err(refusal) = gateway.tenants.admin.client().await {
        let cause = refusal.cause().map(str::to_owned);
        if last != cause {
            tracing::warn!(cause, "waiting for the cluster");
        }
        last = cause;
        sleep(Duration::from_millis(200)).await;
    }
    ready.send_replace(true);
    loop {
        sleep(Duration::from_secs(60)).await;
        gateway.tenants.forget_idle();
    }
}

/// Keeps the leader aware of this gateway. One of version 1 refuses, and nothing depends on it.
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

async fn accept(
    listener: TcpListener,
    gateway: &Arc<Gateway>,
    tls: Option<ServerTls>,
    stopping: &watch::Sender<()>,
) {
    let mut open: VecDeque<(std::sync::Weak<()>, JoinHandle<()>)> = VecDeque::new();
    loop {
        let accepted = listener.accept().await;
        if open.len() >= CONNECTIONS_MAX || open.len() == open.capacity() || accepted.is_err() {
            open.retain(|(busy, _)| busy.strong_count() > 0);
        }
        // The oldest idle one gives way, so that idlers keep nobody out.
        if (open.len() >= CONNECTIONS_MAX || accepted.is_err())
            && let Some(idle) = open.iter().position(|(busy, _)| busy.strong_count() == 1)
        {
            open.remove(idle).inspect(|(_, task)| task.abort());
        }
        match accepted {
            Ok((socket, _)) if open.len() < CONNECTIONS_MAX => {
                let busy = Busy::default();
                let watched = Arc::downgrade(&busy);
                let work =
                    welcome(socket, tls.clone(), gateway.clone(), busy, stopping.subscribe());
                open.push_back((watched, tokio::spawn(work)));
            }
            Ok(_) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(50)).await;
            }
        }
    }
}

async fn welcome(
    socket: TcpStream,
    tls: Option<ServerTls>,
    gateway: Arc<Gateway>,
    busy: Busy,
    stopping: watch::Receiver<()>,
) {
    _ = socket.set_nodelay(true);
    _ = rustix::net::sockopt::set_tcp_user_timeout(&socket, SILENCE_MAX.as_millis() as u32);
    let Some(tls) = tls else { return converse(socket, gateway, busy, stopping).await };
    if let Ok(Ok(stream)) = timeout(SILENCE_MAX, Box::pin(tls.acceptor().accept(socket))).await {
        Box::pin(converse(stream, gateway, busy, stopping)).await;
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    gateway: Arc<Gateway>,
    busy: Busy,
    mut stopping: watch::Receiver<()>,
) {
    let service = service_fn(|request| {
        let (gateway, busy) = (gateway.clone(), busy.clone());
        Box::pin(async move {
            let answer = gateway.answer(request).await;
            let hold = move |error| {
                let _held = &busy;
                tracing::debug!(%error, "an answer was cut off");
                error
            };
            Ok::<_, Infallible>(answer.map(|body| body.map_err(hold)))
        })
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(SILENCE_MAX)
        .max_buf_size(BUFFER_MAX_BYTES)
        .max_headers(HEADERS_MAX)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection);
    tokio::select! {
        _ = &mut connection => return,
        _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
    }
    _ = connection.await;
}
