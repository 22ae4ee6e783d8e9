//! The caller's end of a connection.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, BufReader, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::Stream;
use super::frame::{self, Frame, Kind, Prefix, junk};
use super::handshake::{Credentials, introduce};
use super::outbox::{self, Outgoing};
use super::tls::{Binding, ClientTls};
use crate::codec::decode;
use crate::limits::{STRIPE_MAX_BYTES, check_count};
use crate::{Error, ErrorKind, Result};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// A server at work says so every second, so one that is silent this long is frozen or cut off.
/// Counting looks, not time, keeps a pause of this process from condemning its peers.
const SILENT_LOOKS_MAX: u32 = 6;

/// An answer's header and payload.
pub type Answer = (Vec<u8>, Bytes);

/// A connection to one server. It closes when dropped.
pub struct Connection {
    outbox: mpsc::UnboundedSender<Outgoing>,
    calls: Arc<Mutex<Calls>>,
    header_max: usize,
}

#[derive(Default)]
struct Calls {
    last_id: u64,
    waiting: HashMap<u64, oneshot::Sender<Result<Answer>>>,
    broken: Option<Error>,
    went_silent: bool,
}

impl Connection {
    /// Connects. The name is resolved anew each time.
    pub async fn dial(address: &str, tls: Option<&ClientTls>, who: &Credentials) -> Result<Self> {
        let dialled = timeout(DIAL_TIMEOUT, open(address, tls, who)).await;
        let stream =
            dialled.unwrap_or_else(|_| Ok(Err(ErrorKind::Unavailable.because("timed out"))));
        let stream = stream.unwrap_or_else(|error| Err(explain(&error))).map_err(|error| {
            error.kind().because(format!("cannot connect to {address}: {error}"))
        })?;
        let (outbox, frames) = mpsc::unbounded_channel();
        let calls = Arc::<Mutex<Calls>>::default();
        tokio::spawn(run(stream, frames, calls.clone(), address.to_owned()));
        let header_max = match who {
            Credentials::Server(_) => frame::SERVER_HEADER_MAX_BYTES,
            _ => frame::CLIENT_HEADER_MAX_BYTES,
        };
        Ok(Self { outbox, calls, header_max })
    }

    /// Sends a request and waits for its answer. Dropping the future does not take it back.
    pub async fn call(&self, header: Bytes, payload: Bytes) -> Result<Answer> {
        check_count("bytes in a request", header.len(), self.header_max)?;
        check_count("bytes in a piece", payload.len(), STRIPE_MAX_BYTES as usize)?;
        let (sender, answer) = oneshot::channel();
        {
            let mut calls = self.calls.lock();
            if let Some(error) = &calls.broken {
                return Err(ErrorKind::Unavailable.because(error.to_string()));
            }
            calls.last_id += 1;
            let id = calls.last_id;
            calls.waiting.insert(id, sender);
            // If the writer is gone, `run` is about to fail every waiting call.
            _ = self
                .outbox
                .send((Frame { kind: Kind::Request, id, header, payload }, [None, None]));
        }
        answer.await.unwrap_or_else(|_| Err(ErrorKind::Disconnected.because("the runtime stopped")))
    }

    pub(super) fn is_broken(&self) -> bool {
        self.calls.lock().broken.is_some()
    }

    pub(super) fn went_silent(&self) -> bool {
        self.calls.lock().went_silent
    }
}

async fn open(
    address: &str,
    tls: Option<&ClientTls>,
    who: &Credentials,
) -> io::Result<Result<Stream>> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let (mut stream, binding) = match tls {
        Some(tls) => tls.connect(socket).await?,
        None => (Box::new(socket) as Stream, Binding::default()),
    };
    Ok(introduce(&mut stream, binding, who).await?.map(|()| stream))
}

fn explain(error: &io::Error) -> Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(cause)) => ErrorKind::Unauthenticated.because(
            format!("its certificate is not trusted ({cause}): is this its cluster's CA?"),
        ),
        Some(rustls::Error::InvalidMessage(_)) => {
            ErrorKind::Unavailable.because("it does not use TLS, or is not a Berth server")
        }
        _ => ErrorKind::Unavailable.because(error.to_string()),
    }
}

async fn run(
    stream: Stream,
    frames: mpsc::UnboundedReceiver<Outgoing>,
    calls: Arc<Mutex<Calls>>,
    address: String,
) {
    let (reader, writer) = tokio::io::split(stream);
    let heard = AtomicBool::new(false);
    let reader = BufReader::with_capacity(32 << 10, Noticing { reader, heard: &heard });
    let ended = tokio::select! {
        biased;
        ended = outbox::drain(frames, writer) => ended,
        ended = deliver(reader, &calls) => ended,
        ended = watch(&heard, &calls) => ended,
    };
    let cause = ended.err().map_or_else(|| "closed".to_owned(), |error| error.to_string());
    let error =
        ErrorKind::Disconnected.because(format!("lost the connection to {address}: {cause}"));
    let mut calls = calls.lock();
    for (_, caller) in calls.waiting.drain() {
        _ = caller.send(Err(error.clone()));
    }
    calls.broken = Some(error);
}

async fn deliver(mut reader: impl AsyncRead + Unpin, calls: &Mutex<Calls>) -> io::Result<()> {
    loop {
        let prefix = Prefix::read(&mut reader, frame::SERVER_HEADER_MAX_BYTES).await?;
        let header = prefix.header(&mut reader).await?;
        let payload = prefix.payload(&mut reader).await?;
        let outcome = match prefix.kind {
            Kind::Working => continue,
            Kind::Answer => Ok((header, payload)),
            Kind::Failure => Err(decode(&header).map_err(|error| junk(error.to_string()))?),
            Kind::Request => return Err(junk("the server sent a request")),
        };
        if let Some(caller) = calls.lock().waiting.remove(&prefix.id) {
            _ = caller.send(outcome);
        }
    }
}

async fn watch(heard: &AtomicBool, calls: &Mutex<Calls>) -> io::Result<()> {
    let mut silent_looks = 0;
    while silent_looks < SILENT_LOOKS_MAX {
        sleep(WATCH_INTERVAL).await;
        let silent = !heard.swap(false, Relaxed) && !calls.lock().waiting.is_empty();
        silent_looks = if silent { silent_looks + 1 } else { 0 };
    }
    calls.lock().went_silent = true;
    Err(io::Error::new(io::ErrorKind::TimedOut, "it stopped answering"))
}

/// Notes each arrival of bytes, so that a large answer on a slow link is not taken for silence.
struct Noticing<'a, R> {
    reader: R,
    heard: &'a AtomicBool,
}

impl<R: AsyncRead + Unpin> AsyncRead for Noticing<'_, R> {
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
