//! The caller's end of a connection.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use berth_types::codec::decode;
use berth_types::limits::{INLINE_MAX_BYTES, STRIPE_MAX_BYTES, check_count};
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures_util::future::select_all;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, BufReader, ReadBuf};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::frame::{self, Frame, Kind, Prefix, malformed};
use super::handshake::{Credentials, introduce};
use super::outbox::{self, Outgoing};
use super::tls::{Binding, ClientTls};
use super::{Stream, trust};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// While a dial meets silence, another starts beside it after each of these times. A load balancer
/// may have sent the first to a server that has just gone.
const DIAL_STARTS: [Duration; 3] = [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(2)];
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// A server at work says so every second, so one that is silent this long is frozen or cut off.
/// Counting checks, not time, keeps a pause of this process from condemning its peers.
const SILENT_CHECKS_MAX: u32 = 6;

/// The caller closes an idle connection long before the server would, so no request meets the
/// close.
const IDLE_CHECKS_MAX: u32 = 60;
/// The bytes of small payloads that may be unanswered. Further ones wait here.
const STANDING_CREDIT_BYTES: usize = 512 << 10;
const INLINE_CHARGE_MIN_BYTES: usize = 4 << 10;

/// An answer's header and payload.
pub type Answer = (Vec<u8>, Bytes);

/// A connection to one server. It closes when dropped.
pub struct Connection {
    outbox: mpsc::UnboundedSender<Outgoing>,
    calls: Arc<Mutex<Calls>>,
    header_max: usize,
    standing_credit: Semaphore,
}

#[derive(Default)]
struct Calls {
    last_id: u64,
    waiting: HashMap<u64, Call>,
    broken: Option<Error>,
    went_silent: bool,
}

struct Call {
    caller: oneshot::Sender<Result<Answer>>,
    offered: Option<Bytes>,
}

impl Connection {
    /// Connects. The name is resolved anew each time.
    pub async fn dial(address: &str, tls: Option<&ClientTls>, who: &Credentials) -> Result<Self> {
        let attempts = DIAL_STARTS.map(|start| {
            Box::pin(async move {
                if start.is_zero() {
                    return open(address, tls, who).await;
                }
                sleep(start).await;
                match open(address, tls, who).await {
                    // The first dial may only be slow.
                    Err(_) => std::future::pending().await,
                    answered => answered,
                }
            })
        });
        let dialled = timeout(DIAL_TIMEOUT, async { select_all(attempts).await.0 }).await;
        let stream =
            dialled.unwrap_or_else(|_| Ok(Err(ErrorKind::Unavailable.because("timed out"))));
        let stream = stream.unwrap_or_else(|error| Err(explain(&error))).map_err(|error| {
            error.kind().because(format!("cannot connect to {address}: {error}"))
        })?;
        let (outbox, frames) = mpsc::unbounded_channel();
        let calls = Arc::<Mutex<Calls>>::default();
        tokio::spawn(run(stream, outbox.downgrade(), frames, calls.clone(), address.to_owned()));
        let header_max = match who {
            Credentials::Server(_) => frame::SERVER_HEADER_MAX_BYTES,
            _ => frame::CLIENT_HEADER_MAX_BYTES,
        };
        Ok(Self {
            outbox,
            calls,
            header_max,
            standing_credit: Semaphore::new(STANDING_CREDIT_BYTES),
        })
    }

    /// Sends a request and waits for its answer. A large payload stays here until the server gives
    /// credit for it. Dropping the future withdraws the request, if it has not been admitted.
    pub async fn call(&self, header: Bytes, payload: Bytes) -> Result<Answer> {
        check_count("bytes in a request", header.len(), self.header_max)?;
        check_count("bytes in a piece", payload.len(), STRIPE_MAX_BYTES as usize)?;
        let offered = (payload.len() > INLINE_MAX_BYTES).then(|| payload.clone());
        let mut _credit = None;
        if offered.is_none() && !payload.is_empty() {
            let bytes = payload.len().max(INLINE_CHARGE_MIN_BYTES) as u32;
            _credit = self.standing_credit.acquire_many(bytes).await.ok();
        }
        let (caller, answer) = oneshot::channel();
        let id = {
            let mut calls = self.calls.lock();
            if let Some(error) = &calls.broken {
                return Err(ErrorKind::Unavailable.because(error.to_string()));
            }
            calls.last_id += 1;
            let id = calls.last_id;
            let kind = if offered.is_some() { Kind::Offer } else { Kind::Request };
            calls.waiting.insert(id, Call { caller, offered });
            // If the writer is gone, `run` is about to fail every waiting call.
            _ = self.outbox.send((Frame { kind, id, header, payload }, None));
            id
        };
        let unanswered = Unanswered { connection: self, id };
        let answer = answer.await;
        std::mem::forget(unanswered);
        answer.unwrap_or_else(|_| Err(ErrorKind::Disconnected.because("the runtime stopped")))
    }

    pub(super) fn is_broken(&self) -> bool {
        self.calls.lock().broken.is_some()
    }

    /// Whether every request has been answered, those that were withdrawn too.
    pub(super) fn is_quiet(&self) -> bool {
        self.calls.lock().waiting.is_empty()
    }

    pub(super) fn went_silent(&self) -> bool {
        self.calls.lock().went_silent
    }
}

/// Withdraws its request when dropped. The server answers it all the same.
struct Unanswered<'a> {
    connection: &'a Connection,
    id: u64,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if let Some(call) = self.connection.calls.lock().waiting.get_mut(&self.id) {
            call.offered = None;
            _ = self.connection.outbox.send((Frame::signal(Kind::Withdraw, self.id), None));
        }
    }
}

async fn open(
    address: &str,
    tls: Option<&ClientTls>,
    who: &Credentials,
) -> io::Result<Result<Stream>> {
    let socket = berth_world::connect(address).await?;
    let (mut stream, binding) = match tls {
        Some(tls) => tls.connect(socket).await?,
        None => (socket, Binding::default()),
    };
    Ok(introduce(&mut stream, binding, who).await?.map(|()| stream))
}

fn explain(error: &io::Error) -> Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(refusal @ rustls::Error::InvalidCertificate(_)) => ErrorKind::Unauthenticated
            .because(format!("it is not trusted, as {}", trust::explain(refusal))),
        Some(rustls::Error::InvalidMessage(_)) => {
            ErrorKind::Unavailable.because("it does not use TLS, or is not a Berth server")
        }
        _ => ErrorKind::Unavailable.because(error.to_string()),
    }
}

async fn run(
    stream: Stream,
    outbox: mpsc::WeakUnboundedSender<Outgoing>,
    frames: mpsc::UnboundedReceiver<Outgoing>,
    calls: Arc<Mutex<Calls>>,
    address: String,
) {
    let (reader, writer) = tokio::io::split(stream);
    let heard = AtomicBool::new(false);
    let reader = BufReader::with_capacity(32 << 10, WatchedReader { reader, heard: &heard });
    let ended = tokio::select! {
        biased;
        ended = outbox::drain(frames, writer) => ended,
        ended = deliver(reader, &calls, outbox) => ended,
        ended = watch(&heard, &calls) => ended,
    };
    let cause = ended.err().map_or_else(|| "closed".to_owned(), |error| error.to_string());
    let error =
        ErrorKind::Disconnected.because(format!("lost the connection to {address}: {cause}"));
    let mut calls = calls.lock();
    for (_, call) in calls.waiting.drain() {
        _ = call.caller.send(Err(error.clone()));
    }
    calls.broken = Some(error);
}

async fn deliver(
    mut reader: impl AsyncRead + Unpin,
    calls: &Mutex<Calls>,
    outbox: mpsc::WeakUnboundedSender<Outgoing>,
) -> io::Result<()> {
    loop {
        let prefix = Prefix::read(&mut reader, frame::SERVER_HEADER_MAX_BYTES).await?;
        if matches!(prefix.kind, Kind::Request | Kind::Offer | Kind::Payload | Kind::Withdraw) {
            return Err(malformed("the server sent a request"));
        }
        let header = prefix.header(&mut reader).await?;
        let payload = prefix.payload(&mut reader).await?;
        let outcome = match prefix.kind {
            Kind::Credit => {
                let offered =
                    calls.lock().waiting.get_mut(&prefix.id).and_then(|call| call.offered.take());
                if let Some((payload, outbox)) = offered.zip(outbox.upgrade()) {
                    _ = outbox
                        .send((Frame { payload, ..Frame::signal(Kind::Payload, prefix.id) }, None));
                }
                continue;
            }
            Kind::Answer => Ok((header, payload)),
            Kind::Failure => Err(decode(&header).map_err(|error| malformed(error.to_string()))?),
            _ => continue,
        };
        if let Some(call) = calls.lock().waiting.remove(&prefix.id) {
            _ = call.caller.send(outcome);
        }
    }
}

async fn watch(heard: &AtomicBool, calls: &Mutex<Calls>) -> io::Result<()> {
    let mut silent_checks = 0;
    let mut idle_checks = 0;
    while silent_checks < SILENT_CHECKS_MAX {
        sleep(WATCH_INTERVAL).await;
        let quiet = !heard.swap(false, Relaxed);
        let mut calls = calls.lock();
        let idle = calls.waiting.is_empty();
        silent_checks = if quiet && !idle { silent_checks + 1 } else { 0 };
        idle_checks = if quiet && idle { idle_checks + 1 } else { 0 };
        if idle_checks >= IDLE_CHECKS_MAX {
            calls.broken = Some(ErrorKind::Unavailable.because("the connection was idle"));
            return Ok(());
        }
    }
    calls.lock().went_silent = true;
    Err(io::Error::new(io::ErrorKind::TimedOut, "it stopped answering"))
}

/// Notes each arrival of bytes, so that a large answer on a slow link is not taken for silence.
struct WatchedReader<'a, R> {
    reader: R,
    heard: &'a AtomicBool,
}

impl<R: AsyncRead + Unpin> AsyncRead for WatchedReader<'_, R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.reader).poll_read(context, buffer);
        if poll.is_ready() {
            self.heard.store(true, Relaxed);
        }
        poll
    }
}
