//! A client that takes snapshots, clones and copies while the others write, and remembers what each
//! must hold for good.

use std::time::Duration;

use berth_client::{Client, ErrorKind, Locker, LockerOptions, Result, Versioning};
use rand::{random, random_range};
use tokio::time::sleep;

use super::calls::{Target, Upload};
use super::{LOCKER, Workload, is_excused};
use crate::Violation;
use crate::history::{Answer, Call, Content, Event};

const SNAPSHOTS_KEPT: usize = 2;
const CLONES_MAX: usize = 2;
/// The object that is written to a clone before that is cloned and deleted.
const OWN_OBJECT: &str = "own";

/// All that has been pinned.
#[derive(Default)]
pub struct Archive {
    snapshots: Vec<Pinned>,
    clones: Vec<Pinned>,
    /// Objects that nothing writes to again: the locker, the name and the content of each.
    copies: Vec<(String, String, Content)>,
}

/// A snapshot or a clone, and the answers to reads of some of the workload's objects in it.
#[derive(Clone)]
struct Pinned {
    name: String,
    answers: Vec<(u64, Answer)>,
}

/// Why a round was given up.
enum Stop {
    Fault,
    Violation(Violation),
}

impl From<berth_client::Error> for Stop {
    fn from(error: berth_client::Error) -> Self {
        match error.kind() {
            kind if is_excused(kind) || kind == ErrorKind::OutcomeUnknown => Self::Fault,
            kind => Self::Violation(format!("a call on the archive failed as {kind}: {error}")),
        }
    }
}

impl Archive {
    /// Works in rounds until the workload stops. Half of the runs have versioning too.
    pub async fn gather(client: Client, workload: Workload) -> Result<Self, Violation> {
        if random() {
            _ = client.update_locker(LOCKER, LockerOptions::new().versioning(Versioning::On)).await;
        }
        let mut archive = Self::default();
        for round in 0.. {
            if workload.0.lock().stopped {
                break;
            }
            if let Err(Stop::Violation(violation)) = archive.round(&client, &workload, round).await
            {
                return Err(violation);
            }
            sleep(Duration::from_millis(random_range(100..1500))).await;
        }
        Ok(archive)
    }

    async fn round(
        &mut self,
        client: &Client,
        workload: &Workload,
        round: u32,
    ) -> Result<(), Stop> {
        let locker = client.locker(LOCKER);
        let pinned = take_snapshot(&locker, workload, format!("s{round}")).await?;
        self.snapshots.push(pinned.clone());
        if self.snapshots.len() > SNAPSHOTS_KEPT {
            let oldest = self.snapshots.remove(0);
            locker.delete_snapshot(&oldest.name).await?;
        }
        self.copy_and_rename(&locker, &pinned, round).await?;
        if self.clones.len() < CLONES_MAX && random() {
            self.clone_twice(client, workload, pinned, round).await?;
        }
        Ok(())
    }

    /// Copies an object whole or by parts, and renames the copy. The new name sorts before the old,
    /// where a walk that is under way has been already.
    async fn copy_and_rename(
        &mut self,
        locker: &Locker,
        from: &Pinned,
        round: u32,
    ) -> Result<(), Stop> {
        let (object, answer) = &from.answers[random_range(0..from.answers.len())];
        let Some(content) = content_of(answer) else { return Ok(()) };
        let copy = locker.object(format!("z{round}"));
        let source = Target::new(&locker.snapshot(&from.name), *object).object;
        if random() {
            source.copy_to(&copy).await?;
        } else {
            let unshared = || Stop::Violation("parts within one locker were not shared".into());
            let upload = Upload::share(&copy, &source).await?.ok_or_else(unshared)?;
            upload.complete(&copy).await?;
        }
        let name = format!("a{round}");
        copy.move_to(&locker.object(&name)).await?;
        self.copies.push((LOCKER.into(), name, content.clone()));
        Ok(())
    }

    /// Clones a snapshot, writes to the clone, clones that, and deletes the first. The second then
    /// holds a piece whose own locker is gone.
    async fn clone_twice(
        &mut self,
        client: &Client,
        workload: &Workload,
        from: Pinned,
        round: u32,
    ) -> Result<(), Stop> {
        let first = format!("first-{round}");
        let second = format!("second-{round}");
        // The source's form changes during the faults, and each piece is to end in the same one.
        let options = workload.coding().last_form().options();
        client.clone_locker(&format!("{LOCKER}@{}", from.name), &first, options).await?;
        let payload = workload.payload(300);
        client.locker(&first).object(OWN_OBJECT).put(payload.to_bytes()).await?;
        client.clone_locker(&first, &second, LockerOptions::new()).await?;
        self.copies.push((second.clone(), OWN_OBJECT.into(), payload.into()));
        self.clones.push(Pinned { name: second, answers: from.answers });
        Ok(client.force_delete_locker(&first).await?)
    }

    /// Everything still reads as it did. Call it once the faults have stopped.
    pub async fn check(&self, client: &Client) -> Result<(), Violation> {
        for snapshot in &self.snapshots {
            snapshot.check(&client.locker(LOCKER).snapshot(&snapshot.name)).await?;
        }
        for clone in &self.clones {
            clone.check(&client.locker(&clone.name)).await?;
        }
        for (locker, name, content) in &self.copies {
            let read = client.locker(locker).object(name).get().await;
            let bytes = read.map_err(|error| format!("cannot read {locker}/{name}: {error}"))?;
            if Content::parse(&bytes).as_ref() != Some(content) {
                return Err(format!("the copy {locker}/{name} has changed"));
            }
        }
        Ok(())
    }

    /// What must outlast the workload's own locker.
    pub fn only_clones(mut self) -> Self {
        self.snapshots.clear();
        self.copies.retain(|(locker, ..)| locker != LOCKER);
        self
    }

    /// How much it holds.
    pub fn summary(&self) -> String {
        let counts = [
            ("snapshots", self.snapshots.len()),
            ("clones", self.clones.len()),
            ("copies", self.copies.len()),
        ];
        let held = counts.iter().filter(|(_, count)| *count > 0);
        held.map(|(what, count)| format!(" {what}={count}")).collect()
    }
}

/// What a snapshot shows goes into the history as reads that were made when it was taken. So it has
/// to be a state that the locker really had then.
async fn take_snapshot(locker: &Locker, workload: &Workload, name: String) -> Result<Pinned, Stop> {
    let start = workload.0.lock().tick();
    locker.create_snapshot(&name).await?;
    let end = workload.0.lock().tick();

    // The newest objects are being written, and the two last numbers are those with split pieces.
    let objects: Vec<_> = workload.0.lock().histories.keys().rev().take(6).copied().collect();
    let snapshot = locker.snapshot(&name);
    let mut answers = Vec::new();
    for object in objects {
        let answer = Target::new(&snapshot, object).perform(Call::Get).await?.answer;
        let event = Event { start, end, call: Call::Get, answer: answer.clone() };
        workload.0.lock().histories.entry(object).or_default().push(event);
        answers.push((object, answer));
    }
    Ok(Pinned { name, answers })
}

/// A clone's objects have version numbers of their own, so only the bytes are compared.
fn content_of(answer: &Answer) -> Option<&Content> {
    if let Answer::Read { content, .. } = answer { Some(content) } else { None }
}

impl Pinned {
    async fn check(&self, locker: &Locker) -> Result<(), Violation> {
        for (object, expected) in &self.answers {
            let read = Target::new(locker, *object).perform(Call::Get).await;
            let found = read.map(|reply| reply.answer).map_err(|error| error.to_string());
            if found.as_ref().map(content_of) != Ok(content_of(expected)) {
                return Err(format!(
                    "object {object} in {} was {expected:?}, and is {found:?}",
                    self.name
                ));
            }
        }
        Ok(())
    }
}
