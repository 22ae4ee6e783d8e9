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
use berth_simulation::{Coding, Inspector};
use berth_transport::Security;
use prometheus::Registry;
use tempfile::TempDir;
use tokio::sync::{broadcast, watch};
use turmoil::Sim;

use crate::world::{Port, World};

pub type Host = &'static str;

/// The simulated time that passes in one step.
pub const TICK: Duration = Duration::from_millis(10);
pub const MEMBERS: [Host; 3] = ["m0", "m1", "m2"];
pub const NODES: [Host; 4] = ["o0", "o1", "o2", "o3"];
pub const CLIENTS: [Host; 2] = ["c0", "c1"];
/// The node of each disk. The last two are only in coded runs, where they leave each zone two disks
/// beside the victim, as 4+2 needs.
pub const DISKS: [Host; 7] = ["o0", "o0", "o1", "o2", "o3", "o0", "o1"];
const DISKS_WITHOUT_CODING: usize = 5;
/// The index of the victim: the one disk whose contents faults may destroy.
pub const VICTIM: usize = 0;
const DISK_BYTES: u64 = 128 << 20;
const PORT: u16 = 7400;
const ADMIN_SECRET: &str = "the admin's secret";

/// Whether the osd-nodes tell the cluster their zones.
#[derive(Clone, Copy, PartialEq)]
pub enum Zones {
    None,
    Three,
}

/// Whether some of the disks are `hdd`.
#[derive(Clone, Copy, PartialEq)]
pub enum Tiers {
    One,
    /// Each zone has an `hdd`, and none of those is the victim.
    Two,
}

/// The node of each disk that a run has.
pub fn disks_for(coding: Coding) -> &'static [Host] {
    if coding == Coding::On { &DISKS } else { &DISKS[..DISKS_WITHOUT_CODING] }
}

fn tier_of(disk: usize, tiers: Tiers) -> Tier {
    if tiers == Tiers::Two && matches!(disk, 1..=3 | 5..) { Tier::Hdd } else { Tier::Ssd }
}

pub fn zone_of(node: &str) -> &'static str {
    match node {
        "o0" => "a",
        "o1" => "b",
        _ => "c",
    }
}

pub struct Cluster {
    pub sim: Sim<'static>,
    pub world: &'static World,
    /// The node of each disk.
    pub disks: &'static [Host],
    devices: Rc<RefCell<Vec<SimulatedDevice>>>,
    /// Tells a host that its monotonic clock has leapt.
    pub leaps: broadcast::Sender<(Host, Duration)>,
    /// Tells a member to stop, as SIGTERM would.
    pub stops: broadcast::Sender<Host>,
    root: TempDir,
    /// How many directories have been moved aside.
    emptied: u32,
}

fn peers() -> Vec<String> {
    MEMBERS.iter().map(|member| format!("{member}:{PORT}")).collect()
}

fn admin() -> AccessKey {
    AccessKey::new("admin", ADMIN_SECRET)
}

fn security() -> Security {
    Security { cluster_secret: Secret::from_bytes(b"the cluster's secret"), tls: None }
}

pub fn client_config() -> Config {
    Config::new(&peers().join(","), admin()).without_tls().timeout(Duration::from_secs(5))
}

pub fn inspector() -> berth_client::Result<Inspector> {
    Inspector::new(peers(), ADMIN_SECRET)
}

pub fn disk_path(index: usize) -> String {
    format!("simulated-{index}")
}

fn new_device() -> SimulatedDevice {
    SimulatedDevice::new(DISK_BYTES, rand::random())
}

/// Advances the host's monotonic clock whenever a fault says so.
async fn leap(host: &str, mut leaps: broadcast::Receiver<(&str, Duration)>) {
    while let Ok((whose, time)) = leaps.recv().await {
        if whose == host {
            tokio::time::advance(time).await;
        }
    }
}

impl Cluster {
    pub fn start(
        sim: Sim<'static>,
        world: &'static World,
        disks: &'static [Host],
        zones: Zones,
        tiers: Tiers,
    ) -> std::io::Result<Self> {
        // The members' files are kept in memory, where a sync costs nothing.
        let root =
            TempDir::with_prefix_in("berth-simulation-", "/dev/shm").or_else(|_| TempDir::new())?;
        let devices = Rc::new(RefCell::new(disks.iter().map(|_| new_device()).collect()));
        let leaps = broadcast::channel(64).0;
        let stops = broadcast::channel(64).0;
        let mut cluster = Self { sim, world, disks, devices, leaps, stops, root, emptied: 0 };
        MEMBERS.into_iter().for_each(|host| cluster.add_member(host));
        NODES.into_iter().for_each(|host| cluster.add_node(host, zones, tiers));
        Ok(cluster)
    }

    pub fn dir(&self, member: &str) -> PathBuf {
        self.root.path().join(member)
    }

    fn add_member(&mut self, host: Host) {
        let dir = self.dir(host);
        let leaps = self.leaps.clone();
        let stops = self.stops.clone();
        let world = self.world;
        self.sim.host(host, move || {
            let config = berth_metadata_server::Config {
                dir: dir.clone(),
                address: format!("{host}:{PORT}"),
                peers: peers(),
                security: security(),
                admin: admin(),
                default_replicas: 3,
                default_erasure: None,
                reservable_iops: berth_metadata_server::RESERVABLE_IOPS_DEFAULT,
                capability_ttl: Duration::from_secs(1),
                snapshot_after_commands: 150,
                cache_bytes: 4 << 20,
                allow_unsigned_functions: false,
                abandon_uploads_after: Duration::from_secs(3600),
                lifecycle_day: Duration::from_secs(1),
                repair_after: Duration::from_secs(1),
                scrub_every: Some(Duration::from_secs(6)),
                audit: berth_metadata_server::AuditConfig {
                    output: None,
                    history_bytes: 256 << 10,
                },
                master_keys_file: None,
            };
            let leaps = leaps.subscribe();
            let mut stops = stops.subscribe();
            let stop = async move { while stops.recv().await != Ok(host) {} };
            let dir = dir.clone();
            async move {
                tokio::spawn(leap(host, leaps));
                world.volumes.note_start(&dir);
                let run = berth_metadata_server::run(
                    config,
                    Port::bind(PORT).await?,
                    Registry::new(),
                    watch::channel(false).0,
                    watch::channel(false).0,
                    stop,
                );
                match run.await {
                    Err(error) if world.volumes.excuses_end(&dir, &error.to_string()) => {
                        tracing::warn!(%error, "a member has ended");
                        pending().await
                    }
                    outcome => Ok(outcome?),
                }
            }
        });
    }

    fn add_node(&mut self, host: Host, zones: Zones, tiers: Tiers) {
        let disks = self.disks;
        let devices = self.devices.clone();
        let leaps = self.leaps.clone();
        self.sim.host(host, move || {
            let disk = |index: usize| DiskConfig {
                path: disk_path(index).into(),
                tier: tier_of(index, tiers),
                options: Options::default(),
                bandwidth: Some(100_000_000),
                iops: None,
                simulated: Some(devices.borrow()[index].clone()),
            };
            let config = berth_osd_node::Config {
                node: host.into(),
                zone: (zones == Zones::Three).then(|| zone_of(host).into()),
                address: format!("{host}:{PORT}"),
                metadata: peers(),
                security: security(),
                disks: (0..disks.len()).filter(|index| disks[*index] == host).map(disk).collect(),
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
                // A node ends if a fault stops its devices as it starts, or if the members have
                // founded another cluster. The driver restarts it in either case.
                _ = run.await.inspect_err(|error| tracing::warn!(%error, "an osd-node has ended"));
                pending().await
            }
        });
    }

    pub fn devices_of(&self, host: &str) -> Vec<SimulatedDevice> {
        self.disks
            .iter()
            .zip(self.devices.borrow().iter())
            .filter(|(node, _)| **node == host)
            .map(|(_, device)| device.clone())
            .collect()
    }

    pub fn victim(&self) -> SimulatedDevice {
        self.devices.borrow()[VICTIM].clone()
    }

    /// Puts a blank disk in the victim's place, for its node's next start.
    pub fn replace_victim(&self) {
        self.devices.borrow_mut()[VICTIM] = new_device();
    }

    /// Ends a server at once. Its devices and files keep all that it has written.
    pub fn crash(&mut self, host: &str) -> std::io::Result<()> {
        self.kill(host)?;
        self.devices_of(host).iter().for_each(SimulatedDevice::resume);
        Ok(())
    }

    /// Ends a server at once. Its devices and its files may lose what it had not synced.
    pub fn cut_power(&mut self, host: &str) -> std::io::Result<()> {
        self.kill(host)?;
        self.devices_of(host).iter().for_each(SimulatedDevice::power_cycle);
        if MEMBERS.contains(&host) {
            self.world.cut_power(&self.dir(host))?;
        }
        Ok(())
    }

    /// Ends a member, and moves its directory aside.
    pub fn empty(&mut self, member: &str) -> std::io::Result<()> {
        self.crash(member)?;
        self.emptied += 1;
        fs::rename(self.dir(member), self.root.path().join(format!("emptied-{}", self.emptied)))
    }

    /// Stops the devices first, so that nothing which the server does as it is dropped reaches
    /// them.
    fn kill(&mut self, host: &str) -> std::io::Result<()> {
        self.devices_of(host).iter().for_each(|device| device.stop_after(0));
        self.sim.crash(host);
        // A member's threads hold the lock on this file until they have ended.
        File::open(self.dir(host).join("lock")).map_or(Ok(()), |lock| lock.lock())
    }
}
