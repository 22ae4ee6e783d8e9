//! The server's end: accepts connections, and hands their requests to a [`Service`].

use std::io;
use std::sync::Arc;
use std::time::Duration;

use berth_types::Result;
use berth_types::codec::{Decodable, Encodable, encode};
use berth_world::Listener;
use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::handshake::{Peer, welcome};
use super::incoming::{self, Shared};
use super::outbox::MemoryGuard;
use super::tls::Binding;
use super::{Security, Stream};

const CONNECTIONS_MAX: usize = 4096;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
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

/// What a server does with requests.
pub trait Service: Send + Sync + 'static {
    /// A decoded header.
    type Request: Decodable + Send;
    /// What it keeps for each connection.
    type Caller: Send + Sync + 'static;
    /// A request that has been let in.
    type Admitted: Send + 'static;

    /// Meets a new caller.
    fn caller(&self, peer: Peer) -> Self::Caller;

    /// Decides on a request before its payload is read, or memory is taken for it. It may wait,
    /// and is dropped if the caller withdraws. For a request with a small payload, which is in the
    /// socket already, nothing more is read from the connection meanwhile.
    fn admit(
        &self,
        caller: &Self::Caller,
        request: Self::Request,
        payload_len: usize,
    ) -> impl Future<Output = Result<Self::Admitted>> + Send;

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
        let mut connections = JoinSet::new();
        tokio::pin!(stop);
        loop {
            tokio::select! {
                () = &mut stop => break,
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < CONNECTIONS_MAX => {
                    let Ok((socket, from)) = accepted else {
                        // Out of file descriptors, most likely: closing connections frees them.
                        sleep(Duration::from_millis(100)).await;
                        continue;
                    };
                    let server = server.clone();
                    connections.spawn(async move {
                        if let Err(error) = server.serve_connection(socket).await {
                            tracing::debug!(%from, %error, "connection closed");
                        }
                    });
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

    async fn serve_connection(&self, socket: Stream) -> io::Result<()> {
        let (stream, peer) = timeout(HANDSHAKE_TIMEOUT, self.handshake(socket)).await??;
        incoming::serve(self.service.clone(), &self.shared, stream, peer).await
    }
}
