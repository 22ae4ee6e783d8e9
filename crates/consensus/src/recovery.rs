//! Opens a member's directory, and refuses one that has lost its log, snapshot or identity.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{self, Path};
use std::sync::Arc;

use crate::audit::Audit;
use crate::error::{Fault, invalid};
use crate::storage::frames;
use crate::storage::identity::Identity;
use crate::storage::log::{Log, OpenLog};
use crate::storage::map::{AppliedMap, Settings};
use crate::{Config, Error, volume};

pub(crate) struct Recovered {
    pub lock: Arc<File>,
    pub identity: Arc<Identity>,
    pub log: Log,
    pub map: AppliedMap,
    pub audit: Arc<Audit>,
}

pub(crate) fn boot_id(dir: &Path) -> Option<String> {
    let simulated = berth_world::simulation().map(|simulation| simulation.boot_id(dir));
    simulated.or_else(|| fs::read_to_string("/proc/sys/kernel/random/boot_id").ok())
}

pub(crate) fn recover(
    config: &Config,
    boot_id: Option<String>,
    fault: Fault,
) -> Result<Recovered, Error> {
    let cannot_open = |cause: io::Error| {
        let cause = io::Error::new(cause.kind(), volume::explain(&config.dir, &cause));
        Error::Open { dir: config.dir.clone(), cause }
    };
    let lock = create_lock(&config.dir).map_err(cannot_open)?;
    match lock.try_lock() {
        Ok(()) => open(config, boot_id, Arc::new(lock), fault).map_err(cannot_open),
        Err(TryLockError::WouldBlock) => Err(Error::Locked(config.dir.clone())),
        Err(TryLockError::Error(cause)) => Err(cannot_open(cause)),
    }
}

fn create_lock(dir: &Path) -> io::Result<File> {
    let dir = path::absolute(dir)?;
    let created: Vec<_> = dir.ancestors().take_while(|ancestor| !ancestor.exists()).collect();
    fs::create_dir_all(&dir)?;
    created.into_iter().try_for_each(frames::sync_parent)?;
    File::create(dir.join("lock"))
}

fn open(
    config: &Config,
    boot_id: Option<String>,
    lock: Arc<File>,
    fault: Fault,
) -> io::Result<Recovered> {
    let member_path = config.dir.join("member");
    let log_dir = config.dir.join("log");
    let snapshot_path = config.dir.join("snapshot");

    // An unfinished snapshot may hold the room that the log needs to open.
    let _ = fs::remove_file(frames::temporary_path(&snapshot_path));

    // The log is created before the member file. A member that kept its id and lost its log
    // could vote twice in a term.
    let identity = Identity::load(&member_path)?;
    if identity.is_some() && !OpenLog::exists(&log_dir) {
        return Err(lost("Raft log"));
    }
    let log = OpenLog::open(&log_dir)?;
    let identity = match identity {
        Some(identity) => identity,
        None if log.is_unused() && !snapshot_path.exists() => Identity::create(&member_path)?,
        None => return Err(lost("member file")),
    };

    let sled_root = config.dir.join("sled");
    let settings = Settings { sled_root, snapshot_path, cache_bytes: config.cache_bytes, boot_id };
    let map = AppliedMap::open(settings, |at| log.holds(at), lock.clone(), fault)?;
    if map.applied().last < log.purged() {
        return Err(lost("snapshot"));
    }
    let recovered_index = [log.last(), map.applied().last].into_iter().flatten().map(|at| at.index);
    let audit = Arc::new(Audit::open(config, map.clone(), recovered_index.max().unwrap_or(0))?);
    Ok(Recovered { lock, identity: Arc::new(identity), log: log.share(), map, audit })
}

fn lost(part: &str) -> io::Error {
    invalid(format_args!(
        "the {part} is missing; if the other members have a majority, empty this directory and \
         the member will rejoin them"
    ))
}
