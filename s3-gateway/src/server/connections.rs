//! Accepts connections and speaks HTTP on them, within limits on their number and their silence.

use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use berth_transport::ServerTls;
use berth_types::tenant::Payer;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};

use super::eviction::{self, Candidate, State};
use crate::admission::budget::READ_BUFFER_BYTES;
use crate::admission::peer::Peer;
use crate::gateway::Gateway;

/// How long a client may take for a handshake, for the next request's head, or to take more of an
/// answer.
const SILENCE_MAX: Duration = Duration::from_secs(120);
const HEADERS_MAX: usize = 256;
/// At the cap, up to one connection in so many is closed at a time, so that the search is rare.
const EVICTED_PARTS: usize = 64;
/// The kernel would queue megabytes for a client that does not read, and count them as the
/// container's. That is allowed on so many connections, and further ones get a low limit.
const DEEP_QUEUES_MAX: usize = 64;
const UNSENT_MAX_BYTES: u32 = 64 << 10;
const COUNT_INTERVAL: Duration = Duration::from_secs(1);

/// The connections that are open, and some that have closed since the last survey.
struct Connections<'a> {
    peers: Vec<Weak<Peer>>,
    gateway: &'a Gateway,
}

impl Connections<'_> {
    /// Forgets the connections that have closed, and describes each of the others.
    fn survey(&mut self) -> Vec<Candidate> {
        let now = Instant::now();
        let mut candidates = Vec::with_capacity(self.peers.len());
        self.peers.retain(|peer| {
            let Some(peer) = peer.upgrade() else { return false };
            let payer = peer.meter.payer();
            let activity = peer.activity();
            let state = match activity.requests {
                _ if payer == Payer::STRANGERS => State::Unproven,
                0 => State::Idle,
                _ => State::Busy,
            };
            candidates.push(Candidate { state, payer, age: now - activity.since });
            true
        });
        candidates
    }

    fn is_full(&mut self) -> bool {
        let connections_max = self.gateway.budget.connections_max;
        if self.peers.len() >= connections_max {
            self.peers.retain(|peer| peer.strong_count() > 0);
        }
        self.peers.len() >= connections_max
    }

    fn make_room(&mut self) {
        let candidates = self.survey();
        for index in eviction::choose(&candidates, candidates.len().div_ceil(EVICTED_PARTS)) {
            if let Some(peer) = std::mem::take(&mut self.peers[index]).upgrade() {
                peer.close();
                self.gateway.metrics.count_closed(candidates[index].state.into(), 1);
            }
        }
    }

    fn wake_requests(&self) {
        self.peers.iter().filter_map(Weak::upgrade).for_each(|peer| peer.on_outage.wake());
    }

    fn publish_counts(&mut self) {
        let candidates = self.survey();
        for &state in <State as strum::VariantArray>::VARIANTS {
            let count = candidates.iter().filter(|candidate| candidate.state == state).count();
            self.gateway.metrics.set_connections(state.into(), count);
        }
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
    let mut connections = Connections { peers: Vec::new(), gateway };
    let mut counting = interval(COUNT_INTERVAL);
    counting.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut outages = gateway.readiness.subscribe();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Ok(()) = outages.changed() => {
                connections.wake_requests();
                continue;
            }
            _ = counting.tick() => {
                connections.publish_counts();
                continue;
            }
        };
        let (socket, from) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                if is_out_of_descriptors(&error) {
                    connections.make_room();
                }
                sleep(Duration::from_millis(50)).await;
                continue;
            }
        };
        if connections.is_full() {
            connections.make_room();
        }
        if stopping.receiver_count() >= DEEP_QUEUES_MAX {
            _ = SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT_MAX_BYTES);
        }
        let peer = Arc::new(Peer::new(&gateway.cpu, from.ip()));
        let serving =
            serve_socket(socket, tls.clone(), gateway.clone(), peer.clone(), stopping.subscribe());
        let task = tokio::spawn(berth_client::s3::metered(peer.meter.clone(), serving));
        peer.set_task(task.abort_handle());
        connections.peers.push(Arc::downgrade(&peer));
    }
}

fn is_out_of_descriptors(error: &std::io::Error) -> bool {
    use rustix::io::Errno;
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

async fn serve_socket(
    socket: TcpStream,
    tls: Option<ServerTls>,
    gateway: Arc<Gateway>,
    peer: Arc<Peer>,
    stopping: watch::Receiver<()>,
) {
    _ = socket.set_nodelay(true);
    _ = SockRef::from(&socket).set_tcp_user_timeout(Some(SILENCE_MAX));
    let Some(tls) = tls else { return serve_http(socket, gateway, peer, stopping).await };
    if let Ok(Ok(stream)) = timeout(SILENCE_MAX, Box::pin(tls.acceptor().accept(socket))).await {
        Box::pin(serve_http(stream, gateway, peer, stopping)).await;
    }
}

async fn serve_http(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    gateway: Arc<Gateway>,
    peer: Arc<Peer>,
    mut stopping: watch::Receiver<()>,
) {
    let service = service_fn(|request| {
        let gateway = gateway.clone();
        let peer = peer.clone();
        Box::pin(async move { Ok::<_, Infallible>(gateway.answer(request, &peer).await) })
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(SILENCE_MAX)
        .max_buf_size(READ_BUFFER_BYTES)
        .max_headers(HEADERS_MAX)
        // Otherwise hyper might copy an answer's bytes, and so part them from their grant.
        .writev(true)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection);
    let outcome = tokio::select! {
        outcome = &mut connection => outcome,
        _ = stopping.changed() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = outcome {
        tracing::debug!(?error, "a connection was cut off");
    }
}
