//! A node's settings, and the checks on them.

use berth_transport::{Security, check_address};
use berth_types::Result;
use berth_types::error::require;

use crate::disk::DiskConfig;

/// The settings of one node.
pub struct Config {
    /// Its name. No two replicas of a piece go to nodes of one name.
    pub node: String,
    /// Its zone. Replicas go to distinct zones where they can.
    pub zone: Option<String>,
    /// The `host:port` at which clients and other servers reach it.
    pub address: String,
    /// The addresses of the metadata servers.
    pub metadata: Vec<String>,
    /// The cluster's secret, and TLS.
    pub security: Security,
    /// Its disks.
    pub disks: Vec<DiskConfig>,
    /// Formats a new disk where the cluster remembers one, though that may only be unmounted.
    pub replace_missing_disks: bool,
    /// Serves requests as they come, and keeps no reservation. It is for measuring what scheduling
    /// costs.
    pub unslotted: bool,
    /// What functions may take.
    pub functions: berth_runtime::Limits,
}

impl Config {
    pub(crate) fn check(&self) -> Result<()> {
        check_address(&self.address)?;
        for name in [&self.node].into_iter().chain(&self.zone) {
            require((1..=253).contains(&name.len()), || {
                format!("the name of a node or zone has 1 to 253 bytes, which {name:?} has not")
            })?;
        }
        require(!self.disks.is_empty(), || {
            "an osd-node needs a disk: name one with --disk".into()
        })?;
        let inspected: Vec<_> = self.disks.iter().map(DiskConfig::inspect).collect();
        require_one(&inspected)
    }
}

/// Fails, with every cause, if none of the disks can be used. A node runs with those that can.
pub(crate) fn require_one<T>(disks: &[Result<T>]) -> Result<()> {
    let causes: Vec<_> = disks
        .iter()
        .filter_map(|disk| disk.as_ref().err().map(|error| error.to_string()))
        .collect();
    require(causes.len() < disks.len(), || causes.join("; "))
}
