//! The peer: Ceph with three BlueStore OSDs and three replicas, on loopback.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::load::{Load, Outcome, Store, succeed};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/ceph");
const LONE_WRITER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/lone_writer.py");

pub struct Ceph(TempDir);

impl Ceph {
    /// On these block devices, or else on files.
    pub fn start(devices: &[PathBuf]) -> Self {
        let ceph =
            Self(TempDir::with_prefix("berth-ceph-").expect("a temporary folder can be made"));
        for (index, device) in devices.iter().enumerate() {
            let dir = ceph.0.path().join(format!("osd{index}"));
            fs::create_dir(&dir).expect("a folder can be made");
            std::os::unix::fs::symlink(device, dir.join("block")).expect("a link can be made");
        }
        succeed(Command::new(SCRIPT).arg("up").arg(ceph.0.path()));
        ceph
    }

    /// The most that any OSD has had resident.
    pub fn peak_resident_bytes(&self) -> u64 {
        let peak = |index| {
            let id = fs::read_to_string(self.0.path().join(format!("run/osd{index}.pid"))).ok()?;
            let status = fs::read_to_string(format!("/proc/{}/status", id.trim())).ok()?;
            let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
            line.split_whitespace().next()?.parse::<u64>().ok()
        };
        (0..3).map(|index| peak(index).expect("the OSD runs") << 10).max().unwrap_or(0)
    }
}

impl Store for Ceph {
    fn command(&self, tenant: &str, load: Load, seconds: u32) -> Command {
        if load.operation == "write" && load.clients == 1 {
            // Only Debian's own Python has its librados.
            let mut command = Command::new("/usr/bin/python3");
            command.arg(LONE_WRITER).arg(self.0.path().join("ceph.conf"));
            command.args([load.size, seconds.into()].map(|number| number.to_string()));
            return command;
        }
        let mut command = Command::new("rados");
        command.arg("-c").arg(self.0.path().join("ceph.conf")).args(["-p", "bench", "bench"]);
        command.arg(seconds.to_string());
        match load.operation {
            "write" => command.args(["write", "--no-cleanup", "-b", &load.size.to_string()]),
            _ => command.args(["rand", "--no-verify"]),
        };
        command.args([
            "-t",
            &load.clients.to_string(),
            "--run-name",
            &format!("{tenant}-{}", load.size),
        ]);
        command
    }

    fn parse(&self, load: Load, output: &str) -> Option<Outcome> {
        let field = |names: &[&str]| {
            let mut fields = output.lines().filter_map(|line| line.split_once(':'));
            fields.find(|(name, _)| names.contains(name))?.1.trim().parse::<f64>().ok()
        };
        let ops_per_s =
            field(&["Total writes made", "Total reads made"])? / field(&["Total time run"])?;
        // Each second's line: the second, and the requests running, started and finished.
        let finished = output.lines().filter_map(|line| {
            let numbers = line.split_whitespace().take(4).map(|word| word.parse::<u64>().ok());
            numbers.collect::<Option<Vec<_>>>()?.get(3).copied()
        });
        let finished: Vec<_> = finished.collect();
        let seconds =
            finished.windows(2).map(|pair| (pair[1].saturating_sub(pair[0]) * load.size) as f64);
        let median_ms = field(&["Median latency(s)"]).unwrap_or(f64::NAN) * 1e3;
        Some(Outcome { ops_per_s, median_ms, cpu_ms: 0.0, bytes_each_second: seconds.collect() })
    }
}

impl Drop for Ceph {
    fn drop(&mut self) {
        _ = Command::new(SCRIPT).arg("down").arg(self.0.path()).status();
    }
}
