//! Loop devices, whose speed the blkio throttle of cgroup v1 can set at any time.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::until_blocking;

const BLKIO: &str = "/sys/fs/cgroup/blkio";

/// What a device may do in a second, each way. A rate of 0 is no limit.
#[derive(Clone, Copy, Default)]
pub struct Throttle {
    /// Its bytes.
    pub bytes_per_s: u64,
    /// Its requests.
    pub requests_per_s: u64,
}

/// Empty block devices, and a cgroup of their own. Both are removed when this is dropped.
pub struct LoopDevices {
    /// The devices.
    pub paths: Vec<PathBuf>,
    home: PathBuf,
    group: PathBuf,
    files: TempDir,
}

impl LoopDevices {
    /// Makes `count` devices with no limit. That takes root, and the blkio controller of cgroup v1.
    pub fn new(count: usize, size_bytes: u64) -> io::Result<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let (_, own) =
            groups.lines().find_map(|line| line.split_once(":blkio:/")).ok_or_else(|| {
                io::Error::new(io::ErrorKind::Unsupported, "cgroup v1 has no blkio here")
            })?;
        let home = PathBuf::from(BLKIO).join(own);
        let files = TempDir::with_prefix("berth-loop-")?;
        let group = home.join(files.path().file_name().unwrap_or_default());
        fs::create_dir(&group)?;
        let mut devices = Self { paths: Vec::new(), home, group, files };
        for index in 0..count {
            let file = devices.files.path().join(index.to_string());
            File::create(&file)?.set_len(size_bytes)?;
            let mut losetup = Command::new("losetup");
            let output = losetup.args(["--find", "--show", "--direct-io=on"]).arg(file).output()?;
            if !output.status.success() {
                return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).into_owned()));
            }
            devices.paths.push(String::from_utf8_lossy(&output.stdout).trim().into());
        }
        Ok(devices)
    }

    /// Puts a process under the throttles, with the children that it has from now on.
    pub fn hold(&self, process_id: u32) {
        fs::write(self.group.join("cgroup.procs"), process_id.to_string())
            .expect("a process can join the cgroup");
    }

    /// Sets the speed of the device with this index, for the processes that are held.
    pub fn throttle(&self, index: usize, throttle: Throttle) {
        let number = fs::metadata(&self.paths[index]).expect("the device exists").rdev();
        let number = format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
        for direction in ["read", "write"] {
            for (unit, rate) in [("bps", throttle.bytes_per_s), ("iops", throttle.requests_per_s)] {
                let file = self.group.join(format!("blkio.throttle.{direction}_{unit}_device"));
                fs::write(file, format!("{number} {rate}")).expect("the throttle can be set");
            }
        }
    }
}

impl Drop for LoopDevices {
    fn drop(&mut self) {
        for device in &self.paths {
            _ = Command::new("losetup").arg("--detach").arg(device).status();
        }
        // The cgroup cannot go while it has a process.
        until_blocking("the cgroup is removed", || {
            let held = fs::read_to_string(self.group.join("cgroup.procs")).unwrap_or_default();
            held.lines().for_each(|id| _ = fs::write(self.home.join("cgroup.procs"), id));
            fs::remove_dir(&self.group).is_ok()
        });
    }
}
