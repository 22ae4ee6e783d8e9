//! Loop devices held to a known speed by the blkio throttle of cgroup v1, for this process's
//! children.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::load::succeed;

const BLKIO: &str = "/sys/fs/cgroup/blkio";
pub const BYTES_PER_S: u64 = 60_000_000;
const REQUESTS_PER_S: u64 = 2000;
pub const SIZE_GIB: u64 = 6;

pub struct Throttled {
    pub devices: Vec<PathBuf>,
    home: PathBuf,
    group: PathBuf,
    _files: TempDir,
}

impl Throttled {
    /// Three empty devices.
    pub fn new() -> Self {
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let own = groups.lines().find_map(|line| line.split_once(":blkio:/"));
        let home =
            PathBuf::from(BLKIO).join(own.expect("this needs the blkio controller of cgroup v1").1);
        let group = home.join(format!("berth-measure-{}", std::process::id()));
        fs::create_dir(&group).expect("making a cgroup needs root");
        let files = TempDir::with_prefix("berth-loop-").expect("a temporary folder can be made");
        let paths: Vec<_> = (0..3).map(|index| files.path().join(index.to_string())).collect();
        let mut throttled = Self { devices: Vec::new(), home, group, _files: files };
        for path in paths {
            File::create(&path)
                .and_then(|file| file.set_len(SIZE_GIB << 30))
                .expect("a file can be made");
            let mut losetup = Command::new("losetup");
            let device = succeed(losetup.args(["--find", "--show", "--direct-io=on"]).arg(path));
            let device = throttled.devices.push_mut(device.trim().into());
            let number = fs::metadata(device).expect("the device exists").rdev();
            let number = format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
            for direction in ["read", "write"] {
                for (unit, rate) in [("bps", BYTES_PER_S), ("iops", REQUESTS_PER_S)] {
                    let file =
                        throttled.group.join(format!("blkio.throttle.{direction}_{unit}_device"));
                    fs::write(file, format!("{number} {rate}")).expect("the throttle can be set");
                }
            }
        }
        fs::write(throttled.group.join("cgroup.procs"), "0")
            .expect("this process can join the cgroup");
        throttled
    }
}

impl Drop for Throttled {
    fn drop(&mut self) {
        _ = fs::write(self.home.join("cgroup.procs"), "0");
        for device in &self.devices {
            _ = Command::new("losetup").arg("--detach").arg(device).status();
        }
        // It cannot go until the last of its processes has.
        berth_e2e::until_blocking("the cgroup is empty", || fs::remove_dir(&self.group).is_ok());
    }
}
