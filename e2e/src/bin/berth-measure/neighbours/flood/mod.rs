//! Makes a load, on one thread, and counts what becomes of its requests.
//!
//! A load is a function that prepares what it needs, calls [`Flooder::begin`], and then never ends
//! unless it fails. It is stopped by being dropped, with its runtime and its connections.

mod crowd;
mod filling;
mod native;
mod s3;
mod silent;
mod tally;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

pub use self::tally::Tally;
use super::fault::{Fault, Result};
use super::loads::Load;
use super::tenant::Tenant;
use crate::block_on;

const PREPARE_PATIENCE: Duration = Duration::from_secs(180);
/// A load that has a set amount of work must do it in this time.
const WORK_PATIENCE: Duration = Duration::from_secs(60);
/// A client that is turned away while it tries to hold something comes back after this time.
const RETURN_PAUSE: Duration = Duration::from_secs(1);

/// A load on its thread. Dropping this stops it.
pub struct Flood {
    flooder: Arc<Flooder>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Flood {
    /// Blocks until the load is ready to begin, or has failed.
    pub fn prepare(load: Load, tenant: Tenant, shrink: u64) -> Self {
        let (ready, is_ready) = mpsc::channel();
        let (stop, stopped) = oneshot::channel();
        let flooder = Arc::new(Flooder {
            tenant,
            shrink: shrink as usize,
            tally: Mutex::default(),
            ready,
            go: Notify::new(),
            has_work_left: AtomicBool::new(false),
        });
        let own = flooder.clone();
        let thread = thread::spawn(move || {
            block_on(async {
                tokio::select! {
                    Err(fault) = own.make(load) => own.give_up(&fault.to_string()),
                    _ = stopped => {}
                }
            });
        });
        if is_ready.recv_timeout(PREPARE_PATIENCE).is_err() {
            flooder.give_up(&format!("it was not prepared in {PREPARE_PATIENCE:?}"));
        }
        Self { flooder, stop: Some(stop), thread: Some(thread) }
    }

    /// Lets it begin, and blocks for `span`, or for longer if it has a set amount of work. The load
    /// goes on afterwards, so that the victims' last requests meet it too.
    pub fn run(&self, span: Duration) {
        let started = Instant::now();
        self.flooder.go.notify_one();
        thread::sleep(span);
        while self.flooder.has_work_left.load(Relaxed) {
            if started.elapsed() > WORK_PATIENCE {
                return self.flooder.give_up("it did not do its work in a minute");
            }
            thread::sleep(Duration::from_millis(100));
        }
    }

    /// What it has done so far.
    pub fn tally(&self) -> Tally {
        self.flooder.tally.lock().clone()
    }
}

impl Drop for Flood {
    fn drop(&mut self) {
        drop(self.stop.take());
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// What a load works with.
struct Flooder {
    tenant: Tenant,
    shrink: usize,
    tally: Mutex<Tally>,
    ready: mpsc::Sender<()>,
    go: Notify,
    has_work_left: AtomicBool,
}

impl Flooder {
    async fn make(&self, load: Load) -> Result {
        match load {
            Load::None => {
                self.begin().await;
                Ok(())
            }
            Load::EmptyObjects => filling::empty_objects(self).await,
            Load::BegunUploads => filling::begun_uploads(self).await,
            Load::TinyObjects => filling::tiny_objects(self).await,
            Load::OpenPuts => filling::open_puts(self).await,
            Load::SlowReads => filling::slow_reads(self).await,
            Load::Listings => s3::listings(self).await,
            Load::UnreadListings => s3::unread_listings(self).await,
            Load::PausedAppends => s3::paused_appends(self).await,
            Load::Heads => s3::heads(self).await,
            Load::EmptyPuts => s3::empty_puts(self).await,
            Load::AnonymousReads => s3::anonymous_reads(self).await,
            Load::AnonymousRefusals => s3::anonymous_refusals(self).await,
            Load::SetAttr => native::set_attributes(self).await,
            Load::RefusedCommands => native::refused_commands(self).await,
            Load::Backlog => native::backlog(self).await,
            Load::Patterns => native::patterns(self).await,
            Load::FunctionCalls => native::function_calls(self).await,
            Load::LoopingFunctions => native::looping_functions(self).await,
            Load::SilentGateway => silent::at_gateway(self).await,
            Load::SilentNodes => silent::at_nodes(self).await,
            Load::SilentMembers => silent::at_members(self).await,
            Load::Crowd => crowd::lockers_and_keys(self).await,
        }
    }

    /// `count`, or less of it in a trial.
    fn scaled(&self, count: usize) -> usize {
        count.div_ceil(self.shrink)
    }

    /// Says that the load is prepared, and waits until the victims are too.
    async fn begin(&self) {
        _ = self.ready.send(());
        self.go.notified().await;
    }

    fn give_up(&self, reason: &str) {
        self.tally.lock().breakdown.get_or_insert_with(|| reason.into());
        self.has_work_left.store(false, Relaxed);
        _ = self.ready.send(());
    }

    /// Makes one request, and counts it. Gives its result if it succeeds.
    async fn count<T, E: Into<Fault>>(
        &self,
        request: impl Future<Output = std::result::Result<T, E>>,
    ) -> Option<T> {
        self.tally.lock().sent += 1;
        let outcome = request.await.map_err(Into::into);
        self.tally.lock().note(outcome.as_ref().err());
        // A request that fails at once must not keep the thread from the others.
        tokio::task::yield_now().await;
        outcome.ok()
    }

    /// Begins, and runs `client` this many times at once, each with its number.
    async fn clients(&self, count: usize, client: impl AsyncFn(usize)) -> Result {
        self.begin().await;
        join_all((0..self.scaled(count)).map(|number| client(number))).await;
        Ok(())
    }

    /// Begins, and keeps this many requests in flight. It never backs off.
    async fn repeat<T, E: Into<Fault>>(
        &self,
        in_flight: usize,
        request: impl AsyncFn() -> std::result::Result<T, E>,
    ) -> Result {
        let client = async |_| loop {
            self.count(request()).await;
        };
        self.clients(in_flight, client).await
    }

    /// Begins, and has this many clients hold what `take` gets them. One that gets nothing tries
    /// again.
    async fn hold<T>(&self, clients: usize, take: impl AsyncFn() -> Result<T>) -> Result {
        let client = async |_| loop {
            match self.count(take()).await {
                Some(_held) => std::future::pending().await,
                None => tokio::time::sleep(RETURN_PAUSE).await,
            }
        };
        self.clients(clients, client).await
    }
}

/// Runs `step` for each number below `count`, many at a time, to prepare a load.
async fn prepare_each<T>(count: usize, step: impl AsyncFn(usize) -> Result<T>) -> Result<Vec<T>> {
    use futures_util::{StreamExt, TryStreamExt, stream};
    stream::iter(0..count).map(|number| step(number)).buffered(32).try_collect().await
}
