//! The server's side of one connection: from frames to admitted requests, and back to answers.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use berth_types::codec::{decode, encode};
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::io::AsyncRead;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::buffered::Buffered;
use super::frame::{self, Frame, Kind, Prefix, malformed};
use super::offers::Offers;
use super::outbox::{self, Outgoing};
use super::{Peer, Reply, Service, Stream};

/// A connection may have this many requests unanswered. Further ones are refused.
const REQUESTS_MAX: usize = 4096;
/// Clients' headers above this size share [`LARGE_HEADERS_BYTES`]. Those of connections that have
/// had no request admitted share another such budget, so that strangers cannot hold up the rest.
const SMALL_HEADER_BYTES: usize = 4 << 10;
const LARGE_HEADERS_BYTES: usize = 16 << 20;
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
const WORKING_INTERVAL: Duration = Duration::from_secs(1);

/// What a server's connections share.
pub struct Shared {
    large_headers: [Arc<Semaphore>; 2],
    stopping: watch::Sender<bool>,
}

impl Shared {
    pub fn new() -> Self {
        let large_headers = [(); 2].map(|()| Arc::new(Semaphore::new(LARGE_HEADERS_BYTES)));
        Self { large_headers, stopping: watch::Sender::new(false) }
    }

    /// Makes each connection end, once it has answered what it has admitted.
    pub fn stop(&self) {
        self.stopping.send_replace(true);
    }
}

struct Incoming<S: Service> {
    service: Arc<S>,
    caller: Arc<S::Caller>,
    from_server: bool,
    has_admitted: AtomicBool,
    unanswered: Arc<Semaphore>,
    offers: Offers,
    outbox: mpsc::UnboundedSender<Outgoing>,
}

/// What an unanswered request counts against.
struct RequestPermit {
    id: u64,
    _turn: OwnedSemaphorePermit,
    _header_memory: Option<OwnedSemaphorePermit>,
}

/// The time that `bytes` may take to arrive: ten seconds, and one for each 64 KiB.
fn arrival_timeout(bytes: usize) -> Duration {
    Duration::from_secs(10 + (bytes >> 16) as u64)
}

fn withdrawn() -> Error {
    ErrorKind::Unavailable.because("the request was dropped before it was served")
}

/// Serves a connection until it ends.
pub async fn serve<S: Service>(
    service: Arc<S>,
    shared: &Shared,
    stream: Stream,
    peer: Peer,
) -> io::Result<()> {
    /// Withdraws what waits, however the listening ends.
    struct Listening<S: Service>(Arc<Incoming<S>>);

    impl<S: Service> Drop for Listening<S> {
        fn drop(&mut self) {
            self.0.offers.close();
        }
    }

    let (reader, writer) = tokio::io::split(stream);
    let (outbox, frames) = mpsc::unbounded_channel();
    let listening = Listening(Arc::new(Incoming {
        from_server: matches!(peer, Peer::Server),
        caller: Arc::new(service.caller(peer)),
        service,
        has_admitted: AtomicBool::new(false),
        unanswered: Arc::new(Semaphore::new(2 * REQUESTS_MAX)),
        offers: Offers::new(),
        outbox,
    }));
    let listen = async move {
        let listening = listening;
        tokio::select! {
            biased;
            ended = listening.0.listen(shared, reader) => ended,
            () = listening.0.signal_working() => Ok(()),
        }
    };
    // Once the listener has ended cleanly, the writer goes on until each request has answered.
    tokio::try_join!(outbox::drain(frames, writer), listen).map(drop)
}

impl<S: Service> Incoming<S> {
    async fn listen(
        self: &Arc<Self>,
        shared: &Shared,
        reader: impl AsyncRead + Unpin,
    ) -> io::Result<()> {
        let header_max = if self.from_server {
            frame::SERVER_HEADER_MAX_BYTES
        } else {
            frame::CLIENT_HEADER_MAX_BYTES
        };
        let reader = &mut Buffered::new(32 << 10, reader);
        let mut stopping = shared.stopping.subscribe();
        while !*stopping.borrow() {
            if reader.is_empty() {
                tokio::select! {
                    biased;
                    arrived = timeout(IDLE_TIMEOUT, reader.fill()) => { arrived??; }
                    _ = stopping.changed() => break,
                }
            }
            let prefix = timeout(arrival_timeout(0), Prefix::read(reader, header_max)).await??;
            match prefix.kind {
                Kind::Request | Kind::Offer => self.take_request(shared, reader, &prefix).await?,
                Kind::Payload => self.take_payload(reader, &prefix).await?,
                Kind::Withdraw => _ = self.offers.withdraw(prefix.id),
                _ => return Err(malformed("the caller sent an answer")),
            }
        }
        Ok(())
    }

    async fn take_payload(
        &self,
        reader: &mut (impl AsyncRead + Unpin),
        prefix: &Prefix,
    ) -> io::Result<()> {
        let time = arrival_timeout(prefix.payload_len);
        match self.offers.redeem(prefix.id, prefix.payload_len)? {
            Some(request) => _ = request.send(timeout(time, prefix.payload(reader)).await??),
            None => timeout(time, prefix.skip_payload(reader)).await??,
        }
        Ok(())
    }

    async fn take_request(
        self: &Arc<Self>,
        shared: &Shared,
        reader: &mut (impl AsyncRead + Unpin),
        prefix: &Prefix,
    ) -> io::Result<()> {
        // Waiting here would hold up the payloads that would end the wait, so the excess is
        // refused. Only a caller that does not read its refusals is made to wait.
        let turn = self.unanswered.clone().acquire_owned().await.map_err(io::Error::other)?;
        let excess = self.unanswered.available_permits() < REQUESTS_MAX;
        let mut header_memory = None;
        if !self.from_server && prefix.header_len > SMALL_HEADER_BYTES {
            let budget = shared.large_headers[usize::from(self.has_admitted.load(Relaxed))].clone();
            header_memory = budget.acquire_many_owned(prefix.header_len as u32).await.ok();
        }
        let permit = RequestPermit { id: prefix.id, _turn: turn, _header_memory: header_memory };
        let header = timeout(arrival_timeout(prefix.header_len), prefix.header(reader)).await??;
        let request = match decode(&header) {
            Err(error) if error.kind() != ErrorKind::Unsupported => {
                return Err(malformed(error.to_string()));
            }
            _ if excess => Err(ErrorKind::Unavailable
                .because(format!("this connection has {REQUESTS_MAX} requests unanswered"))),
            request => request,
        };
        let this = self.clone();
        let len = prefix.payload_len;
        if prefix.kind == Kind::Offer || len == 0 {
            let arrival = (len > 0).then(|| self.offers.open(permit.id));
            tokio::spawn(async move {
                let outcome = this.await_admission(permit.id, request, len, arrival).await;
                // Boxed, so that thousands that wait do not each hold the room that serving takes.
                Box::pin(this.serve(permit, outcome)).await;
            });
            return Ok(());
        }
        let outcome = match self.admit(request, len).await {
            Ok(admitted) => {
                Ok((admitted, timeout(arrival_timeout(len), prefix.payload(reader)).await??))
            }
            Err(error) => timeout(arrival_timeout(len), prefix.skip_payload(reader))
                .await?
                .map(|()| Err(error))?,
        };
        tokio::spawn(async move { this.serve(permit, outcome).await });
        Ok(())
    }

    async fn admit(&self, request: Result<S::Request>, len: usize) -> Result<S::Admitted> {
        let admitted = self.service.admit(&self.caller, request?, len).await?;
        self.has_admitted.store(true, Relaxed);
        Ok(admitted)
    }

    /// Waits until a request is admitted, and then fetches its payload if it has one.
    async fn await_admission(
        &self,
        id: u64,
        request: Result<S::Request>,
        len: usize,
        mut arrival: Option<oneshot::Receiver<Bytes>>,
    ) -> Result<(S::Admitted, Bytes)> {
        let admitted = tokio::select! {
            biased;
            admitted = self.admit(request, len) => admitted,
            // Most requests are admitted at once, and are never entered among the offers.
            _ = async { arrival.get_or_insert_with(|| self.offers.open(id)).await } => Err(withdrawn()),
        };
        let Some(mut arrival) = arrival else { return Ok((admitted?, Bytes::new())) };
        if admitted.is_err() || len == 0 {
            self.offers.withdraw(id);
            return Ok((admitted?, Bytes::new()));
        }
        self.offers.give_credit(id, len);
        _ = self.outbox.send((Frame::signal(Kind::Credit, id), None));
        let payload = match timeout(arrival_timeout(len), &mut arrival).await {
            Ok(payload) => payload,
            Err(_) => {
                // Withdrawing ends the wait at once. If the payload has begun to arrive, the
                // timeout on reading it ends the wait instead.
                self.offers.withdraw(id);
                arrival.await
            }
        };
        Ok((admitted?, payload.map_err(|_| withdrawn())?))
    }

    async fn serve(&self, permit: RequestPermit, request: Result<(S::Admitted, Bytes)>) {
        let outcome = match request {
            Ok((admitted, payload)) => {
                self.service.clone().call(self.caller.clone(), admitted, payload).await
            }
            Err(error) => Err(error),
        };
        let (frame, memory) = match outcome {
            Ok(Reply { header, payload, memory }) => {
                (Frame { payload, ..Frame::new(Kind::Answer, permit.id, header) }, memory)
            }
            Err(error) => (Frame::new(Kind::Failure, permit.id, encode(&error)), None),
        };
        _ = self.outbox.send((frame, Some(Box::new((permit, memory)))));
    }

    /// Lets the caller tell a slow request from a frozen server.
    async fn signal_working(&self) {
        loop {
            sleep(WORKING_INTERVAL).await;
            if self.unanswered.available_permits() < 2 * REQUESTS_MAX {
                _ = self.outbox.send((Frame::signal(Kind::Working, 0), None));
            }
        }
    }
}
