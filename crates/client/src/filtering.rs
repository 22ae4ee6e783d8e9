//! Has osd-nodes run a read's filters: each stripe on a node that holds it, and the outputs in order.
//! What cannot be cut into stripes runs as one stream.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use berth_auth::capability::{Capability, FilterCapability};
use berth_buffer::Checked;
use berth_protocol::osd;
use berth_protocol::osd::{FilterJob, Message, Output, Portion};
use berth_protocol::read::{Located, Readable, Reading};
use berth_rpc::backoff::Backoff;
use berth_transport::Connection;
use berth_types::codec::{decode, encode};
use berth_types::function::{Scope, common_scope};
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use crate::download::Version;
use crate::local::LocalRun;
use crate::task::Task;

const WINDOW_STRIPES: usize = 8;
/// A stripe's last record mostly ends within this much of the next.
const TAIL_BYTES: u64 = 128 << 10;
/// A stream's connection would be closed as idle while its reader pauses.
const PING_INTERVAL: Duration = Duration::from_secs(10);

/// Bytes and whether they are the last, or `None` for a stripe that cannot run alone.
type Answer = Option<(Bytes, bool)>;

pub struct Filtering {
    version: Version,
    whole: Range<u64>,
    grant: Grant,
    unless_busy: bool,
    /// The first stripe whose output has not been returned, or `None` at the end.
    position: Option<u64>,
    /// The stripes from `position` on.
    running: VecDeque<Task<Answer>>,
    /// All from `position` on must be one stream.
    unsplit: bool,
    stream: Option<Stream>,
}

struct Grant {
    signed: Capability,
    filter_capability: FilterCapability,
    extents: Vec<Readable>,
    located: Range<u64>,
    stale: Instant,
}

struct Stream {
    answers: mpsc::Receiver<Result<Answer>>,
    _pulling: Task<()>,
    /// Some of it has been returned. Functions need not repeat themselves, so it cannot start again.
    begun: bool,
    failure: Option<Error>,
}

impl Grant {
    fn new(located: Located, start: u64, asked: Instant) -> Result<Self> {
        let signed = located
            .filter_capability
            .ok_or_else(|| ErrorKind::Other.because("the answer lacks the warrant"))?;
        let stale = asked + Duration::from_millis(located.valid_ms / 3);
        Ok(Self {
            filter_capability: signed.filter_capability()?,
            signed,
            extents: located.extents,
            located: start..located.end,
            stale,
        })
    }
}

fn open(answer: Result<(Vec<u8>, Bytes)>) -> Result<Answer> {
    let (header, payload) = answer?;
    let (crc, last) = match decode(&header)? {
        Output::Last(crc) => (crc, true),
        Output::More(crc) => (crc, false),
        Output::Unsplit => return Ok(None),
    };
    let changed = |_| ErrorKind::Unavailable.because("a function's output changed on its way");
    Ok(Some((Checked::verify(payload, crc).map_err(changed)?.into_bytes(), last)))
}

/// Runs a stream on a connection of its own, whose end is the run's.
async fn pull(
    connection: Connection,
    mut request: Message,
    answers: mpsc::Sender<Result<Answer>>,
) -> Result<()> {
    let call = |request: &Message| connection.call(encode(request).into(), Bytes::new());
    loop {
        let answer = open(call(&request).await);
        let more = matches!(answer, Ok(Some((_, false))));
        loop {
            match timeout(PING_INTERVAL, answers.reserve()).await {
                Ok(Ok(room)) => break room.send(answer),
                Ok(Err(_)) => return Ok(()),
                Err(_) => _ = call(&Message::Ping(osd::Ping)).await,
            }
        }
        if !more {
            return Ok(());
        }
        request = Message::Pull(osd::Pull);
    }
}

impl Filtering {
    pub fn new(
        version: Version,
        whole: Range<u64>,
        located: Located,
        asked: Instant,
        unless_busy: bool,
    ) -> Result<Self> {
        let grant = Grant::new(located, whole.start, asked)?;
        let FilterCapability { steps, claims, .. } = &grant.filter_capability;
        let unsplit = common_scope(steps, claims.piece_bytes) == Scope::Object
            && whole.end - whole.start > claims.piece_bytes.into();
        let (position, running) = (Some(whole.start), VecDeque::new());
        Ok(Self { version, whole, grant, unless_busy, position, running, unsplit, stream: None })
    }

    pub fn local_run(&self) -> LocalRun {
        let FilterCapability { steps, claims, .. } = self.grant.filter_capability.clone();
        LocalRun { steps, stripe_bytes: claims.piece_bytes, version: self.version.clone() }
    }

    fn stripe_bytes(&self) -> u64 {
        self.grant.filter_capability.claims.piece_bytes.into()
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let mut backoff = Backoff::new(self.version.cluster.timeout);
        while let Some(position) = self.position {
            let attempted = Instant::now();
            let error = match self.attempt(position).await {
                Ok(bytes) if bytes.is_empty() => {
                    backoff = Backoff::new(self.version.cluster.timeout);
                    continue;
                }
                Ok(bytes) => return Ok(Some(bytes)),
                Err(error) => error,
            };
            self.running.clear();
            self.unless_busy &= error.kind() != ErrorKind::Busy;
            self.stream.take_if(|stream| !stream.begun);
            self.grant.stale = attempted;
            backoff.forgive(&error, attempted);
            let (ErrorKind::Expired | ErrorKind::Unavailable | ErrorKind::Disconnected) =
                error.kind()
            else {
                return Err(error);
            };
            let Version { locker, name, .. } = &self.version;
            let error =
                ErrorKind::Unavailable.because(format!("cannot filter {locker}/{name}: {error}"));
            match self.stream {
                Some(_) => return Err(error),
                None => backoff.wait(error).await?,
            }
        }
        Ok(None)
    }

    /// Some output, which may be empty.
    async fn attempt(&mut self, position: u64) -> Result<Bytes> {
        if self.unsplit {
            return self.next_of_stream(position).await;
        }
        let window = if self.unless_busy { 1 } else { WINDOW_STRIPES };
        while let start = position.saturating_add(self.running.len() as u64 * self.stripe_bytes())
            && (self.running.is_empty() || (start < self.whole.end && self.running.len() < window))
        {
            let ((address, request), lane) =
                (self.request(start, false).await?, self.grant.filter_capability.claims.lane());
            let (cluster, header) = (self.version.cluster.clone(), encode(&request).into());
            let run =
                async move { open(cluster.disks.call(&address, lane, header, Bytes::new()).await) };
            self.running.push_back(Task::spawn(run));
        }
        let answer = (&mut self.running[0]).await?;
        self.running.pop_front();
        self.unless_busy = false;
        let Some((bytes, _)) = answer else {
            self.running.clear();
            self.unsplit = true;
            return Ok(Bytes::new());
        };
        self.position =
            position.checked_add(self.stripe_bytes()).filter(|next| *next < self.whole.end);
        Ok(bytes)
    }

    async fn next_of_stream(&mut self, position: u64) -> Result<Bytes> {
        let stream = match &mut self.stream {
            Some(stream) => stream,
            None => {
                let (address, request) = self.request(position, true).await?;
                let (connection, (sender, answers)) =
                    (self.version.cluster.disks.dial(&address).await?, mpsc::channel(1));
                let _pulling = Task::spawn(pull(connection, request, sender));
                self.stream.insert(Stream { answers, _pulling, begun: false, failure: None })
            }
        };
        let cut = || {
            stream
                .failure
                .clone()
                .unwrap_or_else(|| ErrorKind::Other.because("a function's stream was cut short"))
        };
        let answer = stream
            .answers
            .recv()
            .await
            .transpose()
            .and_then(|answer| answer.flatten().ok_or_else(cut));
        let (bytes, last) = answer.inspect_err(|error| stream.failure = Some(error.clone()))?;
        stream.begun |= !bytes.is_empty();
        self.unless_busy = false;
        self.position.take_if(|_| last);
        Ok(bytes)
    }

    /// The run that starts at `start`, and a node for it.
    async fn request(&mut self, start: u64, rest: bool) -> Result<(String, Message)> {
        let Grant { located, stale, signed, .. } = &self.grant;
        if Instant::now() >= *stale || (start < self.whole.end && !located.contains(&start)) {
            let asked = Instant::now();
            let located =
                self.version.locate(start..self.whole.end, Reading::Again(signed.clone())).await?;
            self.grant = Grant::new(located, start, asked)?;
        }
        let Grant { signed, filter_capability, extents, located, .. } = &self.grant;
        let located =
            start..located.end.min(start.saturating_add(self.stripe_bytes() + TAIL_BYTES));
        let extents: Vec<_> = extents.iter().filter_map(|extent| extent.within(&located)).collect();
        let longest = extents.iter().rev().max_by_key(|extent| extent.len);
        let holders = longest
            .map(|extent| extent.capability.claims())
            .transpose()?
            .map(|claims| claims.replicas);
        let nodes = holders.iter().flatten().chain(&filter_capability.claims.replicas);
        let is_suspect = |address| {
            self.version.cluster.disks.is_suspect(address, filter_capability.claims.lane())
        };
        let node = nodes
            .map(|replica| replica.address.as_str())
            .min_by_key(|address| is_suspect(*address));
        let node = node.ok_or_else(|| ErrorKind::Unavailable.because("no osd-node is up"))?;
        let portion = Portion { whole: self.whole.clone(), start, rest };
        let run = FilterJob {
            filter_capability: signed.clone(),
            portion,
            extents,
            located,
            unless_busy: self.unless_busy,
        };
        Ok((node.to_owned(), Message::Run(osd::Run { job: run.into() })))
    }
}
