//! Accepts connections and speaks HTTP on them, within limits on their number and their silence.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use berth_transport::ServerTls;
use http_body_util::BodyExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::gateway::Gateway;

const CONNECTIONS_MAX: usize = 4096;
/// How long a client may take for a handshake, for the next request's head, or to take more of an
/// answer.
const SILENCE_MAX: Duration = Duration::from_secs(120);
const BUFFER_MAX_BYTES: usize = 256 << 10;
const HEADERS_MAX: usize = 256;

/// Counts the users of a connection. Its task holds one reference, and each request holds another
/// until its answer is sent.
type InUse = Arc<()>;

struct Connection {
    in_use: Weak<()>,
    task: JoinHandle<()>,
}

impl Connection {
    fn is_open(&self) -> bool {
        self.in_use.strong_count() > 0
    }

    fn is_idle(&self) -> bool {
        self.in_use.strong_count() == 1
    }
}

/// Accepts for ever. Each connection holds a receiver of `stopping`, and ends once that has changed
/// and its request is answered.
pub async fn accept(
    listener: TcpListener,
    gateway: &Arc<Gateway>,
    tls: Option<ServerTls>,
    stopping: &watch::Sender<()>,
) {
    let mut open: VecDeque<Connection> = VecDeque::new();
    loop {
        let accepted = listener.accept().await;
        if open.len() >= CONNECTIONS_MAX || open.len() == open.capacity() || accepted.is_err() {
            open.retain(Connection::is_open);
        }
        // The oldest idle connection gives way, so that idle ones keep nobody out.
        if (open.len() >= CONNECTIONS_MAX || accepted.is_err())
            && let Some(oldest) = open.iter().position(Connection::is_idle)
            && let Some(connection) = open.remove(oldest)
        {
            connection.task.abort();
        }
        match accepted {
            Ok((socket, _)) if open.len() < CONNECTIONS_MAX => {
                let in_use = InUse::default();
                open.push_back(Connection {
                    in_use: Arc::downgrade(&in_use),
                    task: tokio::spawn(serve_socket(
                        socket,
                        tls.clone(),
                        gateway.clone(),
                        in_use,
                        stopping.subscribe(),
                    )),
                });
            }
            Ok(_) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(50)).await;
            }
        }
    }
}

async fn serve_socket(
    socket: TcpStream,
    tls: Option<ServerTls>,
    gateway: Arc<Gateway>,
    in_use: InUse,
    stopping: watch::Receiver<()>,
) {
    _ = socket.set_nodelay(true);
    _ = rustix::net::sockopt::set_tcp_user_timeout(&socket, SILENCE_MAX.as_millis() as u32);
    let Some(tls) = tls else { return serve_http(socket, gateway, in_use, stopping).await };
    if let Ok(Ok(stream)) = timeout(SILENCE_MAX, Box::pin(tls.acceptor().accept(socket))).await {
        Box::pin(serve_http(stream, gateway, in_use, stopping)).await;
    }
}

async fn serve_http(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    gateway: Arc<Gateway>,
    in_use: InUse,
    mut stopping: watch::Receiver<()>,
) {
    let service = service_fn(|request| {
        let gateway = gateway.clone();
        let in_use = in_use.clone();
        Box::pin(async move {
            let answer = gateway.answer(request).await;
            let log_error = move |error| {
                // The body owns this closure, and so keeps the connection in use until it is sent.
                let _in_use = &in_use;
                tracing::debug!(%error, "an answer was cut off");
                error
            };
            Ok::<_, Infallible>(answer.map(|body| body.map_err(log_error)))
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
