//! How much of its volume a member needs, and how long its log may grow there.
//!
//! A member that cannot write stops, and all members hold the same. So each measures its volume and
//! tells the others in its greeting, and the leader's caller can refuse growth in time.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use minicbor::{Decode, Encode};
use rustix::io::Errno;
use tokio::time::{Instant, sleep};

use crate::audit::Audit;
use crate::storage::map::AppliedMap;

const MEASURE_EVERY: Duration = Duration::from_millis(200);
/// A large sled has many files, so measuring waits this many times as long as it took.
const PAUSE_FACTOR: u32 = 20;
const PAUSE_MAX: Duration = Duration::from_secs(2);
/// sled is expected to take this many times the size of the map.
const SLED_FACTOR: u64 = 3;
/// sled's files do not shrink. What they have beyond this many times the map is space that sled
/// will use again.
const SLED_FACTOR_MAX: u64 = 10;
/// A purged log still has a chunk, and the command that overflowed it.
const LOG_BASE_BYTES: u64 = 12 << 20;

/// A volume with less free space than this is full.
const FULL_BELOW_BYTES: u64 = 1 << 20;

/// Another member's volume is forgotten after this many rounds of greetings without a report of it.
const SILENT_ROUNDS_MAX: u32 = 5;

/// What a member holds on its volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Volume {
    /// The member's own files and the volume's free space together.
    #[n(0)]
    pub usable_bytes: u64,
    /// The size of the map, which is about that of a snapshot.
    #[n(1)]
    pub map_bytes: u64,
    /// sled's files.
    #[n(2)]
    pub sled_bytes: u64,
    /// The log's files.
    #[n(3)]
    pub log_bytes: u64,
}

impl Volume {
    /// The log should stay shorter than this.
    pub fn log_max_bytes(&self) -> u64 {
        self.usable_bytes / 8 + LOG_BASE_BYTES
    }

    /// Whether the log should be cut as short as it can be.
    pub(crate) fn has_long_log(&self) -> bool {
        self.log_bytes > self.log_max_bytes() / 3 * 2
    }

    /// The room for sled, for two snapshots while the second is written, and for the longest log.
    pub fn needed_bytes(&self) -> u64 {
        let snapshots = 2 * self.map_bytes;
        let sled =
            self.sled_bytes.clamp(SLED_FACTOR * self.map_bytes, SLED_FACTOR_MAX * self.map_bytes);
        let planned = sled + snapshots + self.log_max_bytes();
        // Space that sled might use again is no help to a snapshot, once the volume is that full.
        let actual = self.sled_bytes + snapshots + self.log_bytes;
        if actual >= self.usable_bytes / 10 * 9 { planned.max(actual) } else { planned }
    }

    /// That as a part of what is usable, up to 100.
    pub fn needed_percent(&self) -> u8 {
        (self.needed_bytes() * 100 / self.usable_bytes.max(1)).min(100) as u8
    }

    /// About how many more bytes of records it takes to need `percent`.
    pub fn records_until(&self, percent: u8) -> u64 {
        let allowed = self.usable_bytes / 100 * u64::from(percent);
        allowed.saturating_sub(self.needed_bytes()) / (SLED_FACTOR + 2)
    }
}

/// A member's volume as this member last learned of it.
#[derive(Clone, Copy)]
pub(crate) struct Measured {
    volume: Volume,
    /// The bytes of all commands that this member had applied by then.
    command_bytes: u64,
}

impl Measured {
    pub fn new(volume: Volume, map: &AppliedMap) -> Self {
        Self { volume, command_bytes: map.command_bytes() }
    }

    /// What the volume holds now. Every member gets the same commands, and makes the same map.
    pub fn now(self, map: &AppliedMap) -> Volume {
        let logged_since = map.command_bytes().saturating_sub(self.command_bytes);
        Volume {
            map_bytes: map.size_bytes(),
            log_bytes: self.volume.log_bytes + logged_since,
            ..self.volume
        }
    }
}

/// The other members' volumes, as each last reported its own.
///
/// A member that has gone back to version 1 stays up, but reports nothing. Its last report has to
/// expire, or the estimate of its log would grow without end.
#[derive(Default)]
pub(crate) struct ReportedVolumes(BTreeMap<u64, Reported>);

struct Reported {
    measured: Measured,
    silent_rounds: u32,
}

impl ReportedVolumes {
    pub fn get(&self, member_id: u64) -> Option<Measured> {
        self.0.get(&member_id).map(|reported| reported.measured)
    }

    pub fn renew(&mut self, member_id: u64, measured: Measured) {
        self.0.insert(member_id, Reported { measured, silent_rounds: 0 });
    }

    pub fn begin_round(&mut self) {
        self.0.values_mut().for_each(|reported| reported.silent_rounds += 1);
        self.0.retain(|_, reported| reported.silent_rounds <= SILENT_ROUNDS_MAX);
    }
}

/// Keeps measuring this member's own volume. A simulation must repeat exactly, so it has none.
pub(crate) async fn keep_measured(dir: PathBuf, map: AppliedMap, audit: Arc<Audit>) {
    while berth_world::simulation().is_none() {
        let started = Instant::now();
        let command_bytes = map.command_bytes();
        let map_bytes = map.size_bytes();
        let dir = dir.clone();
        match berth_world::blocking(move || measure(&dir, map_bytes)).await.flatten() {
            Ok(Some(volume)) => audit.set_own_volume(Measured { volume, command_bytes }),
            Ok(None) => {}
            Err(error) => tracing::debug!(%error, "cannot measure the volume"),
        }
        sleep((started.elapsed() * PAUSE_FACTOR).clamp(MEASURE_EVERY, PAUSE_MAX)).await;
    }
}

/// Gives `None` on a file system that does not say how large it is.
fn measure(dir: &Path, map_bytes: u64) -> io::Result<Option<Volume>> {
    let mut volume = Volume { usable_bytes: 0, map_bytes, sled_bytes: 0, log_bytes: 0 };
    for entry in fs::read_dir(dir)?.flatten() {
        let bytes = size_of(&entry.path());
        volume.usable_bytes += bytes;
        match entry.file_name().to_str() {
            Some("sled") => volume.sled_bytes = bytes,
            Some("log") => volume.log_bytes = bytes,
            _ => {}
        }
    }
    let stats = rustix::fs::statvfs(dir)?;
    volume.usable_bytes += stats.f_bavail * stats.f_frsize;
    Ok((stats.f_blocks > 0).then_some(volume))
}

/// Whether the volume that holds `path` is full.
pub(crate) fn is_full(path: &Path) -> bool {
    let stats = rustix::fs::statvfs(path);
    stats.is_ok_and(|it| it.f_blocks > 0 && it.f_bavail * it.f_frsize < FULL_BELOW_BYTES)
}

/// The cause of a member's failure, with the way out if its volume is full. sled and openraft pass
/// errors on as text, and some failures only follow from a write that found no room.
pub(crate) fn explain(dir: &Path, cause: impl Display) -> String {
    let cause = cause.to_string();
    // A failed sled may have freed some room already, so a look at the volume is not enough.
    if !tells_of_no_space(&cause) && !is_full(dir) {
        return cause;
    }
    let dir = dir.display();
    format!("{cause}; the volume of {dir} is full: enlarge it, and start the member again")
}

/// sled passes on an error of another thread in its `Debug` form, so both forms count.
fn tells_of_no_space(cause: &str) -> bool {
    let no_space = io::Error::from(Errno::NOSPC);
    cause.contains(&no_space.to_string()) || cause.contains(&format!("{:?}", no_space.kind()))
}

/// The space that a file or a folder takes. One that is removed meanwhile takes none.
fn size_of(path: &Path) -> u64 {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => {
            fs::read_dir(path).into_iter().flatten().flatten().map(|it| size_of(&it.path())).sum()
        }
        Ok(found) => found.blocks() * 512,
        Err(_) => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn percent(map_mib: u64, sled_mib: u64) -> u8 {
        let map_bytes = map_mib << 20;
        let sled_bytes = sled_mib << 20;
        Volume { usable_bytes: 1000 << 20, map_bytes, sled_bytes, log_bytes: 0 }.needed_percent()
    }

    #[test]
    fn a_volume_that_is_no_longer_reported_is_forgotten() {
        let volume = Volume { usable_bytes: 1, map_bytes: 0, sled_bytes: 0, log_bytes: 0 };
        let measured = Measured { volume, command_bytes: 0 };
        let mut volumes = ReportedVolumes::default();
        volumes.renew(1, measured);
        for _ in 0..SILENT_ROUNDS_MAX {
            volumes.begin_round();
            volumes.renew(2, measured);
        }
        assert!(volumes.get(1).is_some());
        volumes.begin_round();
        assert!(volumes.get(1).is_none() && volumes.get(2).is_some());
    }

    #[test]
    fn a_want_of_space_is_known_in_each_form_that_sled_gives_it() {
        let from_sled = |errno| sled::Error::Io(io::Error::from(errno));
        for (errno, is_no_space) in [(Errno::NOSPC, true), (Errno::IO, false)] {
            let first = from_sled(errno);
            for error in [first.clone().clone(), first.clone(), first] {
                assert_eq!(tells_of_no_space(&error.to_string()), is_no_space, "{error}");
            }
        }
    }

    #[test]
    fn the_need_follows_the_map_and_falls_with_it_though_sleds_files_do_not() {
        assert_eq!(percent(0, 0), 13);
        assert_eq!(percent(100, 200), 63);
        assert_eq!(percent(100, 500), 83);
        assert_eq!(percent(10, 500), 25);
        assert_eq!(percent(10, 900), 92);
    }
}
