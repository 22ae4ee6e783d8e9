//! Clients that race on a few objects, and the history of what they were told.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;
use std::time::Duration;

use berth_client::{Bytes, Condition, ErrorKind, Locker, Object, Result};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::Violation;
use crate::history::{Answer, Call, Event, Record, is_linearizable};

/// The objects in use at once. Each is left after some calls, which keeps its search short, and
/// leaves data at rest for repair to look after.
const OBJECTS: u64 = 3;
const CALLS_PER_NEW_OBJECT: u64 = 16;

/// Clones share one history.
#[derive(Clone, Default)]
pub struct Workload(Arc<Mutex<Shared>>);

#[derive(Default)]
struct Shared {
    /// Orders all starts and ends.
    clock: u64,
    stopped: bool,
    working: usize,
    events: BTreeMap<String, Vec<Event>>,
    violation: Option<Violation>,
}

/// Its number and length, over and over.
fn bytes((number, len): Record) -> Bytes {
    [number.to_be_bytes(), len.to_be_bytes()].concat().repeat(len as usize / 8).into()
}

fn records(mut rest: &[u8]) -> Option<Vec<Record>> {
    let mut records = Vec::new();
    while !rest.is_empty() {
        let word = |at| Some(u32::from_be_bytes(*rest.get(at..)?.first_chunk()?));
        let record = Some((word(0)?, word(4)?))
            .filter(|(_, len)| (8..=rest.len()).contains(&(*len as usize)))?;
        rest = rest.strip_prefix(&bytes(record)[..])?;
        records.push(record);
    }
    Some(records)
}

async fn perform(object: Object, call: Call) -> Result<Answer> {
    let written = |offset, version| Answer::Written { version, offset };
    Ok(match call {
        Call::Get => {
            let reader = object.open(..).await?;
            let (version, all) = (reader.info().version, reader.into_bytes().await?);
            Answer::Read {
                version,
                records: records(&all)
                    .ok_or_else(|| ErrorKind::Other.because("bytes that nobody wrote"))?,
            }
        }
        Call::Put(record) => written(0, object.put(bytes(record)).await?.version),
        Call::PutIf(version, record) => written(
            0,
            object
                .only_if(version.map_or(Condition::Absent, Condition::Version))
                .put(bytes(record))
                .await?
                .version,
        ),
        Call::Append(record) => object
            .append(bytes(record))
            .await
            .map(|(offset, info)| written(offset, info.version))?,
        Call::Delete => object.delete().await.map(|()| Answer::Deleted)?,
    })
}

impl Workload {
    fn tick(&self) -> u64 {
        let clock = &mut self.0.lock().clock;
        *clock += 1;
        *clock
    }

    /// Makes a call and records it. A call that was refused, or a read that failed, has no answer.
    async fn call(&self, locker: &Locker, name: &str, call: Call) -> Option<Answer> {
        use ErrorKind::*;
        let start = self.tick();
        let answer = match perform(locker.object(name), call).await {
            Ok(answer) => answer,
            Err(error) => match error.kind() {
                NotFound => Answer::Absent,
                AlreadyExists | VersionMismatch => Answer::ConditionFailed,
                OutcomeUnknown => Answer::Unknown,
                Unavailable | TooFewDisks | SessionLost | Expired | Changed | Busy => return None,
                kind => {
                    self.0
                        .lock()
                        .violation
                        .get_or_insert(format!("{call:?} of {name} failed as {kind}: {error}"));
                    return None;
                }
            },
        };
        let event = Event { start, end: self.tick(), call, answer: answer.clone() };
        self.0.lock().events.entry(name.to_owned()).or_default().push(event);
        Some(answer)
    }

    /// Makes calls until [`stop`](Self::stop). One that only reads is not held up by a lost majority.
    pub async fn work(self, locker: Locker, seed: u64, writes: bool) {
        let (mut rng, mut versions) = (SmallRng::seed_from_u64(seed), BTreeMap::new());
        self.0.lock().working += 1;
        while !self.0.lock().stopped {
            let now = self.tick();
            let name =
                format!("object-{}", now / 3 / CALLS_PER_NEW_OBJECT + rng.random_range(0..OBJECTS));
            let most = if rng.random_ratio(1, 12) { 20_000 } else { 600 };
            let record = (now as u32, 8 * rng.random_range(1..most));
            let call = match rng.random_range(0..10) {
                _ if !writes => Call::Get,
                0..2 => Call::Get,
                2..4 => Call::Put(record),
                4..6 => Call::PutIf(versions.get(&name).copied(), record),
                6..9 => Call::Append(record),
                _ => Call::Delete,
            };
            if let Some(Answer::Read { version, .. } | Answer::Written { version, .. }) =
                self.call(&locker, &name, call).await
            {
                versions.insert(name, version);
            }
            tokio::time::sleep(Duration::from_millis(
                rng.random_range(0..if writes { 40 } else { 300 }),
            ))
            .await;
        }
        self.0.lock().working -= 1;
    }

    /// Waits for the calls in hand to end.
    pub async fn stop(&self) {
        self.0.lock().stopped = true;
        while self.0.lock().working > 0 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Reads every object once more, and checks each one's history.
    pub async fn check(&self, locker: &Locker) -> Result<(), Violation> {
        let names: Vec<_> = self.0.lock().events.keys().cloned().collect();
        for names in names.chunks(32) {
            let reads = futures_util::future::join_all(
                names.iter().map(|name| self.call(locker, name, Call::Get)),
            )
            .await;
            if let Some(index) = reads.iter().position(Option::is_none) {
                self.0
                    .lock()
                    .violation
                    .get_or_insert(format!("{} cannot be read after the faults", names[index]));
            }
        }
        self.violation().map_or(Ok(()), Err)?;
        match self.0.lock().events.iter().find(|(_, events)| !is_linearizable(events)) {
            Some((name, events)) => {
                Err(format!("the history of {name} is not linearizable: {events:?}"))
            }
            None => Ok(()),
        }
    }

    /// The first error that no fault excuses.
    pub fn violation(&self) -> Option<Violation> {
        self.0.lock().violation.clone()
    }

    /// How many calls were answered and how many may have been made, and a digest of them all.
    pub fn summary(&self) -> String {
        let (shared, mut digest) = (self.0.lock(), DefaultHasher::new());
        digest.write(format!("{:?}", shared.events).as_bytes());
        let (unknown, answered): (Vec<_>, Vec<_>) =
            shared.events.values().flatten().partition(|event| event.answer == Answer::Unknown);
        format!(
            "{} calls answered, {} of unknown outcome, history {:016x}",
            answered.len(),
            unknown.len(),
            digest.finish()
        )
    }
}
