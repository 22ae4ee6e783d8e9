//! A disk's settings, and how they lead to an open engine.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use berth_auth::secret::random;
use berth_engine::{Contents, Engine, Identity, Options, SimulatedDevice, probe};
use berth_slots::Speed;
use berth_types::id::{ClusterId, DiskId};
use berth_types::locker::Tier;
use berth_types::reservation::DiskSpeed;
use berth_types::{Error, ErrorKind, Result};

const FILE_NAME: &str = "berth.disk";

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
    pub(super) fn refusal(&self, cause: impl std::fmt::Display) -> Error {
        ErrorKind::Invalid.because(format!("cannot use disk {}: {cause}", self.path.display()))
    }

    /// The speed that the admin set, if any.
    pub(super) fn set_speed(&self) -> Option<DiskSpeed> {
        let usual = match self.tier {
            Tier::Hdd => 100,
            Tier::Ssd => 10_000,
            _ => 50_000,
        };
        let bytes = self.bandwidth? as f64;
        let requests = self.iops.unwrap_or(usual) as f64;
        Some(
            Speed { read_bytes: bytes, write_bytes: bytes, reads: requests, writes: requests }
                .into(),
        )
    }

    /// Finds the disk's file or device, and its identity if it is formatted.
    pub(crate) fn inspect(&self) -> Result<(PathBuf, Option<Identity>)> {
        if self.bandwidth == Some(0)
            || self.iops.is_some_and(|iops| iops == 0 || self.bandwidth.is_none())
        {
            return Err(
                self.refusal("a set speed is above zero, and --disk-iops needs --disk-speed")
            );
        }
        let path = if self.path.is_dir() { self.path.join(FILE_NAME) } else { self.path.clone() };
        let contents = match &self.simulated {
            Some(device) => device.probe(),
            None => probe(&path),
        };
        match contents.map_err(|error| self.refusal(error))? {
            Contents::Berth(identity) => Ok((path, Some(identity))),
            Contents::Foreign if !self.options.overwrite => Err(self.refusal(not_blank(&path))),
            _ => Ok((path, None)),
        }
    }

    /// Opens the engine, after formatting the disk if it is blank and no disk is `expected` there.
    pub(super) fn open_engine(
        &self,
        cluster: ClusterId,
        expected: Option<DiskId>,
    ) -> Result<Engine> {
        let engine = match self.inspect()? {
            (_, Some(Identity { cluster: theirs, .. })) if theirs != u128::from(cluster) => {
                return Err(self.refusal(format!(
                    "it belongs to cluster {}, and the metadata servers to {cluster}: name its own \
                     servers, or erase it yourself if its data is unwanted",
                    ClusterId::from(theirs)
                )));
            }
            (_, Some(_)) if let Some(device) = &self.simulated => {
                Engine::open_on(device.clone(), &self.options)
            }
            (path, Some(_)) => Engine::open(&path, &self.options),
            (_, None) if let Some(disk) = expected => {
                return Err(self.refusal(format!(
                    "it is empty, and disk {disk} was here: mount that again, or if it is lost for \
                     good, run `berth disk forget {disk}` and a new one is made"
                )));
            }
            (path, None) => {
                let identity =
                    Identity { cluster: cluster.into(), disk: u64::from_ne_bytes(random()) };
                tracing::info!(path = %path.display(), "formatting a new disk");
                match self.simulated.clone() {
                    Some(device) => Engine::format_on(device, identity, &self.options),
                    None => Engine::format(&path, identity, &self.options),
                }
            }
        };
        engine.map_err(|error| self.refusal(error))
    }
}

/// Why what is at `path` is not formatted, and the way out. For a device that is not `--overwrite`,
/// which would stay in the node's settings and cover all its disks.
fn not_blank(path: &Path) -> String {
    if !path.metadata().is_ok_and(|found| found.file_type().is_block_device()) {
        return "it holds other data: name an empty one, or erase it with --overwrite".into();
    }
    let device = format!("'{}'", path.display().to_string().replace('\'', r"'\''"));
    let zero = format!("dd if=/dev/zero of={device} bs=4096 count=256 conv=fsync");
    format!(
        "it holds other data, or reads as noise, as a new cloud volume or encrypted device may. If \
         nothing on it is wanted, zero its first and last MiB, and start again: `{zero} && {zero} \
         seek=$(($(blockdev --getsize64 {device}) / 4096 - 256))`"
    )
}
