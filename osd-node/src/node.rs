//! What all requests to one node share.

use std::sync::Arc;

use berth_auth::keyring::Keyring;
use berth_rpc::leader::Leader;
use berth_runtime::Runtime;
use berth_transport::Pool;
use berth_types::id::{ClusterId, DiskId};
use berth_types::{ErrorKind, Result};
use prometheus::Registry;

use crate::Config;
use crate::disk::Disk;
use crate::functions::Chains;
use crate::gate::Gate;
use crate::limits::Tunings;
use crate::metrics::Metrics;

pub struct Node {
    pub config: Config,
    pub cluster: ClusterId,
    pub disks: Vec<Arc<Disk>>,
    pub keyring: Keyring,
    pub gate: Gate,
    pub peers: Pool,
    pub host: String,
    pub leader: Leader,
    pub locker_limits: Tunings,
    pub metrics: Metrics,
    pub runtime: Runtime,
    pub chains: Chains,
}

impl Node {
    pub fn new(
        config: Config,
        leader: Leader,
        cluster: ClusterId,
        disks: Vec<Disk>,
        registry: &Registry,
    ) -> Result<Self> {
        for (index, disk) in disks.iter().enumerate() {
            if let Some(twin) = disks[..index].iter().find(|other| other.id == disk.id) {
                let message = format!("{} is a copy of {}: leave one out", disk.path, twin.path);
                return Err(ErrorKind::Invalid.because(message));
            }
        }
        Ok(Self {
            cluster,
            disks: disks.into_iter().map(Arc::new).collect(),
            keyring: Keyring::new(&config.security.cluster_secret, cluster),
            gate: Gate::default(),
            peers: config.security.pool(),
            host: crate::device::host(&config.node),
            leader,
            locker_limits: Tunings::default(),
            runtime: Runtime::new(config.functions)?,
            chains: Chains::default(),
            metrics: Metrics::new(registry).map_err(|e| ErrorKind::Other.because(e.to_string()))?,
            config,
        })
    }

    pub fn disk(&self, id: DiskId) -> Option<&Arc<Disk>> {
        self.disks.iter().find(|disk| disk.id == id)
    }
}
