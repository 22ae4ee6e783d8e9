//! Clients that race on a few objects and lists, and record the history of what they were told.

pub mod aging;
mod archive;
mod calls;
mod worker;

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;
use std::time::Duration;

pub use archive::Archive;
use berth_client::{ErrorKind, Locker};
pub(crate) use calls::Upload;
use calls::{Reply, Target};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;
pub use worker::Role;
use worker::Worker;

use crate::history::{
    Answer, Call, Event, Listing, Payload, is_in_insertion_order, is_linearizable,
};
use crate::{Coding, Violation};

/// The locker that the workload uses.
pub const LOCKER: &str = "data";
const FINAL_READS_AT_ONCE: usize = 64;

/// The clients' shared record. Clones add to the same one.
#[derive(Clone)]
pub struct Workload(Arc<Mutex<Shared>>);

#[derive(Default)]
struct Shared {
    coding: Coding,
    /// Counts the starts and ends of calls, and so orders them.
    clock: u64,
    /// Numbers the calls that workers choose, and so the writes.
    chosen: u32,
    stopped: bool,
    workers: usize,
    /// Each object's history, by the object's number.
    histories: BTreeMap<u64, Vec<Event>>,
    listings: Vec<Listing>,
    violation: Option<Violation>,
}

impl Shared {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn next_number(&mut self) -> u32 {
        self.chosen += 1;
        self.chosen
    }
}

/// Whether a fault can make a call fail in this way. Such a call has changed nothing.
fn is_excused(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(kind, Unavailable | TooFewDisks | SessionLost | Expired | Changed | Busy)
}

impl Workload {
    /// A workload with no history yet.
    pub fn new(coding: Coding) -> Self {
        Self(Arc::new(Mutex::new(Shared { coding, ..Shared::default() })))
    }

    /// Whether some of its writes are large enough to be coded.
    pub fn coding(&self) -> Coding {
        self.0.lock().coding
    }

    /// Makes calls until [`stop`](Self::stop).
    pub async fn work(self, locker: Locker, role: Role, seed: u64) {
        let mut worker = Worker::new(role, self.coding(), seed);
        self.0.lock().workers += 1;
        while !self.0.lock().stopped {
            let (object, call) = worker.choose(self.0.lock().next_number());
            if let Some(answer) = self.call(&locker, object, call).await {
                worker.learn(object, &answer);
            }
            sleep(worker.pause()).await;
        }
        self.0.lock().workers -= 1;
    }

    /// Stops the workers, and waits for their calls to end.
    pub async fn stop(&self) {
        self.0.lock().stopped = true;
        while self.0.lock().workers > 0 {
            sleep(Duration::from_millis(50)).await;
        }
    }

    /// Bytes for a write that no worker chose.
    pub(crate) fn payload(&self, words: u32) -> Payload {
        Payload { write: self.0.lock().next_number(), words }
    }

    /// Makes a call and records it. A call that was refused, or a read that failed, has no answer.
    pub(crate) async fn call(&self, locker: &Locker, object: u64, call: Call) -> Option<Answer> {
        let start = self.0.lock().tick();
        let result = Target::new(locker, object).perform(call).await;
        let mut shared = self.0.lock();
        match result {
            Ok(Reply { answer, members }) => {
                let end = shared.tick();
                let event = Event { start, end, call, answer: answer.clone() };
                shared.histories.entry(object).or_default().push(event);
                if !members.is_empty() {
                    shared.listings.push(Listing { end, members });
                }
                Some(answer)
            }
            Err(error) if is_excused(error.kind()) => None,
            Err(error) => {
                let kind = error.kind();
                let violation = format!("{call:?} of object {object} failed as {kind}: {error}");
                shared.violation.get_or_insert(violation);
                None
            }
        }
    }

    /// Reads every object and its list once more, and checks the whole history. Gives the answers
    /// to those reads.
    pub(crate) async fn check(&self, locker: &Locker) -> Result<Vec<Answer>, Violation> {
        let objects: Vec<_> = self.0.lock().histories.keys().copied().collect();
        let reads_of = |object| [(object, Call::Get), (object, Call::ListMembers)];
        let reads: Vec<_> = objects.into_iter().flat_map(reads_of).collect();
        let mut answers = Vec::new();
        for reads in reads.chunks(FINAL_READS_AT_ONCE) {
            let calls = reads.iter().map(|(object, call)| self.call(locker, *object, *call));
            let replies = join_all(calls).await;
            self.violation().map_or(Ok(()), Err)?;
            for ((object, call), answer) in reads.iter().zip(replies) {
                let failed = || format!("{call:?} of object {object} fails after the faults");
                answers.push(answer.ok_or_else(failed)?);
            }
        }
        self.check_history()?;
        Ok(answers)
    }

    fn check_history(&self) -> Result<(), Violation> {
        let Shared { histories, listings, .. } = &*self.0.lock();
        if let Some((object, events)) = histories.iter().find(|(_, all)| !is_linearizable(all)) {
            return Err(format!("the history of object {object} is not linearizable: {events:?}"));
        }
        match listings.iter().find(|listing| !is_in_insertion_order(listing, histories)) {
            Some(listing) => Err(format!("a list is not in the order of insertion: {listing:?}")),
            None => Ok(()),
        }
    }

    /// The first error that no fault excuses.
    pub fn violation(&self) -> Option<Violation> {
        self.0.lock().violation.clone()
    }

    /// How many calls of each kind had their effect, how many have an unknown outcome, and a digest
    /// of the whole history.
    pub fn summary(&self) -> String {
        let shared = self.0.lock();
        let mut counts: BTreeMap<&str, u64> = BTreeMap::new();
        for event in shared.histories.values().flatten() {
            let kind = match event.answer {
                Answer::Unknown => "unknown",
                Answer::Absent
                | Answer::ConditionFailed
                | Answer::AlreadyMember
                | Answer::NotMember => "without-effect",
                _ => event.call.into(),
            };
            *counts.entry(kind).or_default() += 1;
        }
        let counts: Vec<_> = counts.iter().map(|(kind, count)| format!("{kind}={count}")).collect();
        let mut digest = DefaultHasher::new();
        digest.write(format!("{:?}", shared.histories).as_bytes());
        format!("{}, history {:016x}", counts.join(" "), digest.finish())
    }
}
