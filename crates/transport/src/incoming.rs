//! The server's side of one connection: from frames to admitted requests, and back to answers.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use berth_fair::{FloorPrice, Limits, Queue, Turn};
use berth_types::codec::{Decodable, decode, encode};
use berth_types::error::overloaded;
use berth_types::tenant::TenantId;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::io::AsyncRead;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::accepted::TURNS;
use super::buffered::Buffered;
use super::frame::{self, Frame, Kind, Prefix, malformed};
use super::holder::{Holder, RequestMeter};
use super::offers::Offers;
use super::outbox::{self, Outgoing};
use super::{Peer, Reply, Service, Stream};

/// A tenant's connection may have this many requests unanswered. Further ones are refused.
const REQUESTS_MAX: usize = 4096;
/// The same for a connection of the cluster's, which may carry the requests of all tenants.
const CLUSTER_REQUESTS_MAX: usize = TURNS / 2;
/// A longer header takes its memory from [`LONG_HEADERS`] before it is read.
const SHORT_HEADER_BYTES: usize = 4 << 10;
const LONG_HEADERS: Limits = Limits {
    total: 32 << 20,
    alone: 16 << 20,
    beside_others: 4 << 20,
    // A connection waits for one header at a time, so their own cap bounds the queue.
    waiting_max: 1 << 20,
    patience: Duration::from_secs(30),
    floor_price: FloorPrice::NONE,
};
/// A longer header is decoded on another thread.
const DECODE_HERE_MAX_BYTES: usize = 64 << 10;
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
const WORKING_INTERVAL: Duration = Duration::from_secs(1);

/// What a server's connections share.
pub struct Shared {
    long_headers: Queue,
    stopping: watch::Sender<bool>,
}

impl Shared {
    pub fn new() -> Self {
        Self { long_headers: Queue::new(LONG_HEADERS), stopping: watch::Sender::new(false) }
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
    holder: Holder,
    offers: Offers,
    outbox: mpsc::UnboundedSender<Outgoing>,
}

/// What an unanswered request counts against.
struct RequestPermit {
    id: u64,
    _turn: OwnedSemaphorePermit,
    _header_memory: Option<Box<Turn>>,
}

/// The time that `bytes` may take to arrive: ten seconds, and one for each 64 KiB.
fn arrival_timeout(bytes: usize) -> Duration {
    Duration::from_secs(10 + (bytes >> 16) as u64)
}

fn withdrawn() -> Error {
    ErrorKind::Unavailable.because("the request was dropped before it was served")
}

/// Decodes a header. One of a client's that is long enough to take milliseconds is decoded where
/// it holds up no other task.
pub async fn decode_header<T: Decodable + Send + 'static>(header: Vec<u8>) -> Result<T> {
    if header.len() <= DECODE_HERE_MAX_BYTES {
        return decode(&header);
    }
    let decoded = berth_world::blocking(move || decode(&header)).await;
    decoded.unwrap_or_else(|error| Err(ErrorKind::Other.because(error.to_string())))
}

/// Serves a connection until it ends.
pub async fn serve<S: Service>(
    service: Arc<S>,
    shared: &Shared,
    stream: Stream,
    peer: Peer,
    address: IpAddr,
    holder: Holder,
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
    let from_server = matches!(peer, Peer::Server);
    let caller = Arc::new(service.caller(peer, address));
    holder.end_handshake(if from_server { TenantId::CLUSTER } else { service.holder(&caller) });
    let listening = Listening(Arc::new(Incoming {
        from_server,
        caller,
        service,
        holder,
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
        let permit = self.permit(shared, prefix).await?;
        let header = timeout(arrival_timeout(prefix.header_len), prefix.header(reader)).await??;
        let request = if self.from_server { decode(&header) } else { decode_header(header).await };
        // Waiting here would hold up the payloads that would end the wait, so the excess is
        // refused.
        let requests_max = self.requests_max();
        let request = match request {
            Err(error) if error.kind() != ErrorKind::Unsupported => {
                return Err(malformed(error.to_string()));
            }
            _ if self.holder.activity.unanswered() > requests_max => {
                let message = format!("this connection has {requests_max} requests unanswered");
                Err(overloaded(None, message))
            }
            request => request,
        };
        let meter = self.holder.request_meter();
        let this = self.clone();
        let len = prefix.payload_len;
        if prefix.kind == Kind::Offer || len == 0 {
            let arrival = (len > 0).then(|| self.offers.open(permit.id));
            meter.clone().spawn(async move {
                let outcome = this.await_admission(permit.id, request, len, arrival, &meter).await;
                // Boxed, so that thousands that wait do not each hold the room that serving takes.
                Box::pin(this.serve(permit, outcome)).await;
            });
            return Ok(());
        }
        let outcome = match self.admit(request, len, &meter).await {
            Ok(admitted) => {
                Ok((admitted, timeout(arrival_timeout(len), prefix.payload(reader)).await??))
            }
            Err(error) => timeout(arrival_timeout(len), prefix.skip_payload(reader))
                .await?
                .map(|()| Err(error))?,
        };
        meter.spawn(async move { this.serve(permit, outcome).await });
        Ok(())
    }

    fn requests_max(&self) -> usize {
        let is_clusters = self.holder.activity.tenant() == TenantId::CLUSTER;
        if is_clusters { CLUSTER_REQUESTS_MAX } else { REQUESTS_MAX }
    }

    /// Waits until a request may be read. Only a caller that does not read its refusals has to
    /// wait for its earlier requests.
    async fn permit(&self, shared: &Shared, prefix: &Prefix) -> io::Result<RequestPermit> {
        let turns = &self.holder.activity.turns;
        let spare = TURNS - 2 * self.requests_max();
        if turns.available_permits() <= spare {
            drop(turns.acquire_many(spare as u32 + 1).await);
        }
        let turn = turns.clone().acquire_owned().await.map_err(io::Error::other)?;
        let mut header_memory = None;
        if prefix.header_len > SHORT_HEADER_BYTES {
            let memory = shared.long_headers.admit(self.holder.payer(), prefix.header_len as u64);
            let memory = memory.await.map_err(|_| io::Error::other("no room for a long header"))?;
            header_memory = Some(Box::new(memory));
        }
        Ok(RequestPermit { id: prefix.id, _turn: turn, _header_memory: header_memory })
    }

    async fn admit(
        &self,
        request: Result<S::Request>,
        len: usize,
        meter: &RequestMeter,
    ) -> Result<S::Admitted> {
        let admitted = self.service.admit(&self.caller, request?, len).await?;
        let payers = self.service.payers(&admitted);
        meter.charge_to(payers.request);
        if !self.from_server {
            self.holder.pass_to(payers.connection);
        }
        Ok(admitted)
    }

    /// Waits until a request is admitted, and then fetches its payload if it has one.
    async fn await_admission(
        &self,
        id: u64,
        request: Result<S::Request>,
        len: usize,
        mut arrival: Option<oneshot::Receiver<Bytes>>,
        meter: &RequestMeter,
    ) -> Result<(S::Admitted, Bytes)> {
        let admitted = tokio::select! {
            biased;
            admitted = self.admit(request, len, meter) => admitted,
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
            if self.holder.activity.unanswered() > 0 {
                _ = self.outbox.send((Frame::signal(Kind::Working, 0), None));
            }
        }
    }
}
