//! The hosts: three metadata servers, four osd-nodes, and two of clients.

use std::cell::RefCell;
use std::fs::{self, File};
use std::future::pending;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use berth_auth::secret::Secret;
use berth_client::{AccessKey, Config, Tier};
use berth_engine::{Options, SimulatedDevice};
use berth_osd_node::DiskConfig;
use berth_transport::Security;
use prometheus::Registry;
use tempfile::TempDir;
use tokio::sync::{broadcast, watch};
use turmoil::Sim;

use crate::world::{Port, World};

pub const MEMBERS: [&str; 3] = ["m0", "m1", "m2"];
pub const NODES: [&str; 4] = ["o0", "o1", "o2", "o3"];
pub const CLIENTS: [&str; 2] = ["c0", "c1"];
/// The node of each disk. The first is the victim: the one whose contents faults may destroy.
pub const DISKS: [&str; 5] = ["o0", "o0", "o1", "o2", "o3"];
const DISK_BYTES: u64 = 128 << 20;
const PORT: u16 = 7400;

pub struct Cluster {
    pub sim: Sim<'static>,
    pub world: &'static World,
    pub devices: Rc<RefCell<Vec<SimulatedDevice>>>,
    /// Tells a host that its monotonic clock has leapt.
    pub leaps: broadcast::Sender<(&'static str, Duration)>,
    /// Tells a member to stop, as SIGTERM would.
    pub stops: broadcast::Sender<&'static str>,
    root: TempDir,
}

fn peers() -> Vec<String> {
    MEMBERS.iter().map(|member| format!("{member}:{PORT}")).collect()
}

fn admin() -> AccessKey {
    AccessKey::new("admin", "the admin's secret")
}

fn security() -> Security {
    Security { cluster_secret: Secret::from_bytes(b"the cluster's secret"), tls: None }
}

pub fn client_config() -> Config {
    Config::new(&peers().join(","), admin()).without_tls().timeout(Duration::from_secs(5))
}

pub fn new_device() -> SimulatedDevice {
    SimulatedDevice::new(DISK_BYTES, rand::random())
}

async fn leap(host: &str, mut leaps: broadcast::Receiver<(&str, Duration)>) {
    while let Ok((whose, time)) = leaps.recv().await {
        if whose == host {
            tokio::time::advance(time).await;
        }
    }
}

impl Cluster {
    pub fn start(sim: Sim<'static>, world: &'static World) -> std::io::Result<Self> {
        // In memory, where a sync costs nothing.
        let root =
            TempDir::with_prefix_in("berth-simulation-", "/dev/shm").or_else(|_| TempDir::new())?;
        let devices = Rc::new(RefCell::new(DISKS.map(|_| new_device()).to_vec()));
        let leaps = broadcast::channel(64).0;
        let stops = broadcast::channel(64).0;
        let mut cluster = Self { sim, world, devices, leaps, stops, root };
        MEMBERS.into_iter().for_each(|host| cluster.add_member(host));
        NODES.into_iter().for_each(|host| cluster.add_node(host));
        Ok(cluster)
    }

    pub fn dir(&self, member: &str) -> PathBuf {
        self.root.path().join(member)
    }

    fn add_member(&mut self, host: &'static str) {
        let (dir, leaps) = (self.dir(host), self.leaps.clone());
        let stops = self.stops.clone();
        self.sim.host(host, move || {
            let config = berth_metadata_server::Config {
                dir: dir.clone(),
                address: format!("{host}:{PORT}"),
                peers: peers(),
                security: security(),
                admin: admin(),
                default_replicas: 3,
                capability_ttl: Duration::from_secs(1),
                snapshot_after_commands: 150,
                cache_bytes: 4 << 20,
                allow_unsigned_functions: false,
                abandon_uploads_after: Duration::from_secs(3600),
                repair_after: Duration::from_secs(1),
                scrub_every: Some(Duration::from_secs(6)),
            };
            let leaps = leaps.subscribe();
            let mut stops = stops.subscribe();
            let stop = async move { while stops.recv().await != Ok(host) {} };
            async move {
                tokio::spawn(leap(host, leaps));
                Ok(berth_metadata_server::run(
                    config,
                    Port::bind(PORT).await?,
                    Registry::new(),
                    watch::channel(false).0,
                    stop,
                )
                .await?)
            }
        });
    }

    fn add_node(&mut self, host: &'static str) {
        let (devices, leaps) = (self.devices.clone(), self.leaps.clone());
        self.sim.host(host, move || {
            let disk = |index: usize| DiskConfig {
                path: format!("simulated-{index}").into(),
                tier: Tier::Ssd,
                options: Options::default(),
                bandwidth: Some(100_000_000),
                iops: None,
                simulated: Some(devices.borrow()[index].clone()),
            };
            let config = berth_osd_node::Config {
                node: host.into(),
                zone: None,
                address: format!("{host}:{PORT}"),
                metadata: peers(),
                security: security(),
                disks: (0..DISKS.len()).filter(|index| DISKS[*index] == host).map(disk).collect(),
                replace_missing_disks: true,
                unslotted: false,
                functions: berth_runtime::Limits { threads: 1, ..Default::default() },
            };
            let leaps = leaps.subscribe();
            async move {
                tokio::spawn(leap(host, leaps));
                let run = berth_osd_node::run(
                    config,
                    Port::bind(PORT).await?,
                    Registry::new(),
                    watch::channel(false).0,
                    pending(),
                );
                // Its devices may fail as it starts, a moment before a fault ends it.
                _ = run.await.inspect_err(|error| tracing::warn!(%error, "an osd-node has ended"));
                pending().await
            }
        });
    }

    pub fn devices_of(&self, host: &str) -> Vec<SimulatedDevice> {
        DISKS
            .iter()
            .zip(self.devices.borrow().iter())
            .filter(|(node, _)| **node == host)
            .map(|(_, device)| device.clone())
            .collect()
    }

    /// Ends a server at once. Nothing that it does as it is dropped reaches a device.
    pub fn kill(&mut self, host: &str, power_cut: bool) -> std::io::Result<()> {
        let devices = self.devices_of(host);
        devices.iter().for_each(|device| device.stop_after(0));
        self.sim.crash(host);
        devices
            .iter()
            .for_each(|device| if power_cut { device.power_cycle() } else { device.resume() });
        if MEMBERS.contains(&host) {
            // Its threads hold the lock until they have ended.
            File::open(self.dir(host).join("lock")).map_or(Ok(()), |lock| lock.lock())?;
            if power_cut {
                self.world.cut_power(&self.dir(host))?;
            }
        }
        Ok(())
    }

    pub fn empty(&mut self, member: &str) -> std::io::Result<()> {
        self.kill(member, false)?;
        fs::rename(self.dir(member), self.root.path().join("emptied"))
    }
}
