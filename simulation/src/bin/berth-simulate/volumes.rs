//! The members' volumes: they fill up, and a power cut tears the files that were not synced.
//!
//! A member's writer calls in here from its own thread, so nothing on that path draws on the seed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// `ENOSPC`.
const NO_SPACE: i32 = 28;
const SECTOR_BYTES: usize = 512;

/// How much more a volume takes. From the first write that does not fit, it takes none.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// Only writes under this name in the member's directory count, so that a fault can be aimed.
    pub counted: &'static str,
    pub size_bytes: usize,
}

#[derive(Default)]
struct Volume {
    room: Option<Room>,
    /// A write has failed since the member last started.
    has_refused: bool,
    has_damaged_snapshot: bool,
    /// The member has ended on one of those two.
    has_ended: bool,
}

#[derive(Default)]
pub struct Volumes {
    by_dir: Mutex<BTreeMap<PathBuf, Volume>>,
    synced: Mutex<BTreeSet<Stamp>>,
}

/// A file as it was at some time. The stamp outlasts a rename, but not a write.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Stamp {
    inode: u64,
    size_bytes: u64,
    modified: (i64, i64),
}

impl From<Metadata> for Stamp {
    fn from(file: Metadata) -> Self {
        let modified = (file.mtime(), file.mtime_nsec());
        Self { inode: file.ino(), size_bytes: file.len(), modified }
    }
}

impl Volumes {
    fn with<T>(&self, dir: &Path, access: impl FnOnce(&mut Volume) -> T) -> T {
        access(self.by_dir.lock().entry(dir.into()).or_default())
    }

    /// `None` is room without end.
    pub fn set_room(&self, dir: &Path, room: Option<Room>) {
        self.with(dir, |volume| volume.room = room);
    }

    pub fn set_damaged_snapshot(&self, dir: &Path, is_damaged: bool) {
        self.with(dir, |volume| volume.has_damaged_snapshot = is_damaged);
    }

    pub fn has_refused(&self, dir: &Path) -> bool {
        self.with(dir, |volume| volume.has_refused)
    }

    pub fn has_ended(&self, dir: &Path) -> bool {
        self.with(dir, |volume| volume.has_ended)
    }

    pub fn note_start(&self, dir: &Path) {
        self.with(dir, |volume| {
            volume.has_refused = false;
            volume.has_ended = false;
        });
    }

    /// Notes that a member has ended, and says whether a fault gave it the `reason` that it names.
    pub fn excuses_end(&self, dir: &Path, reason: &str) -> bool {
        self.with(dir, |volume| {
            volume.has_ended = (volume.has_refused && reason.contains("is full"))
                || (volume.has_damaged_snapshot && reason.contains("the snapshot is damaged"));
            volume.has_ended
        })
    }

    pub fn claim(&self, path: &Path, size_bytes: usize) -> io::Result<()> {
        let mut volumes = self.by_dir.lock();
        let found = volumes.iter_mut().find(|(dir, _)| path.starts_with(dir));
        let Some((dir, volume)) = found else { return Ok(()) };
        match &mut volume.room {
            Some(room) if !path.starts_with(dir.join(room.counted)) => {}
            Some(room) if size_bytes < room.size_bytes => room.size_bytes -= size_bytes,
            Some(room) => {
                *room = Room { counted: "", size_bytes: 0 };
                volume.has_refused = true;
                return Err(io::Error::from_raw_os_error(NO_SPACE));
            }
            None => {}
        }
        Ok(())
    }

    pub fn note_synced(&self, file: &File) {
        self.synced.lock().extend(file.metadata().map(Stamp::from));
    }

    /// Tears each file of a member that was written after its last sync, apart from the Raft log.
    pub fn tear_unsynced(&self, dir: &Path) -> io::Result<()> {
        // sled's files differ from run to run, so they may take only one number from the seed.
        let mut rng = SmallRng::seed_from_u64(rand::random());
        let mut folders = vec![dir.to_owned()];
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let Ok(found) = entry.metadata() else { continue };
                let path = entry.path();
                let found_bytes = found.len();
                if found.is_dir() {
                    folders.extend((path != dir.join("log")).then_some(path));
                } else if found_bytes > 0 && !self.synced.lock().contains(&found.into()) {
                    tracing::debug!(file = ?entry.file_name(), "torn");
                    match tear(&path, found_bytes, &mut rng) {
                        // sled's threads may still be removing files that it no longer needs.
                        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                        outcome => outcome?,
                    }
                }
            }
        }
        Ok(())
    }
}

/// Loses the file, or its end, or leaves zeros or other bytes in a sector of it.
fn tear(path: &Path, size_bytes: u64, rng: &mut SmallRng) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    let at = rng.random_range(0..size_bytes);
    let sector_start = at - at % SECTOR_BYTES as u64;
    let sector_bytes = SECTOR_BYTES.min((size_bytes - sector_start) as usize);
    match rng.random_range(0..4) {
        0 => fs::remove_file(path),
        1 => file.set_len(at),
        2 => file.write_all_at(&vec![0; sector_bytes], sector_start),
        _ => file.write_all_at(&vec![rng.random::<u8>(); sector_bytes], sector_start),
    }
}
