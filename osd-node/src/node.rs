//! What all requests to one node share.

use std::sync::Arc;

use berth_auth::capability::Claims;
use berth_auth::encryption::DataKey;
use berth_auth::keyring::Keyring;
use berth_rpc::OsdPool;
use berth_rpc::leader::Leader;
use berth_runtime::Runtime;
use berth_types::function::Step;
use berth_types::id::{ChainId, ClusterId, DataKeyId, DiskId, LockerId};
use berth_types::{ErrorKind, Result};
use prometheus::Registry;
use quick_cache::sync::Cache;

use crate::access::{CapabilityGate, RateLimits, WriteRooms};
use crate::config::Config;
use crate::disk::{Disk, device};
use crate::metrics::Metrics;
use crate::piece::stragglers::Stragglers;

const CHAINS_MAX: usize = 1024;
const DATA_KEYS_MAX: usize = 1024;

pub struct Node {
    pub config: Config,
    pub cluster: ClusterId,
    pub disks: Vec<Arc<Disk>>,
    pub keyring: Keyring,
    pub gate: CapabilityGate,
    /// Connections to the other nodes.
    pub peers: OsdPool,
    pub stragglers: Stragglers,
    /// Names the machine, whose processors all its nodes share.
    pub host: String,
    pub leader: Leader,
    pub rate_limits: RateLimits,
    pub write_rooms: WriteRooms,
    pub metrics: Metrics,
    pub runtime: Runtime,
    /// The chains that the leader has told this node. A chain never changes.
    pub chains: Cache<(LockerId, ChainId), Vec<Step>>,
    /// The data keys that it has been told. They are kept in memory alone.
    pub data_keys: Cache<DataKeyId, Arc<DataKey>>,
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
            gate: CapabilityGate::default(),
            peers: config.security.pool().into(),
            stragglers: Stragglers::default(),
            host: device::host(&config.node),
            leader,
            rate_limits: RateLimits::default(),
            write_rooms: WriteRooms::default(),
            runtime: Runtime::new(config.functions)?,
            chains: Cache::new(CHAINS_MAX),
            data_keys: Cache::new(DATA_KEYS_MAX),
            metrics: Metrics::new(registry).map_err(|e| ErrorKind::Other.because(e.to_string()))?,
            config,
        })
    }

    /// Waits until the rate limit of the locker in `claims`, if it has one, allows `bytes` more.
    pub async fn pay(&self, claims: &Claims, bytes: u64) -> Result<()> {
        self.rate_limits.pay(&self.leader, &self.gate, claims, bytes).await
    }

    pub fn disk(&self, id: DiskId) -> Option<&Arc<Disk>> {
        self.disks.iter().find(|disk| disk.id == id)
    }
}
