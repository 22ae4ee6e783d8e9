//! One disk: its engine, and what the leader has yet to hear about it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use berth_engine::{Contents, Engine, Identity, Options, probe};
use berth_protocol::heartbeat::{DiskEntry, DiskLoad, DiskReport, FreeOrder};
use berth_protocol::id::{ClusterId, DiskId, PieceId};
use berth_protocol::locker::Tier;
use berth_protocol::secret::random;
use berth_protocol::{Error, ErrorKind, Result};
use parking_lot::Mutex;

use crate::Config;

const FILE_NAME: &str = "berth.disk";
const DAMAGED_MAX: usize = 1024;

/// The settings of one disk.
#[derive(Clone)]
pub struct DiskConfig {
    /// A block device, a file, or a directory, which gets a file `berth.disk`.
    pub path: PathBuf,
    /// Its class.
    pub tier: Tier,
    /// How to format and open it. `overwrite` never erases a Berth disk.
    pub options: Options,
}

impl DiskConfig {
    fn refusal(&self, cause: impl std::fmt::Display) -> Error {
        ErrorKind::Invalid.because(format!("cannot use disk {}: {cause}", self.path.display()))
    }

    /// Its file or device, and whose it is if it is formatted.
    pub(crate) fn inspect(&self) -> Result<(PathBuf, Option<Identity>)> {
        let path = if self.path.is_dir() { self.path.join(FILE_NAME) } else { self.path.clone() };
        match probe(&path).map_err(|error| self.refusal(error))? {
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
    tier: Tier,
    news: Mutex<News>,
}

#[derive(Default)]
struct News {
    /// The orders in hand, by serial, and whether each is done.
    orders: BTreeMap<u64, bool>,
    damaged: BTreeSet<PieceId>,
}

impl Disk {
    /// Opens the disk, after formatting it if it is new.
    pub fn open(config: &DiskConfig, cluster: ClusterId) -> Result<Self> {
        let engine = match config.inspect()? {
            (_, Some(Identity { cluster: theirs, .. })) if theirs != u128::from(cluster) => {
                return Err(config.refusal(format!(
                    "it belongs to cluster {}, and the metadata servers to {cluster}: name its own \
                     servers, or erase it yourself if its data is unwanted",
                    ClusterId::from(theirs)
                )));
            }
            (path, Some(_)) => Engine::open(&path, &config.options),
            (path, None) => {
                let identity =
                    Identity { cluster: cluster.into(), disk: u64::from_ne_bytes(random()) };
                tracing::info!(path = %path.display(), "formatting a new disk");
                Engine::format(&path, identity, &config.options)
            }
        };
        let engine = engine.map_err(|error| config.refusal(error))?;
        let (id, path) = (DiskId(engine.identity().disk), config.path.display().to_string());
        tracing::info!(disk = %id, path, io = %engine.backend(), pieces = engine.stats().pieces, "disk open");
        Ok(Self { id, path, engine, tier: config.tier, news: Mutex::default() })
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
            Conflict { .. } | Invalid { .. } => ErrorKind::Invalid,
            _ => ErrorKind::Unavailable,
        };
        kind.because(format!("disk {}: {error}", self.id))
    }

    pub fn note_damage(&self, piece: PieceId, error: &Error) {
        let damaged = &mut self.news.lock().damaged;
        if damaged.len() < DAMAGED_MAX && damaged.insert(piece) {
            tracing::warn!(%piece, %error, "a copy is damaged");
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
        let pieces = order.pieces.into_iter().flatten().map(berth_engine::PieceId).collect();
        let (disk, deleted) = (self.clone(), self.engine.delete(pieces));
        tokio::spawn(async move {
            let done = deleted.await.is_ok();
            let orders = &mut disk.news.lock().orders;
            match done {
                true => orders.insert(order.serial, true),
                false => orders.remove(&order.serial),
            }
        });
    }

    pub fn report(&self, node: &Config) -> DiskReport {
        let (stats, news) = (self.engine.stats(), self.news.lock());
        DiskReport {
            entry: DiskEntry {
                id: self.id,
                node: node.node.clone(),
                zone: node.zone.clone(),
                address: node.address.clone(),
                path: self.path.clone(),
                tier: self.tier,
                capacity_bytes: stats.capacity_bytes,
            },
            load: DiskLoad {
                used_bytes: stats.used_bytes,
                free_bytes: stats.free_bytes,
                pieces: stats.pieces,
                failed: stats.failed,
            },
            freed: news
                .orders
                .iter()
                .filter(|(_, done)| **done)
                .map(|(serial, _)| *serial)
                .collect(),
            damaged: news.damaged.iter().copied().collect(),
        }
    }

    /// Forgets what the leader has now recorded.
    pub fn heard(&self, report: &DiskReport) {
        let mut news = self.news.lock();
        report.freed.iter().for_each(|serial| _ = news.orders.remove(serial));
        report.damaged.iter().for_each(|piece| _ = news.damaged.remove(piece));
    }
}
