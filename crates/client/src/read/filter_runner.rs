//! Has osd-nodes run a read's filters, and gives their output in order.
//!
//! Each stripe runs on a node that holds it, several at once. Input that cannot be cut into stripes
//! runs as one stream on one node.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use berth_auth::capability::{Capability, FilterCapability};
use berth_buffer::Checked;
use berth_protocol::osd::{self, FilterJob, Output, Portion};
use berth_protocol::read::{Located, Readable, Reading};
use berth_rpc::backoff::Backoff;
use berth_rpc::osd::{call, call_on};
use berth_transport::Connection;

use berth_types::function::{Scope, common_scope};
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::{Instant, timeout};

use super::local_run::LocalRun;
use super::locator::{Locator, renewal_time};
use crate::connection::{Cluster, STREAMS_MAX};
use crate::task::Task;

const WINDOW_STRIPES: usize = 8;
/// The most output that a node gives in one answer.
pub const FILTER_OUTPUT_MAX_BYTES: usize = 8 << 20;
/// A node also gets the extents of this many bytes after its stripe, because the stripe's last
/// record usually ends within them.
const TAIL_BYTES: u64 = 128 << 10;
/// A stream pings its node this often while its reader pauses, or its connection would close as
/// idle.
const PING_INTERVAL: Duration = Duration::from_secs(10);

/// What a read does if its first node has more functions to run than threads.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum IfBusy {
    #[default]
    Wait,
    /// It fails with `Busy`, once.
    Fail,
}

pub struct FilterRunner {
    pub locator: Locator,
    /// The filters' whole input.
    range: Range<u64>,
    access: Access,
    if_busy: IfBusy,
    /// The start of the first stripe whose output has not been returned, or `None` at the end.
    position: Option<u64>,
    /// The stripes from `position` on that are running.
    running: VecDeque<Task<Answer>>,
    window_stripes: usize,
    /// All the input from `position` on must run as one stream.
    needs_stream: bool,
    stream: Option<Stream>,
}

/// The leader's permission to run the filters, and the extents that it has located for them.
struct Access {
    signed: Capability,
    /// What `signed` says.
    filters: FilterCapability,
    /// All the extents in `located`.
    extents: Vec<Readable>,
    located: Range<u64>,
    renew_at: Instant,
}

/// A node's answer, once its bytes have passed their checksum.
enum Answer {
    Output {
        bytes: Bytes,
        is_last: bool,
    },
    /// This stripe cannot run alone.
    NeedsStream,
}

struct Stream {
    answers: mpsc::Receiver<Result<Answer>>,
    _pulling: Task<()>,
    /// Some of its output has been returned. A function need not give the same output twice, so the
    /// stream cannot be started again after that.
    begun: bool,
    failure: Option<Error>,
}

/// How much of the input one job covers.
#[derive(Clone, Copy, PartialEq)]
enum Span {
    Stripe,
    Rest,
}

impl FilterRunner {
    pub fn new(
        locator: Locator,
        range: Range<u64>,
        located: Located,
        asked: Instant,
        if_busy: IfBusy,
    ) -> Result<Self> {
        let access = Access::new(located, range.start, asked)?;
        let FilterCapability { steps, claims, .. } = &access.filters;
        let needs_stream = common_scope(steps, claims.piece_bytes) == Scope::Object
            && range.end - range.start > claims.piece_bytes.into();
        Ok(Self {
            locator,
            position: Some(range.start),
            range,
            access,
            if_busy,
            running: VecDeque::new(),
            window_stripes: WINDOW_STRIPES,
            needs_stream,
            stream: None,
        })
    }

    /// Runs only as many stripes at once as can give `bytes` of output.
    pub fn limit_window(&mut self, bytes: usize) {
        self.window_stripes = (bytes / FILTER_OUTPUT_MAX_BYTES).clamp(1, WINDOW_STRIPES);
    }

    /// The most output that the running stripes can give.
    pub fn bytes_ahead(&self) -> usize {
        self.running.len() * FILTER_OUTPUT_MAX_BYTES
    }

    pub fn local_run(&self) -> LocalRun {
        let FilterCapability { steps, claims, .. } = self.access.filters.clone();
        LocalRun { steps, stripe_bytes: claims.piece_bytes, locator: self.locator.clone() }
    }

    /// The next output, or `None` at the end. It retries until the timeout, unless a stream has
    /// begun.
    pub async fn next_bytes(&mut self) -> Result<Option<Bytes>> {
        let mut backoff = Backoff::new(self.locator.cluster.timeout);
        while let Some(position) = self.position {
            self.locator.note_progress();
            let attempted = Instant::now();
            let output = if self.needs_stream {
                self.next_of_stream(position).await
            } else {
                self.next_of_stripes(position).await
            };
            let error = match output {
                Ok(bytes) if bytes.is_empty() => {
                    backoff = Backoff::new(self.locator.cluster.timeout);
                    continue;
                }
                Ok(bytes) => return Ok(Some(bytes)),
                Err(error) => error,
            };
            self.running.clear();
            self.stream.take_if(|stream| !stream.begun);
            self.access.renew_at = attempted;
            backoff.forgive(&error, attempted);
            match error.kind() {
                ErrorKind::Expired | ErrorKind::Unavailable | ErrorKind::Disconnected => {}
                ErrorKind::Busy => {
                    self.if_busy = IfBusy::Wait;
                    return Err(error);
                }
                _ => return Err(error),
            }
            let Locator { locker, name, .. } = &self.locator;
            let error =
                ErrorKind::Unavailable.because(format!("cannot filter {locker}/{name}: {error}"));
            if self.stream.is_some() {
                return Err(error);
            }
            backoff.wait(error).await?;
        }
        self.locator.keep_alive = None;
        Ok(None)
    }

    /// The output of the stripe at `position`, which may be empty. It starts the stripes after it
    /// too.
    async fn next_of_stripes(&mut self, position: u64) -> Result<Bytes> {
        let window = match self.if_busy {
            IfBusy::Wait => self.window_stripes,
            IfBusy::Fail => 1,
        };
        // The first stripe runs even if the range is empty, because a filter may still have output.
        while let start = position.saturating_add(self.running.len() as u64 * self.stripe_bytes())
            && (self.running.is_empty() || (start < self.range.end && self.running.len() < window))
        {
            let (address, run) = self.plan_run(start, Span::Stripe).await?;
            let lane = self.access.filters.claims.lane();
            let cluster = self.locator.cluster.clone();
            self.running.push_back(Task::spawn(async move {
                Answer::verify(call(&cluster.disks, &address, lane, run, Bytes::new()).await?)
            }));
        }
        let answer = (&mut self.running[0]).await?;
        self.running.pop_front();
        self.if_busy = IfBusy::Wait;
        let Answer::Output { bytes, .. } = answer else {
            self.running.clear();
            self.needs_stream = true;
            return Ok(Bytes::new());
        };
        self.position =
            position.checked_add(self.stripe_bytes()).filter(|next| *next < self.range.end);
        Ok(bytes)
    }

    /// The next output of the stream that starts at `position`, which may be empty.
    async fn next_of_stream(&mut self, position: u64) -> Result<Bytes> {
        let stream = match &mut self.stream {
            Some(stream) => stream,
            None => {
                let permit = stream_permit(&self.locator.cluster).await?;
                let (address, run) = self.plan_run(position, Span::Rest).await?;
                let connection = self.locator.cluster.disks.dial(&address).await?;
                self.stream.insert(Stream::start(connection, permit, run))
            }
        };
        let (bytes, is_last) = stream.next().await?;
        self.if_busy = IfBusy::Wait;
        if is_last {
            self.position = None;
        }
        Ok(bytes)
    }

    /// The address of a node, and the request that has it run the filters from `start` on.
    async fn plan_run(&mut self, start: u64, span: Span) -> Result<(String, osd::Run)> {
        let is_located = start >= self.range.end || self.access.located.contains(&start);
        if Instant::now() >= self.access.renew_at || !is_located {
            let reading = Reading::Again(self.access.signed.clone());
            let asked = Instant::now();
            let located = self.locator.locate(start..self.range.end, reading).await?;
            self.access = Access::new(located, start, asked)?;
        }
        let Access { signed, extents, located, .. } = &self.access;
        let located =
            start..located.end.min(start.saturating_add(self.stripe_bytes() + TAIL_BYTES));
        let extents: Vec<_> = extents.iter().filter_map(|extent| extent.within(&located)).collect();
        let address = self.choose_node(&extents)?;
        let job = FilterJob {
            filter_capability: signed.clone(),
            portion: Portion { whole: self.range.clone(), start, rest: span == Span::Rest },
            extents,
            located,
            unless_busy: self.if_busy == IfBusy::Fail,
        };
        Ok((address, osd::Run { job: job.into() }))
    }

    /// Prefers a node that has not failed lately, and among those one that holds the longest
    /// extent.
    fn choose_node(&self, extents: &[Readable]) -> Result<String> {
        let longest = extents.iter().rev().max_by_key(|extent| extent.len);
        let longest = longest.map(|extent| extent.capability.claims()).transpose()?;
        let holders = longest.iter().flat_map(|claims| &claims.replicas);
        let claims = &self.access.filters.claims;
        let addresses = holders.chain(&claims.replicas).map(|replica| replica.address.as_str());
        let disks = &self.locator.cluster.disks;
        let address = addresses.min_by_key(|address| disks.is_suspect(address, claims.lane()));
        let address = address.ok_or_else(|| ErrorKind::Unavailable.because("no osd-node is up"))?;
        Ok(address.to_owned())
    }

    fn stripe_bytes(&self) -> u64 {
        self.access.filters.claims.piece_bytes.into()
    }
}

impl Access {
    fn new(located: Located, start: u64, asked: Instant) -> Result<Self> {
        let missing = || ErrorKind::Other.because("the answer lacks the filters' capability");
        let signed = located.filter_capability.ok_or_else(missing)?;
        Ok(Self {
            filters: signed.filter_capability()?,
            signed,
            extents: located.extents,
            located: start..located.end,
            renew_at: renewal_time(asked, located.valid_ms),
        })
    }
}

impl Answer {
    /// Checks the payload of a node's response.
    fn verify((response, payload): (Output, Bytes)) -> Result<Self> {
        let (crc, is_last) = match response {
            Output::Last(crc) => (crc, true),
            Output::More(crc) => (crc, false),
            Output::Unsplit => return Ok(Self::NeedsStream),
        };
        let changed = |_| ErrorKind::Unavailable.because("a function's output changed on its way");
        let bytes = Checked::verify(payload, crc).map_err(changed)?.into_bytes();
        Ok(Self::Output { bytes, is_last })
    }
}

impl Stream {
    /// Starts `run` on a connection of its own. The node ends the run when that closes.
    fn start(connection: Connection, permit: OwnedSemaphorePermit, run: osd::Run) -> Self {
        let (sender, answers) = mpsc::channel(1);
        let _pulling = Task::spawn(async move {
            let _permit = permit;
            pull(connection, run, sender).await
        });
        Self { answers, _pulling, begun: false, failure: None }
    }

    /// The next output, and whether it is the last. After a failure, it repeats that failure.
    async fn next(&mut self) -> Result<(Bytes, bool)> {
        let error = match self.answers.recv().await {
            Some(Ok(Answer::Output { bytes, is_last })) => {
                self.begun |= !bytes.is_empty();
                return Ok((bytes, is_last));
            }
            Some(Err(error)) => error,
            Some(Ok(Answer::NeedsStream)) | None => match self.failure.take() {
                Some(failure) => failure,
                None => ErrorKind::Other.because("a function's stream was cut short"),
            },
        };
        self.failure = Some(error.clone());
        Err(error)
    }
}

/// Waits until the client may open one more stream.
async fn stream_permit(cluster: &Cluster) -> Result<OwnedSemaphorePermit> {
    let permit = timeout(cluster.timeout, cluster.streams.clone().acquire_owned()).await;
    permit.ok().and_then(Result::ok).ok_or_else(|| {
        ErrorKind::Unavailable.because(format!(
            "this client has {STREAMS_MAX} streams through functions open: finish or drop one"
        ))
    })
}

/// Asks for one output after another, as fast as `answers` is read.
async fn pull(
    connection: Connection,
    run: osd::Run,
    answers: mpsc::Sender<Result<Answer>>,
) -> Result<()> {
    let mut response = call_on(&connection, run).await;
    loop {
        let answer = response.and_then(Answer::verify);
        let has_more = matches!(answer, Ok(Answer::Output { is_last: false, .. }));
        let room = loop {
            match timeout(PING_INTERVAL, answers.reserve()).await {
                Ok(Ok(room)) => break room,
                Ok(Err(_reader_is_gone)) => return Ok(()),
                Err(_elapsed) => _ = call_on(&connection, osd::Ping).await,
            }
        };
        room.send(answer);
        if !has_more {
            return Ok(());
        }
        response = call_on(&connection, osd::Pull).await;
    }
}
