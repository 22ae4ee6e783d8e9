//! The shape of a cluster that is yet to start.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::Cluster;

/// Settings for `berth dev`.
#[derive(Clone, Debug)]
pub struct Setup {
    pub(crate) program: Option<PathBuf>,
    pub(crate) osds: u16,
    pub(crate) metadata: u16,
    pub(crate) dev_flags: Vec<String>,
    pub(crate) disk_size: String,
    pub(crate) devices: Vec<PathBuf>,
    pub(crate) tls: bool,
    pub(crate) variables: Vec<(OsString, OsString)>,
}

impl Setup {
    /// One metadata server, three osd-nodes with 64 MiB each and a set speed, and TLS.
    pub fn new() -> Self {
        Self {
            program: None,
            osds: 3,
            metadata: 1,
            dev_flags: Vec::new(),
            disk_size: "64Mi".into(),
            devices: Vec::new(),
            tls: true,
            variables: vec![("BERTH_DISK_SPEED".into(), "200MB/s".into())],
        }
    }

    /// Another build of `berth` than the one under test.
    pub fn program(self, program: PathBuf) -> Self {
        Self { program: Some(program), ..self }
    }

    /// How many osd-nodes.
    pub fn osds(self, osds: u16) -> Self {
        Self { osds, ..self }
    }

    /// How many disks each osd-node has. The released build cannot be told that.
    pub fn disks(mut self, disks: u16) -> Self {
        self.dev_flags.push(format!("--disks={disks}"));
        self
    }

    /// The scheme of new lockers, such as `4+2`. The released build cannot be told that.
    pub fn default_erasure(mut self, scheme: &str) -> Self {
        self.dev_flags.push(format!("--default-erasure={scheme}"));
        self
    }

    /// How many metadata servers.
    pub fn metadata(self, metadata: u16) -> Self {
        Self { metadata, ..self }
    }

    /// The size of each disk, such as `2Gi`.
    pub fn disk_size(self, size: &str) -> Self {
        Self { disk_size: size.into(), ..self }
    }

    /// Empty block devices for the first osd-nodes, in place of files.
    pub fn devices(self, devices: &[PathBuf]) -> Self {
        Self { devices: devices.to_vec(), ..self }
    }

    /// Has the disks measure their speed, as they do for users. That takes a second.
    pub fn measuring(self) -> Self {
        self.env("BERTH_DISK_SPEED", "")
    }

    /// Plain TCP.
    pub fn without_tls(self) -> Self {
        Self { tls: false, ..self }
    }

    /// Sets a variable for every server.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Starts the cluster in a new folder under `TMPDIR`, and blocks until it is ready.
    pub fn start(self) -> Cluster {
        Cluster::start(self)
    }
}

impl Default for Setup {
    fn default() -> Self {
        Self::new()
    }
}
