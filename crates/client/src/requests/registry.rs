//! The unretired requests, and their way from waiting to done.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use berth_auth::secret::random;
use berth_types::{ErrorKind, Result};
use futures_util::future::BoxFuture;

use super::queues::Queues;
use super::{QueueLimits, RequestId, RequestState};

pub type Outcome = Result<Box<dyn Any + Send>>;
pub type Work = BoxFuture<'static, Outcome>;
/// Called, with the registry locked, when a request ends.
pub type Watcher = Arc<dyn Fn(RequestState) + Send + Sync>;

enum Stage {
    Waiting(Work),
    Running,
    Done(RequestState, Outcome),
}

struct Entry {
    locker: String,
    stage: Stage,
    watchers: Vec<Watcher>,
}

pub struct Registry {
    entries: HashMap<RequestId, Entry>,
    queues: Queues,
    last_id: u128,
    closed: bool,
}

impl Registry {
    pub fn new(limits: QueueLimits) -> Self {
        let last_id = u128::from_ne_bytes(random()) << 32;
        Self { entries: HashMap::new(), queues: Queues::new(limits), last_id, closed: false }
    }

    pub fn submit(&mut self, locker: &str, work: Work) -> Result<RequestId> {
        if self.closed {
            return Err(ErrorKind::Invalid.because("this connection has been disconnected"));
        }
        self.last_id = self.last_id.wrapping_add(1);
        let id = RequestId(self.last_id);
        if !self.queues.push(locker, id) {
            let message =
                format!("the queue of locker {locker} is full: wait for a request to end");
            return Err(ErrorKind::Busy.because(message));
        }
        let entry = Entry { locker: locker.into(), stage: Stage::Waiting(work), watchers: vec![] };
        self.entries.insert(id, entry);
        Ok(id)
    }

    pub fn start(&mut self) -> Option<(RequestId, Work)> {
        let id = self.queues.start()?;
        match std::mem::replace(&mut self.entries.get_mut(&id)?.stage, Stage::Running) {
            Stage::Waiting(work) => Some((id, work)),
            _ => unreachable!("only waiting requests are queued"),
        }
    }

    pub fn finish(&mut self, id: RequestId, outcome: Outcome) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        self.queues.finish(&entry.locker);
        let state = if outcome.is_ok() { RequestState::Succeeded } else { RequestState::Failed };
        entry.end(state, outcome);
    }

    /// Whether the request was still waiting, and so will never start.
    pub fn cancel(&mut self, id: RequestId) -> bool {
        let waiting = |entry: &&mut Entry| matches!(entry.stage, Stage::Waiting(_));
        let Some(entry) = self.entries.get_mut(&id).filter(waiting) else { return false };
        self.queues.withdraw(&entry.locker, id);
        let error = ErrorKind::Cancelled.because("the request was cancelled before it started");
        entry.end(RequestState::Cancelled, Err(error));
        true
    }

    pub fn state(&self, id: RequestId) -> Result<RequestState> {
        match self.entries.get(&id).map(|entry| &entry.stage) {
            Some(Stage::Waiting(_)) => Ok(RequestState::Waiting),
            Some(Stage::Running) => Ok(RequestState::Running),
            Some(Stage::Done(state, _)) => Ok(*state),
            None => Err(ErrorKind::Invalid
                .because(format!("request {id} is retired, or belongs to another connection"))),
        }
    }

    /// Calls `watcher` when the request ends, or now if it has.
    pub fn watch(&mut self, id: RequestId, watcher: &Watcher) {
        match self.entries.get_mut(&id) {
            Some(Entry { stage: Stage::Done(state, _), .. }) => watcher(*state),
            Some(entry) => entry.watchers.push(watcher.clone()),
            None => {}
        }
    }

    pub fn retire(&mut self, id: RequestId) -> Outcome {
        if self.state(id)?.is_done()
            && let Some(Entry { stage: Stage::Done(_, outcome), .. }) = self.entries.remove(&id)
        {
            return outcome;
        }
        Err(ErrorKind::Busy.because(format!("request {id} has not ended: wait for it first")))
    }

    pub fn close(&mut self) -> Result<()> {
        match self.entries.len() {
            0 => self.closed = true,
            count => {
                let message = format!("{count} requests are not retired: retire them first");
                return Err(ErrorKind::Busy.because(message));
            }
        }
        Ok(())
    }
}

impl Entry {
    fn end(&mut self, state: RequestState, outcome: Outcome) {
        self.stage = Stage::Done(state, outcome);
        self.watchers.drain(..).for_each(|watcher| watcher(state));
    }
}
