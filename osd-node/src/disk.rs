//! One disk: its engine, and what the leader has yet to hear about it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use berth_auth::secret::random;
use berth_engine::{Contents, Engine, Identity, Options, Pending, SimulatedDevice, Stats, probe};
use berth_protocol::heartbeat::{DiskEntry, DiskLoad, DiskReport, FreeOrder, Measure};
use berth_slots::{Direction, Mode, Speed};
use berth_types::id::{ClusterId, ClusterTime, DiskId, LockerId, PieceId};
use berth_types::locker::Tier;
use berth_types::reservation::DiskSpeed;
use berth_types::{Error, ErrorKind, Result};
use minicbor::bytes::ByteVec;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::ledger::Ledger;
use crate::node::Node;
use crate::queue::{Queue, Running};
use crate::{device, measure};

const FILE_NAME: &str = "berth.disk";
const DAMAGED_MAX: usize = 1024;
const STUCK_AFTER: Duration = Duration::from_secs(20);
/// Freeing a piece rewrites one block of onodes, at most.
const FREE_COST_BYTES: u64 = 4096;

/// The settings of one disk.
#[derive(Clone)]
pub struct DiskConfig {
    /// A block device, a file, or a directory, which gets a file `berth.disk`.
    pub path: PathBuf,
    /// Its class.
    pub tier: Tier,
    /// How to format and open it. `overwrite` never erases a Berth disk.
    pub options: Options,
    /// Its bytes a second, read or written. Without it, the disk measures itself.
    pub bandwidth: Option<u64>,
    /// Its small requests a second, with `bandwidth`. The default follows from its tier.
    pub iops: Option<u64>,
    /// Stands in for what is at `path`.
    pub simulated: Option<SimulatedDevice>,
}

impl DiskConfig {
    fn refusal(&self, cause: impl std::fmt::Display) -> Error {
        ErrorKind::Invalid.because(format!("cannot use disk {}: {cause}", self.path.display()))
    }

    fn set_speed(&self) -> Option<DiskSpeed> {
        let usual = match self.tier {
            Tier::Hdd => 100,
            Tier::Ssd => 10_000,
            _ => 50_000,
        };
        let (bytes, requests) = (self.bandwidth? as f64, self.iops.unwrap_or(usual) as f64);
        Some(
            Speed { read_bytes: bytes, write_bytes: bytes, reads: requests, writes: requests }
                .into(),
        )
    }

    /// Its file or device, and whose it is if it is formatted.
    pub(crate) fn inspect(&self) -> Result<(PathBuf, Option<Identity>)> {
        if self.bandwidth == Some(0)
            || self.iops.is_some_and(|iops| iops == 0 || self.bandwidth.is_none())
        {
            return Err(
                self.refusal("a set speed is above zero, and --disk-iops needs --disk-speed")
            );
        }
        let path = if self.path.is_dir() { self.path.join(FILE_NAME) } else { self.path.clone() };
        match self
            .simulated
            .as_ref()
            .map_or_else(|| probe(&path), SimulatedDevice::probe)
            .map_err(|error| self.refusal(error))?
        {
            Contents::Berth(identity) => Ok((path, Some(identity))),
            Contents::Foreign if !self.options.overwrite => Err(self
                .refusal("it holds other data: name an empty one, or erase it with --overwrite")),
            _ => Ok((path, None)),
        }
    }
}

pub struct Disk {
    pub id: DiskId,
    pub path: String,
    pub engine: Engine,
    pub queue: Arc<Queue>,
    tier: Tier,
    device: String,
    set_speed: Option<DiskSpeed>,
    news: Mutex<News>,
}

#[derive(Default)]
struct News {
    /// The orders in hand, by serial, and whether each is done.
    orders: BTreeMap<u64, bool>,
    damaged: BTreeSet<PieceId>,
    settled: ClusterTime,
    measuring: bool,
    measure: Option<Measure>,
    monitored: BTreeMap<String, Result<ByteVec>>,
}

impl Disk {
    /// Opens the disk, after formatting it if it is blank and no disk is `expected` there.
    pub fn open(
        config: &DiskConfig,
        cluster: ClusterId,
        expected: Option<DiskId>,
        unslotted: bool,
    ) -> Result<Self> {
        let engine = match config.inspect()? {
            (_, Some(Identity { cluster: theirs, .. })) if theirs != u128::from(cluster) => {
                return Err(config.refusal(format!(
                    "it belongs to cluster {}, and the metadata servers to {cluster}: name its own \
                     servers, or erase it yourself if its data is unwanted",
                    ClusterId::from(theirs)
                )));
            }
            (_, Some(_)) if let Some(device) = &config.simulated => {
                Engine::open_on(device.clone(), &config.options)
            }
            (path, Some(_)) => Engine::open(&path, &config.options),
            (_, None) if let Some(disk) = expected => {
                return Err(config.refusal(format!(
                    "it is empty, and disk {disk} was here: mount that again, or if it is lost for \
                     good, run `berth disk forget {disk}` and a new one is made"
                )));
            }
            (path, None) => {
                let identity =
                    Identity { cluster: cluster.into(), disk: u64::from_ne_bytes(random()) };
                tracing::info!(path = %path.display(), "formatting a new disk");
                match config.simulated.clone() {
                    Some(device) => Engine::format_on(device, identity, &config.options),
                    None => Engine::format(&path, identity, &config.options),
                }
            }
        };
        let engine = engine.map_err(|error| config.refusal(error))?;
        let (id, path) = (DiskId(engine.identity().disk), config.path.display().to_string());
        tracing::info!(disk = %id, path, io = %engine.backend(), pieces = engine.stats().pieces, "disk open");
        let queue = Queue::new(match config.tier {
            _ if unslotted => Mode::Unslotted,
            Tier::Hdd => Mode::Spinning,
            _ => Mode::Flash,
        });
        let (tier, device, set_speed) = (config.tier, device::of(&config.path), config.set_speed());
        let disk =
            Self { id, path, engine, queue, tier, device, set_speed, news: Mutex::default() };
        measure::clear(&disk).wait().map_err(|error| config.refusal(error))?;
        Ok(disk)
    }

    pub fn close(&self) {
        self.engine.close();
    }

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

    /// Waits for a request that has its turn. If the device takes so long that it must be stuck, this
    /// fails, and so does every other request until the device answers.
    pub async fn finish<T: Send + 'static>(&self, turn: Running, request: Pending<T>) -> Result<T> {
        self.outcome(turn, request).await?.map_err(|error| self.explain(&error))
    }

    /// As [`finish`](Self::finish), for a read. The inner error says that the copy is bad.
    pub async fn finish_read<T: Send + 'static>(
        &self,
        turn: Running,
        request: Pending<T>,
    ) -> Result<Result<T>> {
        use berth_engine::Error::{Corrupt, Io, NotFound};
        match self.outcome(turn, request).await? {
            // Writing it again makes a drive replace a sector that it cannot read.
            Err(error @ (Corrupt { .. } | NotFound { .. } | Io { .. })) => {
                Ok(Err(self.explain(&error)))
            }
            outcome => outcome.map(Ok).map_err(|error| self.explain(&error)),
        }
    }

    async fn outcome<T: Send + 'static>(
        &self,
        turn: Running,
        mut request: Pending<T>,
    ) -> Result<berth_engine::Result<T>> {
        let Ok(outcome) = timeout(STUCK_AFTER, &mut request).await else {
            tracing::error!(disk = %self.id, "the device has not answered in {STUCK_AFTER:?}");
            let queue = self.queue.clone();
            tokio::spawn(async move { queue.refuse_during(async { (request.await, turn) }).await });
            return Err(ErrorKind::Unavailable.because(format!("disk {} is stuck", self.id)));
        };
        Ok(outcome)
    }

    /// Starts to measure, unless that is under way or unreported. Says so on `done` at the end.
    pub fn measure(self: &Arc<Self>, node: &Arc<Node>, done: &Arc<Notify>) {
        let mut news = self.news.lock();
        if news.measure.is_some() || std::mem::replace(&mut news.measuring, true) {
            return;
        }
        let (disk, node, done) = (self.clone(), node.clone(), done.clone());
        let runtime = tokio::runtime::Handle::current();
        tokio::task::spawn_blocking(move || {
            let measure = measure::measure(&node, &disk, &runtime);
            match &measure {
                Ok(measure) => tracing::info!(disk = %disk.id, ?measure, "measured"),
                Err(error) => {
                    tracing::warn!(disk = %disk.id, %error, "cannot measure: set --disk-speed")
                }
            }
            disk.queue.ledger(Ledger::forget_correction);
            let mut news = disk.news.lock();
            (news.measuring, news.measure) = (false, measure.ok());
            news.measure.inspect(|_| done.notify_one());
        });
    }

    pub fn note_damage(&self, piece: PieceId, error: &Error) {
        let damaged = &mut self.news.lock().damaged;
        if damaged.len() < DAMAGED_MAX && damaged.insert(piece) {
            tracing::warn!(%piece, %error, "a copy is damaged");
        }
    }

    /// Damage that is reported after it was mended would have a good copy counted as bad.
    pub fn note_sound(&self, piece: PieceId) {
        self.news.lock().damaged.remove(&piece);
    }

    pub fn note_monitored(&self, function: String, output: Result<ByteVec>) {
        self.news.lock().monitored.insert(function, output);
    }

    /// Takes the leader's word that the orders before `settled` are done, unless one that it no longer
    /// lists is still in hand: an earlier process of this node may have reported that one.
    pub fn settle(&self, settled: ClusterTime, listed: &[FreeOrder]) {
        let news = &mut *self.news.lock();
        let is_listed = |serial: &u64| listed.iter().any(|order| order.serial == *serial);
        if news.orders.iter().all(|(serial, done)| *done || is_listed(serial)) {
            news.settled = settled;
        }
    }

    /// Queues an order's deletes, unless it is a repeat.
    pub fn obey(self: &Arc<Self>, order: FreeOrder) {
        {
            let orders = &mut self.news.lock().orders;
            if orders.contains_key(&order.serial) {
                return;
            }
            orders.insert(order.serial, false);
        }
        let disk = self.clone();
        tokio::spawn(async move {
            let done = disk.free(order.pieces).await.is_ok();
            let orders = &mut disk.news.lock().orders;
            match done {
                true => orders.insert(order.serial, true),
                false => orders.remove(&order.serial),
            }
        });
    }

    async fn free(&self, pieces: Vec<Range<u64>>) -> Result<()> {
        let pieces: Vec<_> = pieces.into_iter().flatten().map(berth_engine::PieceId).collect();
        let held =
            pieces.iter().filter(|piece| self.engine.piece(**piece).is_some()).count() as u64;
        // Even with none held it goes to the engine, which may have a write of one in its queue.
        let turn =
            self.queue.turn(LockerId::BACKGROUND, Direction::Write, held * FREE_COST_BYTES).await?;
        self.finish(turn, self.engine.delete(pieces)).await.map(drop)
    }

    /// Ends a period of its accounts.
    pub fn report(&self, node: &Node) -> DiskReport {
        let Stats { capacity_bytes, used_bytes, free_bytes, pieces, failed, .. } =
            self.engine.stats();
        let failed = failed || self.queue.is_stuck();
        let mut load = DiskLoad { used_bytes, free_bytes, pieces, failed, ..DiskLoad::default() };
        let speed_percent = self.queue.ledger(|ledger| {
            ledger
                .close(&mut load, |locker| node.locker_limits.of(locker).window_ms as f64 / 1000.0);
            if self.set_speed.is_some() { 100 } else { ledger.speed_percent() }
        });
        let news = self.news.lock();
        load.settled = news.settled;
        DiskReport {
            entry: DiskEntry {
                id: self.id,
                node: node.config.node.clone(),
                zone: node.config.zone.clone(),
                address: node.config.address.clone(),
                path: self.path.clone(),
                tier: self.tier,
                capacity_bytes,
                host: node.host.clone(),
                device: self.device.clone(),
                set_speed: self.set_speed,
            },
            load,
            speed_percent,
            measure: news.measure,
            freed: news
                .orders
                .iter()
                .filter(|(_, done)| **done)
                .map(|(serial, _)| *serial)
                .collect(),
            damaged: news.damaged.iter().copied().collect(),
            monitored: news.monitored.clone().into_iter().collect(),
        }
    }

    /// Forgets what the leader has now recorded.
    pub fn heard(&self, report: &DiskReport) {
        let mut news = self.news.lock();
        news.measure.take_if(|_| report.measure.is_some());
        news.monitored
            .retain(|name, now| !report.monitored.iter().any(|(n, sent)| n == name && sent == now));
        report.freed.iter().for_each(|serial| _ = news.orders.remove(serial));
        report.damaged.iter().for_each(|piece| _ = news.damaged.remove(piece));
    }
}
