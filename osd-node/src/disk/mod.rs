//! One disk: its engine, the queue in front of it, and what the leader has yet to hear about it.

mod config;
pub mod device;
mod large_writes;
mod ledger;
pub mod measure;
mod orders;
mod probe;
mod queue;
mod timing;
mod unreported;

use std::sync::Arc;
use std::time::Duration;

use berth_engine::{Engine, Pending};
use berth_slots::{Direction, Mode};
use berth_types::id::{ClusterId, DiskId};
use berth_types::locker::Tier;
use berth_types::reservation::DiskSpeed;
use berth_types::{Error, ErrorKind, Result};
pub use config::DiskConfig;
use large_writes::LargeWriteMeter;
use parking_lot::Mutex;
pub use queue::{DiskCredit, Purpose};
use queue::{DiskTurn, Queue};
use timing::Timing;
use tokio::time::{sleep, timeout};
use unreported::Unreported;

const STUCK_AFTER: Duration = Duration::from_secs(20);

pub struct Disk {
    pub id: DiskId,
    pub path: String,
    pub engine: Engine,
    pub queue: Arc<Queue>,
    pub tier: Tier,
    /// Names the device that it shares with other disks, if any.
    pub device: String,
    /// The speed that the admin set. Without one, the disk measures itself.
    pub set_speed: Option<DiskSpeed>,
    pub unreported: Mutex<Unreported>,
    pub timing: Timing,
    pub large_writes: LargeWriteMeter,
    /// A probe and a measurement write under the same piece ids, so each holds this.
    pub scratch: tokio::sync::Mutex<()>,
}

impl Disk {
    /// Opens the disk, after formatting it if it is blank and no disk is `expected` there.
    pub fn open(
        config: &DiskConfig,
        cluster: ClusterId,
        expected: Option<DiskId>,
        unslotted: bool,
    ) -> Result<Self> {
        let engine = config.open_engine(cluster, expected)?;
        let id = DiskId(engine.identity().disk);
        let path = config.path.display().to_string();
        tracing::info!(disk = %id, path, io = %engine.backend(), pieces = engine.stats().pieces, "disk open");
        let mode = match config.tier {
            _ if unslotted => Mode::Unslotted,
            Tier::Hdd => Mode::Spinning,
            _ => Mode::Flash,
        };
        let disk = Self {
            id,
            path,
            engine,
            queue: Queue::new(mode),
            tier: config.tier,
            device: device::of(&config.path),
            set_speed: config.set_speed(),
            unreported: Mutex::default(),
            timing: Timing::default(),
            large_writes: LargeWriteMeter::default(),
            scratch: tokio::sync::Mutex::default(),
        };
        measure::clear(&disk).wait().map_err(|error| config.refusal(error))?;
        Ok(disk)
    }

    pub fn close(&self) {
        self.engine.close();
    }

    /// Turns an error of the engine into one for a caller.
    pub fn explain(&self, error: &berth_engine::Error) -> Error {
        use berth_engine::Error::*;
        let kind = match error {
            NoSpace { .. } => ErrorKind::NoSpace,
            NotFound { .. } => ErrorKind::NotFound,
            Corrupt { .. } => ErrorKind::Corrupt,
            Conflict { .. } => ErrorKind::AlreadyExists,
            Invalid { .. } => ErrorKind::Invalid,
            _ => ErrorKind::Unavailable,
        };
        kind.because(format!("disk {}: {error}", self.id))
    }

    /// Waits for a request that has its turn. If the device takes so long that it must be stuck,
    /// this fails, and so does every other request until the device answers.
    pub async fn finish<T: Send + 'static>(
        &self,
        turn: DiskTurn,
        request: Pending<T>,
    ) -> Result<T> {
        self.outcome(Direction::Write, turn, request).await?.map_err(|error| self.explain(&error))
    }

    /// As [`finish`](Self::finish), for a read. The inner error says that the copy is bad.
    pub async fn finish_read<T: Send + 'static>(
        &self,
        turn: DiskTurn,
        request: Pending<T>,
    ) -> Result<Result<T>> {
        use berth_engine::Error::{Corrupt, Io, NotFound};
        match self.outcome(Direction::Read, turn, request).await? {
            // An I/O error counts as damage too: when repair writes the piece again, the drive
            // replaces the sector that it could not read.
            Err(error @ (Corrupt { .. } | NotFound { .. } | Io { .. })) => {
                Ok(Err(self.explain(&error)))
            }
            outcome => outcome.map(Ok).map_err(|error| self.explain(&error)),
        }
    }

    async fn outcome<T: Send + 'static>(
        &self,
        direction: Direction,
        turn: DiskTurn,
        mut request: Pending<T>,
    ) -> Result<berth_engine::Result<T>> {
        let _timed = self.timing.begin(direction, turn.cost());
        // A simulated device answers at once, so its time is spent here.
        let simulated = berth_world::simulation().map(|world| world.device_time(&self.path));
        if let Some(time) = simulated.filter(|time| !time.is_zero()) {
            Box::pin(sleep(time)).await;
        }
        let Ok(outcome) = timeout(STUCK_AFTER, &mut request).await else {
            tracing::error!(disk = %self.id, "the device has not answered in {STUCK_AFTER:?}");
            let queue = self.queue.clone();
            tokio::spawn(async move { queue.refuse_during(async { (request.await, turn) }).await });
            return Err(ErrorKind::Unavailable.because(format!("disk {} is stuck", self.id)));
        };
        Ok(outcome)
    }
}
