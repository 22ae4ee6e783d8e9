//! The applied map. Commands change an overlay in memory, which a thread moves into sled.

mod backlog;
mod base;
mod gaps;
mod layers;
mod overlay;
mod slice;
mod snapshot;
mod store;
#[cfg(test)]
mod tests;
mod watchdog;
mod writer;

use std::collections::VecDeque;
use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, mem};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, oneshot};

use self::backlog::Backlog;
use self::base::Base;
pub(crate) use self::base::Settings;
use self::layers::Layers;
pub(crate) use self::slice::{Checkpoint, Totals};
pub(crate) use self::snapshot::{read as read_snapshot, verify as verify_snapshot};
use self::writer::Job;
use crate::error::{Fault, blocking};
use crate::storage::record::{Applied, Payload, Position};
use crate::{ObservedApply, View};

/// The size at which the active overlay goes to sled without waiting for [`AppliedMap::flush`].
const SEAL_BYTES: usize = 4 << 20;
/// The log may grow to this, or to the size of the map, however few its commands.
const LOG_BYTES: u64 = 512 << 20;
/// What a pair takes in a snapshot or in sled beside its key and value, roughly.
const PAIR_BYTES: u64 = 32;
/// A checkpoint is left out while this many overlays wait for sled, as each slows every read.
const CHECKPOINT_SEALED_MAX: usize = 2;
/// Commands wait this long for the writer, which may be stuck on a file that is not sled's.
const STUCK_AFTER: Duration = Duration::from_secs(600);

/// The ordered map that the log's commands have made so far.
#[derive(Clone)]
pub(crate) struct AppliedMap {
    shared: Arc<Shared>,
    jobs: mpsc::Sender<Job>,
}

/// Locks are taken in the order of the fields.
struct Shared {
    settings: Settings,
    layers: RwLock<Layers>,
    marks: Mutex<Marks>,
    backlog: Mutex<Backlog>,
    progress: Notify,
    closing: AtomicBool,
    /// The bytes of the commands that have been applied since the map was opened.
    command_bytes: AtomicU64,
    fault: Fault,
}

/// How far each stage behind the active overlay has got.
struct Marks {
    /// The last entry in a sealed overlay or in sled.
    sealed: Option<Position>,
    /// How far the log was applied in the latest snapshot.
    snapshot: Applied,
    /// The totals of what sled holds.
    totals: Totals,
    /// The latest checkpoints, oldest first.
    checkpoints: VecDeque<Checkpoint>,
}

impl AppliedMap {
    /// Opens the map at a position from which the log can bring it up to date. `log_holds` says
    /// whether the log has an entry. `lock` is held until the last write.
    pub fn open(
        settings: Settings,
        log_holds: impl Fn(Position) -> bool,
        lock: impl Send + 'static,
        fault: Fault,
    ) -> io::Result<Self> {
        let snapshot = snapshot::open(&settings.snapshot_path)?.map(|(applied, _)| applied);
        let snapshot = snapshot.unwrap_or_default();
        let base = Base::open(&settings, &fault, |sled| {
            sled.last == snapshot.last
                || (sled.last > snapshot.last && sled.last.is_some_and(&log_holds))
        })?;
        let marks = Marks {
            sealed: base.applied.last,
            snapshot,
            totals: base.totals,
            checkpoints: VecDeque::new(),
        };
        let shared = Arc::new(Shared {
            settings,
            layers: Layers::new(base.sled.clone(), base.applied.clone(), fault.clone()).into(),
            marks: marks.into(),
            backlog: Backlog::new().into(),
            progress: Notify::new(),
            closing: false.into(),
            command_bytes: 0.into(),
            fault,
        });
        let (jobs, queue) = mpsc::channel();
        let map = Self { shared: shared.clone(), jobs };
        berth_world::spawn_thread("sled-writer", move || {
            writer::run(base, &shared, queue);
            drop(lock);
        })?;
        Ok(map)
    }

    pub fn read<T>(&self, read: impl FnOnce(&dyn View) -> T) -> T {
        read(&*self.shared.layers.read())
    }

    pub fn applied(&self) -> Applied {
        self.shared.layers.read().applied.clone()
    }

    /// Applies one log entry, and returns the answers to its commands.
    pub async fn apply(
        &self,
        at: Position,
        payload: &Payload,
        apply: &ObservedApply,
    ) -> io::Result<Vec<Vec<u8>>> {
        self.wait_for_room().await?;
        let mut layers = self.shared.layers.write();
        if layers.sled.is_none() {
            return Err(io::Error::other("the member has stopped"));
        }
        let mut answers = Vec::new();
        match payload {
            Payload::Blank => {}
            Payload::Roster(roster) => {
                layers.applied.roster = roster.clone();
                layers.applied.roster_at = Some(at);
            }
            Payload::Commands(batch) => {
                let run = || batch.0.iter().map(|command| apply(&mut *layers, command)).collect();
                let outcome = catch_unwind(AssertUnwindSafe(run));
                let outcome = outcome.unwrap_or_else(|_| Err(io::Error::other("it panicked")));
                answers = outcome.inspect_err(|error| {
                    // Half a command must be neither read nor stored.
                    layers.sled = None;
                    let index = at.index;
                    self.shared.fault.raise(format_args!("log entry {index} failed: {error}"));
                })?;
                layers.applied.commands += batch.0.len() as u64;
                layers.applied.command_bytes += batch.size_bytes() as u64;
                self.shared.command_bytes.fetch_add(batch.size_bytes() as u64, Ordering::Relaxed);
            }
        }
        layers.applied.last = Some(at);
        let is_checkpoint = matches!(payload, Payload::Commands(batch) if batch.is_checkpoint());
        if is_checkpoint && layers.sealed.len() < CHECKPOINT_SEALED_MAX {
            self.seal(&mut layers);
            let _ = self.jobs.send(Job::Checkpoint);
            drop(layers);
            self.keep_in_step();
        } else if layers.active.size_bytes >= SEAL_BYTES && layers.sealed.is_empty() {
            self.seal(&mut layers);
        }
        Ok(answers)
    }

    /// The latest checkpoints that have reached sled, oldest first.
    pub fn checkpoints(&self) -> Vec<Checkpoint> {
        self.shared.marks.lock().checkpoints.iter().copied().collect()
    }

    async fn wait_for_room(&self) -> io::Result<()> {
        loop {
            let progress = self.shared.progress.notified();
            let active_bytes = self.shared.layers.read().active.size_bytes;
            if self.shared.backlog.lock().has_room(active_bytes) {
                return Ok(());
            }
            self.flush();
            tokio::select! {
                () = progress => {}
                () = tokio::time::sleep(STUCK_AFTER) => self.shared.fault.raise("sled is stuck"),
                cause = self.shared.fault.raised() => return Err(io::Error::other(cause)),
            }
        }
    }

    /// Starts moving the active overlay into sled, unless an earlier one is still on its way.
    pub fn flush(&self) {
        let mut layers = self.shared.layers.write();
        if layers.sealed.is_empty() {
            self.seal(&mut layers);
        }
        drop(layers);
        self.keep_in_step();
    }

    /// In a simulation, waits for the writer's thread to be idle, so that runs repeat exactly.
    fn keep_in_step(&self) {
        if berth_world::simulation().is_some() {
            let (idle, reached) = mpsc::channel();
            _ = self.jobs.send(Job::Mark(idle));
            _ = reached.recv();
        }
    }

    /// Makes the active overlay read-only, and queues it for sled.
    fn seal(&self, layers: &mut Layers) {
        let mut marks = self.shared.marks.lock();
        if layers.sled.is_none() || marks.sealed == layers.applied.last {
            return;
        }
        marks.sealed = layers.applied.last;
        let overlay = Arc::new(mem::take(&mut layers.active));
        self.shared.backlog.lock().sealed(overlay.size_bytes);
        layers.sealed.push_front(overlay.clone());
        // A writer that is gone has raised the fault.
        let _ = self.jobs.send(Job::Absorb(overlay, layers.applied.clone()));
    }

    /// Queues a job that finds in sled everything applied so far, and nothing later.
    fn submit<J: FnOnce(oneshot::Sender<()>) -> Job>(&self, job: J) -> Done {
        let (done, outcome) = oneshot::channel();
        let mut layers = self.shared.layers.write();
        self.seal(&mut layers);
        let _ = self.jobs.send(job(done));
        drop(layers);
        self.keep_in_step();
        Done(outcome)
    }

    /// The bytes of the commands that have been applied since the map was opened.
    pub fn command_bytes(&self) -> u64 {
        self.shared.command_bytes.load(Ordering::Relaxed)
    }

    /// About how large a snapshot of what sled holds would be.
    pub fn size_bytes(&self) -> u64 {
        let totals = self.shared.marks.lock().totals;
        totals.size_bytes + totals.keys * PAIR_BYTES
    }

    /// The bytes of the commands that have been applied since the latest snapshot.
    pub fn bytes_since_snapshot(&self) -> u64 {
        let layers = self.shared.layers.read();
        layers.applied.command_bytes.saturating_sub(self.shared.marks.lock().snapshot.command_bytes)
    }

    /// Whether the log has grown enough to be worth a snapshot. A snapshot costs as much as the
    /// map is large, so the interval grows with the map, and the cost of each command stays level.
    pub fn snapshot_is_due(&self, min_commands: u64) -> bool {
        let layers = self.shared.layers.read();
        let marks = self.shared.marks.lock();
        let commands = layers.applied.commands.saturating_sub(marks.snapshot.commands);
        let log_bytes = layers.applied.command_bytes.saturating_sub(marks.snapshot.command_bytes);
        commands >= min_commands.max(marks.totals.keys / 2).max(1)
            || log_bytes >= LOG_BYTES.max(marks.totals.size_bytes)
    }

    /// Starts a snapshot of the state as it is now.
    pub fn start_snapshot(&self) -> Done {
        self.submit(Job::Snapshot)
    }

    pub async fn open_snapshot(&self) -> io::Result<Option<(Applied, File)>> {
        let path = self.shared.settings.snapshot_path.clone();
        blocking(move || snapshot::open(&path)).await
    }

    /// Replaces the snapshot and the map with `file`. Nothing may be applied meanwhile.
    pub async fn install(&self, file: File) -> io::Result<()> {
        self.submit(|done| Job::Install(file, done)).wait().await
    }

    /// Abandons a snapshot under way, and makes sled durable. Reads fail afterwards.
    pub async fn close(&self) -> io::Result<()> {
        self.shared.closing.store(true, Ordering::Relaxed);
        self.submit(Job::Close).wait().await
    }
}

/// The end of a job on the writer's thread.
pub(crate) struct Done(oneshot::Receiver<()>);

impl Done {
    pub async fn wait(&mut self) -> io::Result<()> {
        (&mut self.0).await.map_err(|_| io::Error::other("the state's writer has stopped"))
    }
}
