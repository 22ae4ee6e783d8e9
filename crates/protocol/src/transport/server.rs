//! The server's end: accepts connections, and hands their requests to a [`Service`].

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::frame::{self, Frame, Kind, Prefix, junk};
use super::handshake::{Peer, welcome};
use super::outbox::{self, Outgoing};
use super::tls::Binding;
use super::{Security, Stream};
use crate::codec::{Decodable, Encodable, decode, encode};
use crate::{ErrorKind, Result};

const CONNECTIONS_MAX: usize = 4096;
/// Reading from a connection pauses while it has this many requests unanswered.
const REQUESTS_MAX: u32 = 1024;
/// Clients' headers above this size share [`LARGE_HEADERS_BYTES`]. Those of connections that have had
/// no request admitted share another such budget, so that strangers cannot hold up the rest.
const SMALL_HEADER_BYTES: usize = 4 << 10;
const LARGE_HEADERS_BYTES: usize = 16 << 20;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const WORKING_INTERVAL: Duration = Duration::from_secs(1);

/// A successful answer.
pub struct Reply {
    /// The encoded answer.
    pub header: Vec<u8>,
    /// Object bytes, if any.
    pub payload: Bytes,
    /// Held until the reply has been written, so that unread replies count against a budget.
    pub memory: Option<OwnedSemaphorePermit>,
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

    /// Decides on a request before its payload is read, or memory is taken for it. Nothing more is
    /// read from the connection until this returns.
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
    large_headers: [Arc<Semaphore>; 2],
    stopping: watch::Sender<bool>,
}

impl<S: Service> Server<S> {
    /// Serves until `stop`, then answers the requests in hand, for five seconds at most.
    pub async fn run(
        listener: TcpListener,
        security: Security,
        service: Arc<S>,
        stop: impl Future<Output = ()>,
    ) {
        let large_headers = [(); 2].map(|()| Arc::new(Semaphore::new(LARGE_HEADERS_BYTES)));
        let stopping = watch::Sender::new(false);
        let server = Arc::new(Self { service, security, large_headers, stopping });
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
                        if let Err(error) = server.converse(socket).await {
                            tracing::debug!(%from, %error, "connection closed");
                        }
                    });
                }
            }
        }
        drop(listener);
        server.stopping.send_replace(true);
        _ = timeout(STOP_TIMEOUT, async { while connections.join_next().await.is_some() {} }).await;
    }

    async fn handshake(&self, socket: TcpStream) -> io::Result<(Stream, Peer)> {
        socket.set_nodelay(true)?;
        let (mut stream, binding) = match &self.security.tls {
            Some((tls, _)) => tls.accept(socket).await?,
            None => (Box::new(socket) as Stream, Binding::default()),
        };
        let peer = welcome(&mut stream, binding, &self.security.cluster_secret).await?;
        Ok((stream, peer))
    }

    async fn converse(&self, socket: TcpStream) -> io::Result<()> {
        let (stream, peer) = timeout(HANDSHAKE_TIMEOUT, self.handshake(socket)).await??;
        let (reader, writer) = tokio::io::split(stream);
        let (outbox, frames) = mpsc::unbounded_channel();
        let conversation = Conversation {
            server: self,
            from_server: matches!(peer, Peer::Server),
            known: AtomicBool::new(false),
            caller: Arc::new(self.service.caller(peer)),
            unanswered: Arc::new(Semaphore::new(REQUESTS_MAX as usize)),
            outbox,
        };
        let listen = async move {
            tokio::select! {
                biased;
                ended = conversation.listen(reader) => ended,
                () = conversation.show_life() => Ok(()),
            }
        };
        // Once the listener has ended cleanly, the writer goes on until each request has answered.
        tokio::try_join!(outbox::drain(frames, writer), listen).map(drop)
    }
}

struct Conversation<'a, S: Service> {
    server: &'a Server<S>,
    from_server: bool,
    known: AtomicBool,
    caller: Arc<S::Caller>,
    unanswered: Arc<Semaphore>,
    outbox: mpsc::UnboundedSender<Outgoing>,
}

/// The time that `bytes` may take to arrive: ten seconds, and one for each 64 KiB.
fn allowance(bytes: usize) -> Duration {
    Duration::from_secs(10 + (bytes >> 16) as u64)
}

impl<S: Service> Conversation<'_, S> {
    async fn listen(&self, reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut reader = BufReader::with_capacity(32 << 10, reader);
        let mut stopping = self.server.stopping.subscribe();
        while !*stopping.borrow() {
            if reader.buffer().is_empty() {
                tokio::select! {
                    biased;
                    arrived = timeout(IDLE_TIMEOUT, reader.fill_buf()) => { arrived??; }
                    _ = stopping.changed() => break,
                }
            }
            let turn = self.unanswered.clone().acquire_owned().await.map_err(io::Error::other)?;
            self.take_request(&mut reader, turn).await?;
        }
        Ok(())
    }

    async fn take_request(
        &self,
        reader: &mut (impl AsyncRead + Unpin),
        turn: OwnedSemaphorePermit,
    ) -> io::Result<()> {
        let header_max = match self.from_server {
            true => frame::SERVER_HEADER_MAX_BYTES,
            false => frame::CLIENT_HEADER_MAX_BYTES,
        };
        let prefix = timeout(allowance(0), Prefix::read(reader, header_max)).await??;
        if prefix.kind != Kind::Request {
            return Err(junk("the caller sent an answer"));
        }
        let mut header_memory = None;
        if !self.from_server && prefix.header_len > SMALL_HEADER_BYTES {
            let budget = self.server.large_headers[usize::from(self.known.load(Relaxed))].clone();
            header_memory = budget.acquire_many_owned(prefix.header_len as u32).await.ok();
        }
        let header = timeout(allowance(prefix.header_len), prefix.header(reader)).await??;
        let service = &self.server.service;
        let admitted = match decode(&header) {
            Ok(request) => service.admit(&self.caller, request, prefix.payload_len).await,
            Err(error) if error.kind() == ErrorKind::Unsupported => Err(error),
            Err(error) => return Err(junk(error.to_string())),
        };
        let payload_time = allowance(prefix.payload_len);
        match admitted {
            Ok(request) => {
                self.known.store(true, Relaxed);
                let payload = timeout(payload_time, prefix.payload(reader)).await??;
                let call = service.clone().call(self.caller.clone(), request, payload);
                let outbox = self.outbox.clone();
                tokio::spawn(async move {
                    _ = outbox.send(answer(prefix.id, call.await, turn));
                    drop(header_memory);
                });
            }
            Err(error) => {
                timeout(payload_time, prefix.skip_payload(reader)).await??;
                _ = self.outbox.send(answer(prefix.id, Err(error), turn));
            }
        }
        Ok(())
    }

    /// Lets the caller tell a slow request from a frozen server.
    async fn show_life(&self) {
        loop {
            sleep(WORKING_INTERVAL).await;
            if self.unanswered.available_permits() < REQUESTS_MAX as usize {
                _ = self.outbox.send((Frame::new(Kind::Working, 0, Bytes::new()), [None, None]));
            }
        }
    }
}

fn answer(id: u64, outcome: Result<Reply>, turn: OwnedSemaphorePermit) -> Outgoing {
    match outcome {
        Ok(Reply { header, payload, memory }) => {
            (Frame { payload, ..Frame::new(Kind::Answer, id, header) }, [Some(turn), memory])
        }
        Err(error) => (Frame::new(Kind::Failure, id, encode(&error)), [Some(turn), None]),
    }
}
