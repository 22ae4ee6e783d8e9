//! The server's end: accepts connections, and hands their requests to a [`Service`].

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use berth_fair::Cpu;
use berth_types::Result;
use berth_types::codec::{Decodable, Encodable, encode};
use berth_types::tenant::{Payer, TenantId};
use berth_world::Listener;
use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::accepted::{Accepted, Activity};
use super::handshake::{Peer, welcome};
use super::holder::Holder;
use super::incoming::{self, Shared};
use super::outbox::MemoryGuard;
use super::tls::Binding;
use super::{Security, Stream};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(5);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// A successful answer.
pub struct Reply {
    /// The encoded answer.
    pub header: Vec<u8>,
    /// Object bytes, if any.
    pub payload: Bytes,
    /// MemoryGuard until the reply has been written, so that unread replies count against a budget.
    pub memory: MemoryGuard,
}

impl Reply {
    /// A reply that holds `answer` alone.
    pub fn of(answer: &impl Encodable) -> Self {
        Self::encoded(encode(answer))
    }

    /// A reply whose answer is encoded already.
    pub fn encoded(header: Vec<u8>) -> Self {
        Self { header, payload: Bytes::new(), memory: None }
    }
}

/// Who pays for an admitted request, and for its connection from now on. A gateway's connection
/// carries the requests of many tenants, and is the cluster's.
#[derive(Clone, Copy)]
pub struct Payers {
    /// For the request's own task.
    pub request: Payer,
    /// For the connection's place, its long headers, and the task that reads and writes it.
    pub connection: TenantId,
}

impl Payers {
    /// For a request that proves nothing about its caller.
    pub const STRANGERS: Self = Self { request: Payer::STRANGERS, connection: TenantId::STRANGERS };
}

/// What a server does with requests.
pub trait Service: Send + Sync + 'static {
    /// Whether tenants get fair shares of the server's threads. A service whose admission already
    /// paces its callers has no need of that.
    const SHARES_THREADS: bool;
    /// A decoded header.
    type Request: Decodable + Send + 'static;
    /// What it keeps for each connection.
    type Caller: Send + Sync + 'static;
    /// A request that has been let in.
    type Admitted: Send + 'static;

    /// Meets a new caller, whose connection is from this address.
    fn caller(&self, peer: Peer, address: IpAddr) -> Self::Caller;

    /// Whose a new connection is, if its handshake has shown that.
    fn holder(&self, _caller: &Self::Caller) -> TenantId {
        TenantId::STRANGERS
    }

    /// Decides on a request before its payload is read, or memory is taken for it. It may wait,
    /// and is dropped if the caller withdraws. For a request with a small payload, which is in the
    /// socket already, nothing more is read from the connection meanwhile.
    fn admit(
        &self,
        caller: &Self::Caller,
        request: Self::Request,
        payload_len: usize,
    ) -> impl Future<Output = Result<Self::Admitted>> + Send;

    /// Says who pays for a request that has been let in.
    fn payers(&self, request: &Self::Admitted) -> Payers;

    /// Carries out a request, in a task of its own, which goes on even if the caller leaves.
    fn call(
        self: Arc<Self>,
        caller: Arc<Self::Caller>,
        request: Self::Admitted,
        payload: Bytes,
    ) -> impl Future<Output = Result<Reply>> + Send;
}

/// Serves a [`Service`] on a socket.
pub struct Server<S> {
    service: Arc<S>,
    security: Security,
    shared: Shared,
}

impl<S: Service> Server<S> {
    /// Serves until `stop`, then answers the requests in hand, for five seconds at most.
    pub async fn run(
        listener: impl Listener,
        security: Security,
        service: Arc<S>,
        stop: impl Future<Output = ()>,
    ) {
        let server = Arc::new(Self { service, security, shared: Shared::new() });
        let cpu = S::SHARES_THREADS.then(Cpu::new);
        let mut connections = JoinSet::new();
        let mut open = Accepted::default();
        tokio::pin!(stop);
        loop {
            tokio::select! {
                biased;
                () = &mut stop => break,
                Some(ended) = connections.join_next_with_id() => {
                    open.remove(ended.map_or_else(|error| error.id(), |(task, ())| task));
                }
                accepted = listener.accept() => {
                    // An error most likely means that the file descriptors have run out.
                    if open.is_full() || accepted.is_err() {
                        open.close_one();
                    }
                    let Ok((socket, from)) = accepted else {
                        sleep(ACCEPT_PAUSE).await;
                        continue;
                    };
                    let activity = Arc::new(Activity::new());
                    let holder = Holder::new(activity.clone(), cpu.clone());
                    let task = holder.metered(server.clone().serve(socket, from, holder.clone()));
                    open.add(connections.spawn(task), activity);
                    // A burst of callers must not hold up the tasks that share this thread.
                    tokio::task::yield_now().await;
                }
            }
        }
        drop(listener);
        server.shared.stop();
        _ = timeout(STOP_TIMEOUT, async { while connections.join_next().await.is_some() {} }).await;
    }

    async fn handshake(&self, socket: Stream) -> io::Result<(Stream, Peer)> {
        let (mut stream, binding) = match &self.security.tls {
            Some((tls, _)) => tls.accept(socket).await?,
            None => (socket, Binding::default()),
        };
        let peer = welcome(&mut stream, binding, &self.security.cluster_secret).await?;
        Ok((stream, peer))
    }

    async fn serve(self: Arc<Self>, socket: Stream, from: SocketAddr, holder: Holder) {
        let served = async {
            let (stream, peer) = timeout(HANDSHAKE_TIMEOUT, self.handshake(socket)).await??;
            incoming::serve(self.service.clone(), &self.shared, stream, peer, from.ip(), holder)
                .await
        };
        if let Err(error) = served.await {
            tracing::debug!(%from, %error, "connection closed");
        }
    }
}
