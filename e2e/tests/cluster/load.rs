//! Writers that run while a test breaks something, and the record of what they were promised.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use berth_client::{Bytes, Error, Locker, Result};
use berth_e2e::until;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::fixture::{STRIPE, assert_same, names, noise};

const WRITERS: usize = 8;
/// How far the writers may run past what a test waits for. It keeps them busy when the fault comes,
/// and keeps a fast machine from filling the disks.
const HEADROOM_STEPS: usize = 400;
const JOURNAL: &str = "journal";
const RECORD_BYTES: usize = 40;

/// Each step has a number, and puts an object, reads it back, and appends a record to a journal.
#[derive(Default)]
pub struct Ledger {
    steps_begun: u64,
    objects: BTreeSet<u64>,
    record_offsets: BTreeMap<u64, u64>,
    failure: Option<Error>,
}

pub struct Load {
    ledger: Arc<Mutex<Ledger>>,
    steps: Arc<Semaphore>,
    writers: JoinSet<()>,
}

fn content(step: u64) -> Bytes {
    noise(step, if step.is_multiple_of(8) { 2 * STRIPE + 99 } else { 1 + step as usize % 4000 })
}

fn record(step: u64) -> Vec<u8> {
    step.to_be_bytes().repeat(RECORD_BYTES / 8)
}

async fn take_step(locker: &Locker, ledger: &Mutex<Ledger>) -> Result<()> {
    let step = {
        let mut ledger = ledger.lock();
        ledger.steps_begun += 1;
        ledger.steps_begun
    };
    let object = locker.object(format!("step/{step}"));
    object.put(content(step)).await?;
    ledger.lock().objects.insert(step);
    assert_same(&object.get().await?, &content(step), object.name());
    let (offset, _) = locker.object(JOURNAL).append(record(step)).await?;
    ledger.lock().record_offsets.insert(step, offset);
    Ok(())
}

impl Load {
    pub fn start(locker: &Locker) -> Self {
        Self::resume(locker, Ledger::default())
    }

    pub fn resume(locker: &Locker, ledger: Ledger) -> Self {
        let ledger = Arc::new(Mutex::new(ledger));
        let steps = Arc::new(Semaphore::new(0));
        let writer = |_| {
            let locker = locker.clone();
            let ledger = ledger.clone();
            let steps = steps.clone();
            async move {
                while let Ok(step) = steps.acquire().await {
                    step.forget();
                    if let Err(error) = take_step(&locker, &ledger).await {
                        ledger.lock().failure.get_or_insert(error);
                    }
                }
            }
        };
        Self { writers: (0..WRITERS).map(writer).collect(), ledger, steps }
    }

    /// Waits until `steps` more have ended, and none has failed. The writers go on.
    pub async fn advance(&self, steps: usize) {
        let goal = self.ledger.lock().record_offsets.len() + steps;
        let lacking = (steps + HEADROOM_STEPS).saturating_sub(self.steps.available_permits());
        self.steps.add_permits(lacking);
        let done = async || {
            let ledger = self.ledger.lock();
            assert_eq!(ledger.failure, None);
            ledger.record_offsets.len() >= goal
        };
        until(&format!("{steps} more steps are taken"), done).await;
    }

    /// Lets the steps in hand end. None may have failed.
    pub async fn finish(self) -> Ledger {
        self.steps.close();
        self.writers.join_all().await;
        let ledger = std::mem::take(&mut *self.ledger.lock());
        assert_eq!(ledger.failure, None);
        assert_eq!(ledger.record_offsets.len() as u64, ledger.steps_begun);
        ledger
    }

    /// Drops the steps in hand, whose outcome stays unknown.
    pub async fn abort(mut self) -> Ledger {
        self.writers.abort_all();
        while let Some(ended) = self.writers.join_next().await {
            assert!(ended.is_err_and(|error| error.is_cancelled()), "a writer panicked");
        }
        std::mem::take(&mut *self.ledger.lock())
    }
}

impl Ledger {
    /// Checks that each answered write is there, and that all that is there is whole, and once.
    pub async fn verify(&self, locker: &Locker) {
        let read = async |name: String| {
            let step = name["step/".len()..].parse().unwrap();
            assert_same(&locker.object(&name).get().await.unwrap(), &content(step), &name);
            step
        };
        let listed = stream::iter(names(locker.objects("step/")).await);
        let found: BTreeSet<u64> = listed.map(read).buffer_unordered(WRITERS).collect().await;
        let lost: Vec<_> = self.objects.difference(&found).collect();
        assert!(lost.is_empty(), "answered puts are lost: {lost:?}");

        let journal = locker.object(JOURNAL).get().await.unwrap();
        let mut offsets = BTreeMap::new();
        for (offset, bytes) in (0..).step_by(RECORD_BYTES).zip(journal.chunks(RECORD_BYTES)) {
            let step = u64::from_be_bytes(*bytes.first_chunk().unwrap());
            assert!(bytes == record(step) && found.contains(&step), "torn at byte {offset}");
            assert_eq!(offsets.insert(step, offset), None, "step {step} was appended twice");
        }
        for (step, offset) in &self.record_offsets {
            assert_eq!(offsets.get(step), Some(offset), "the answered append of step {step}");
        }
    }
}
