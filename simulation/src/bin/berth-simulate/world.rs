//! turmoil's network, a wall clock that jumps, and Raft logs that a power cut shortens.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use berth_world::{Listener, Sabotage, Simulation, Socket};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;
use turmoil::net::{TcpListener, TcpStream};

use crate::volumes::Volumes;

#[derive(Default)]
pub struct World {
    sabotage: Option<Sabotage>,
    pub wall_clock_ms: Mutex<u64>,
    /// While it is set, a sync of a Raft log takes up to two seconds.
    pub syncs_stall: Mutex<bool>,
    /// The slow disks, by path, each with the longest that it takes over a request.
    pub slow_disks: Mutex<BTreeMap<String, Duration>>,
    pub volumes: Volumes,
    /// How often each member's host has lost power, by the member's directory.
    boots: Mutex<BTreeMap<PathBuf, u64>>,
    /// How much of each log file has been synced.
    durable: Arc<Mutex<BTreeMap<PathBuf, u64>>>,
}

/// The length of each of a Raft log's files.
fn log_files(dir: &Path) -> BTreeMap<PathBuf, u64> {
    let files = fs::read_dir(dir).into_iter().flatten().flatten();
    let logs =
        files.filter(|file| file.path().extension().is_some_and(|extension| extension == "wal"));
    logs.filter_map(|file| Some((file.path(), file.metadata().ok()?.len()))).collect()
}

impl World {
    pub fn enter(sabotage: Option<Sabotage>) -> &'static Self {
        let world = Box::leak(Box::new(Self {
            sabotage,
            wall_clock_ms: Mutex::new(1_800_000_000_000),
            ..Self::default()
        }));
        berth_world::simulate(world);
        world
    }

    /// Tears what the member had not synced. It also gets a new boot id, from which it learns that
    /// it must rebuild sled.
    pub fn cut_power(&self, dir: &Path) -> io::Result<()> {
        *self.boots.lock().entry(dir.into()).or_default() += 1;
        self.volumes.tear_unsynced(dir)?;
        self.cut_log(dir)
    }

    /// Cuts the member's log at a random point past its last sync.
    pub fn cut_log(&self, dir: &Path) -> io::Result<()> {
        let log = dir.join("log");
        let written = log_files(&log);
        // A member that closes its log syncs it too, and may remove a file then.
        self.note_removed_files(&log, &written);
        for (path, len) in written {
            let synced = self.durable.lock().get(&path).map_or(len, |synced| len.min(*synced));
            let left = if rand::random() { synced } else { rand::random_range(synced..=len) };
            File::options().write(true).open(path)?.set_len(left)?;
        }
        Ok(())
    }

    /// A log's file is removed only after the sync that covers its purge, so that sync cannot be
    /// undone. `written` has the files that are in `dir` now.
    fn note_removed_files(&self, dir: &Path, written: &BTreeMap<PathBuf, u64>) {
        let mut durable = self.durable.lock();
        let is_removed = |path: &PathBuf| path.starts_with(dir) && !written.contains_key(path);
        if durable.extract_if(.., |path, _| is_removed(path)).count() > 0 {
            durable.extend(written.clone());
        }
    }
}

impl Simulation for World {
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Socket>> {
        let address = address.to_owned();
        Box::pin(async move { Ok(Box::new(TcpStream::connect(address).await?) as Socket) })
    }

    fn unix_ms(&self) -> u64 {
        *self.wall_clock_ms.lock() + turmoil::sim_elapsed().unwrap_or_default().as_millis() as u64
    }

    /// A member asks this as it starts. It also syncs its log then, so all of that counts as
    /// durable.
    fn boot_id(&self, dir: &Path) -> String {
        self.durable.lock().retain(|path, _| !path.starts_with(dir));
        self.durable.lock().extend(log_files(&dir.join("log")));
        self.boots.lock().get(dir).unwrap_or(&0).to_string()
    }

    fn sync(&self, dir: &Path) -> BoxFuture<'static, ()> {
        let written = log_files(dir);
        let durable = self.durable.clone();
        self.note_removed_files(dir, &written);
        let slowest_ms = if *self.syncs_stall.lock() {
            2000
        } else if rand::random_ratio(1, 10) {
            200
        } else {
            10
        };
        let time = Duration::from_millis(rand::random_range(0..slowest_ms));
        Box::pin(async move {
            tokio::time::sleep(time).await;
            durable.lock().extend(written);
        })
    }

    fn device_time(&self, path: &str) -> Duration {
        let longest = self.slow_disks.lock().get(path).copied();
        longest.map_or(Duration::ZERO, |longest| longest.mul_f64(rand::random_range(0.25..1.0)))
    }

    fn claim_space(&self, path: &Path, size_bytes: usize) -> io::Result<()> {
        self.volumes.claim(path, size_bytes)
    }

    fn note_synced(&self, file: &File) {
        self.volumes.note_synced(file);
    }

    fn sabotage(&self) -> Option<Sabotage> {
        self.sabotage
    }
}

/// A listening port on the simulated network.
pub struct Port(TcpListener);

impl Port {
    pub async fn bind(port: u16) -> io::Result<Self> {
        TcpListener::bind(("0.0.0.0", port)).await.map(Self)
    }
}

impl Listener for Port {
    async fn accept(&self) -> io::Result<(Socket, SocketAddr)> {
        self.0.accept().await.map(|(socket, from)| (Box::new(socket) as Socket, from))
    }
}

/// Logs events with the simulation's time. `filter` is a level for Berth's events, or a list such
/// as `berth=debug,turmoil=trace`.
pub fn log(filter: &str) {
    let time: fn(&mut Writer) -> std::fmt::Result =
        |line| write!(line, "{:8.3?}", turmoil::sim_elapsed().unwrap_or_default());
    let filter = match filter.parse::<tracing::Level>() {
        Ok(level) => {
            Targets::new().with_target("berth", level).with_target("turmoil", tracing::Level::INFO)
        }
        Err(_) => filter.parse().unwrap_or_default(),
    };
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_timer(time))
        .with(filter)
        .init();
}
