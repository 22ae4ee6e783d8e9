//! Asynchronous requests for programs that have no runtime of their own.

mod handle;
mod queues;
mod registry;

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_types::{ErrorKind, Result};
pub use handle::{QueueLimits, Request, RequestGroup, RequestId, RequestState};
use parking_lot::{Condvar, Mutex};
use registry::{Registry, Watcher};
use tokio::runtime::{Builder, Handle, Runtime};

use crate::task::Task;
use crate::{Client, Config, Locker};

/// A connection that runs requests on threads of its own. Its calls are plain functions, for any
/// thread that is not running async code.
///
/// Each locker has one bounded queue, and the queues are served in turn. A request stays known,
/// with its result, until it is retired. Dropping the connection abandons the requests that are
/// left.
///
/// ```no_run
/// use berth_client::{Config, Requests};
///
/// # fn run() -> berth_client::Result<()> {
/// let requests = Requests::connect(Config::from_env()?)?;
/// let put = requests.submit("docs", |docs| async move { docs.object("a").put("hello").await })?;
/// requests.wait(put)?;
/// println!("request {} wrote version {}", put.id(), requests.retire(put)?.version);
/// requests.disconnect()
/// # }
/// ```
pub struct Requests {
    client: Client,
    shared: Arc<Shared>,
    runtime: Option<Runtime>,
}

struct Shared {
    registry: Mutex<Registry>,
    ended: Condvar,
    runtime: Handle,
}

/// A callback that waits for some requests to end.
struct Countdown<F> {
    left: usize,
    /// The state of those that have ended, taken together.
    state: RequestState,
    callback: Option<F>,
}

impl Requests {
    /// Connects, with the default limits.
    pub fn connect(config: Config) -> Result<Self> {
        Self::connect_with(config, QueueLimits::new())
    }

    /// Connects.
    pub fn connect_with(config: Config, limits: QueueLimits) -> Result<Self> {
        outside_async_code()?;
        let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build();
        let runtime = runtime
            .map_err(|error| ErrorKind::Io.because(format!("cannot start threads: {error}")))?;
        let client = runtime.block_on(Client::connect(config))?;
        let registry = Mutex::new(Registry::new(limits));
        let shared = Shared { registry, ended: Condvar::new(), runtime: runtime.handle().clone() };
        Ok(Self { client, shared: Arc::new(shared), runtime: Some(runtime) })
    }

    /// Queues `operation`, which makes any of the calls of a [`Locker`], and returns at once.
    /// Fails with [`ErrorKind::Busy`] if the locker's queue is full.
    pub fn submit<T, F>(
        &self,
        locker: &str,
        operation: impl FnOnce(Locker) -> F + Send + 'static,
    ) -> Result<Request<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let handle = self.client.locker(locker);
        let work = async move { Ok(Box::new(operation(handle).await?) as Box<dyn Any + Send>) };
        let mut registry = self.shared.registry.lock();
        let id = registry.submit(locker, Box::pin(work))?;
        self.shared.start(&mut registry);
        Ok(Request(id, PhantomData))
    }

    /// The state of a request or a group, now.
    pub fn poll<T>(&self, requests: impl AsRef<[Request<T>]>) -> Result<RequestState> {
        state(&self.shared.registry.lock(), requests.as_ref())
    }

    /// Blocks until a request, or all of a group, has ended.
    pub fn wait<T>(&self, requests: impl AsRef<[Request<T>]>) -> Result<RequestState> {
        self.wait_for(requests, Duration::MAX)
    }

    /// As [`wait`](Self::wait), for `timeout` at most. The state tells which came first.
    pub fn wait_for<T>(
        &self,
        requests: impl AsRef<[Request<T>]>,
        timeout: Duration,
    ) -> Result<RequestState> {
        let deadline = Instant::now().checked_add(timeout);
        let mut registry = self.shared.registry.lock();
        'all: for request in requests.as_ref() {
            while !registry.state(request.0)?.is_done() {
                match deadline {
                    Some(deadline) if Instant::now() >= deadline => break 'all,
                    Some(deadline) => _ = self.shared.ended.wait_until(&mut registry, deadline),
                    None => self.shared.ended.wait(&mut registry),
                }
            }
        }
        state(&registry, requests.as_ref())
    }

    /// Calls `callback` once, on a thread where it may block, when a request or all of a group has
    /// ended, even if that has already happened.
    pub fn on_done<T>(
        &self,
        requests: impl AsRef<[Request<T>]>,
        callback: impl FnOnce(RequestState) + Send + 'static,
    ) -> Result<()> {
        let requests = requests.as_ref();
        let mut registry = self.shared.registry.lock();
        state(&registry, requests)?;
        // This call counts as one more request, which ends below, so that an empty group calls
        // back.
        let countdown = Mutex::new(Countdown {
            left: requests.len() + 1,
            state: RequestState::Succeeded,
            callback: Some(callback),
        });
        let runtime = self.shared.runtime.clone();
        let watcher: Watcher = Arc::new(move |ended| {
            let mut countdown = countdown.lock();
            countdown.left -= 1;
            countdown.state = countdown.state.min(ended);
            if countdown.left == 0
                && let Some(callback) = countdown.callback.take()
            {
                let state = countdown.state;
                runtime.spawn_blocking(move || callback(state));
            }
        });
        requests.iter().for_each(|request| registry.watch(request.0, &watcher));
        watcher(RequestState::Succeeded);
        Ok(())
    }

    /// Cancels a request, or those of a group, that have not started, and returns how many. The
    /// others run to their end. All still have to be retired.
    pub fn cancel<T>(&self, requests: impl AsRef<[Request<T>]>) -> Result<usize> {
        let mut registry = self.shared.registry.lock();
        state(&registry, requests.as_ref())?;
        let cancelled =
            requests.as_ref().iter().filter(|request| registry.cancel(request.0)).count();
        self.shared.ended.notify_all();
        Ok(cancelled)
    }

    /// Takes the result of a request that has ended, and forgets the request. One that has not
    /// ended is kept, and gives [`ErrorKind::Busy`].
    pub fn retire<T: 'static>(&self, request: Request<T>) -> Result<T> {
        retire(&mut self.shared.registry.lock(), request)
    }

    /// Retires a group and gives its results in order, or retires none if one has not ended.
    pub fn retire_group<T: 'static>(&self, group: &RequestGroup<T>) -> Result<Vec<Result<T>>> {
        let mut registry = self.shared.registry.lock();
        if !state(&registry, &group.0)?.is_done() {
            return Err(ErrorKind::Busy.because("the group has not ended: wait for it first"));
        }
        Ok(group.0.iter().map(|request| retire(&mut registry, *request)).collect())
    }

    /// Ends the connection. While any request is unretired, it fails with [`ErrorKind::Busy`] and
    /// changes nothing.
    pub fn disconnect(&self) -> Result<()> {
        self.shared.registry.lock().close()?;
        let (done, closed) = std::sync::mpsc::channel();
        let client = self.client.clone();
        self.shared.runtime.spawn(async move {
            client.close().await;
            done.send(())
        });
        closed.recv().map_err(|error| ErrorKind::Other.because(error.to_string()))
    }
}

fn outside_async_code() -> Result<()> {
    berth_types::error::require(Handle::try_current().is_err(), || {
        "Requests blocks its caller: inside a tokio runtime, use Client".into()
    })
}

fn state<T>(registry: &Registry, requests: &[Request<T>]) -> Result<RequestState> {
    let first =
        |so_far: RequestState, request: &Request<T>| Ok(so_far.min(registry.state(request.0)?));
    requests.iter().try_fold(RequestState::Succeeded, first)
}

fn retire<T: 'static>(registry: &mut Registry, request: Request<T>) -> Result<T> {
    Ok(*registry.retire(request.0)?.downcast().expect("a request's handle has its result's type"))
}

impl Shared {
    /// Starts as many waiting requests as the limits allow.
    fn start(self: &Arc<Self>, registry: &mut Registry) {
        while let Some((id, work)) = registry.start() {
            let shared = self.clone();
            self.runtime.spawn(async move {
                // It runs in a task of its own, so that an operation that panics has merely failed.
                let outcome = Task::spawn(work).await;
                let mut registry = shared.registry.lock();
                registry.finish(id, outcome);
                shared.start(&mut registry);
                shared.ended.notify_all();
            });
        }
    }
}

impl Drop for Requests {
    fn drop(&mut self) {
        // A callback may hold the last reference, and a runtime cannot wait for its own thread.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
