//! Gives servers a limit on memory, as a container has, and reads their peaks.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

const HIERARCHY: &str = "/sys/fs/cgroup/memory";
const CHART_VALUES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/berth/values.yaml");

/// The memory limit under this key of the chart's values, such as `osd`.
pub fn chart_limit_bytes(role: &str) -> u64 {
    let text = fs::read_to_string(CHART_VALUES).expect("the chart's values can be read");
    let values: serde_json::Value = serde_yaml::from_str(&text).expect("the values are YAML");
    let limit = values[role]["resources"]["limits"]["memory"].as_str();
    berth_units::size(limit.expect("the chart sets a limit")).expect("the limit is a size")
}

/// A memory cgroup of version 1, below this process's own. The kernel kills what passes its limit.
pub struct Container {
    home: PathBuf,
    group: PathBuf,
}

impl Container {
    pub fn new(name: &str, limit_bytes: u64) -> Self {
        Self::create(name, limit_bytes).unwrap_or_else(|error| {
            panic!("cannot limit memory: {error}: this needs root, and cgroup v1 at {HIERARCHY}")
        })
    }

    fn create(name: &str, limit_bytes: u64) -> io::Result<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let own = groups.lines().find_map(|line| line.split_once(":memory:/"));
        let home = Path::new(HIERARCHY).join(own.ok_or(io::ErrorKind::NotFound)?.1);
        let group = home.join(format!("berth-measure-{}-{name}", std::process::id()));
        fs::create_dir(&group)?;
        let container = Self { home, group };
        fs::write(container.group.join("memory.limit_in_bytes"), limit_bytes.to_string())?;
        Ok(container)
    }

    /// The processes that `start` starts are inside from their first moment, so a server that
    /// reads its limit finds this one.
    pub fn run<T>(&self, start: impl FnOnce() -> T) -> T {
        let join = |group: &Path| fs::write(group.join("tasks"), "0").expect("a thread can move");
        join(&self.group);
        let started = start();
        join(&self.home);
        started
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.group);
    }
}

/// Has the kernel forget a process's peak so far.
pub fn reset_peak(process: u32) {
    _ = fs::write(format!("/proc/{process}/clear_refs"), "5");
}

/// The highest peak of resident memory among `processes`, or `None` if one of them has ended.
pub fn highest_peak_bytes(processes: impl IntoIterator<Item = u32>) -> Option<u64> {
    processes.into_iter().try_fold(0, |highest, process| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        let kib: u64 = line.split_whitespace().next()?.parse().ok()?;
        Some(highest.max(kib << 10))
    })
}

/// A peak, for a table.
pub fn show_peak(peak_bytes: Option<u64>) -> String {
    match peak_bytes {
        Some(bytes) => format!("{} MiB", crate::report::count((bytes >> 20) as f64)),
        None => "died".into(),
    }
}
