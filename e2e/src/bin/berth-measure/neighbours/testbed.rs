//! The cluster under test: three members, three osd-nodes and a gateway, with TLS, and each within
//! the chart's limit on memory.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use berth_client::{Grant, LockerOptions, Permissions};
use berth_e2e::{Cluster, Server, Setup};

use super::Plan;
use super::loads::Load;
use super::memory::{Container, chart_limit_bytes};
use super::tenant::{NativeAccess, Tenant};
use crate::block_on;

/// The keys of the chart's values, in the order of [`Testbed::roles`].
pub const ROLES: [&str; 3] = ["metadata", "osd", "s3"];
/// The room on each disk for what the loads write, and for each second of the victims' writes.
const LOADS_BYTES: u64 = 6 << 30;
const VICTIMS_BYTES_PER_S: u64 = 12 << 20;
const SETTLE_PATIENCE: Duration = Duration::from_secs(30);
const REJOIN_PATIENCE: Duration = Duration::from_secs(15);
/// A server that a load has frozen must not hold up the run.
const PAGE_PATIENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);

pub struct Testbed {
    pub cluster: Cluster,
    /// One for each server. They are dropped after the cluster, when they are empty.
    containers: Vec<Container>,
}

impl Testbed {
    pub fn start(plan: &Plan) -> Self {
        let loads = Load::all().filter(|load| plan.includes(*load)).count() as u64;
        let seconds = loads * (plan.seconds + 2) + 60;
        let disk_bytes = (LOADS_BYTES + seconds * VICTIMS_BYTES_PER_S) / plan.shrink;
        let disk_size = format!("{}Mi", (disk_bytes >> 20).max(1024));
        let cluster = Setup::new().metadata(3).disk_size(&disk_size).start();
        let mut testbed = Self { cluster, containers: Vec::new() };
        testbed.restart_in_containers();
        testbed
    }

    fn restart_in_containers(&mut self) {
        self.cluster.kill();
        let Cluster { metadata, osds, gateways, .. } = &mut self.cluster;
        for (role, servers) in ROLES.into_iter().zip([metadata, osds, gateways]) {
            for (index, server) in servers.iter_mut().enumerate() {
                let container = Container::new(&format!("{role}-{index}"), chart_limit_bytes(role));
                self.containers.push_mut(container).run(|| server.spawn());
                server.set_page_patience(PAGE_PATIENCE);
            }
        }
        self.servers().for_each(Server::wait_until_ready);
        assert!(self.settle(), "the cluster did not start");
    }

    pub fn roles(&self) -> [&[Server]; 3] {
        [&self.cluster.metadata, &self.cluster.osds, &self.cluster.gateways]
    }

    pub fn servers(&self) -> impl Iterator<Item = &Server> {
        self.roles().into_iter().flatten()
    }

    /// The tenant that makes `load`.
    pub fn flooder(&self, load: Load) -> Tenant {
        create_tenant(&self.cluster, &load.tenant_name(), load.locker_options(), load.permissions())
    }

    /// Waits until all servers are up and the last load's requests have ended. Says whether that
    /// happened.
    pub fn settle(&self) -> bool {
        if self.servers().any(|server| server.process().has_ended()) {
            return false;
        }
        let members = &self.cluster.metadata;
        let is_calm = || {
            sum(members, "berth_metadata_members{state=\"up\"") == 3.0
                && sum(members, "berth_disks{state=\"up\"") == 3.0
                && sum(&self.cluster.osds, "berth_osd_filters_running") == 0.0
                && sum(&self.cluster.gateways, "berth_s3_request_memory_bytes{state=\"used\"")
                    == 0.0
        };
        time_until(SETTLE_PATIENCE, is_calm).is_some()
    }

    /// Kills the first osd-node, starts it, and gives the time until it is ready, if it gets so
    /// far.
    pub fn restart_node(&mut self) -> Option<Duration> {
        let container = &self.containers[self.cluster.metadata.len()];
        let node = &mut self.cluster.osds[0];
        container.run(|| node.spawn());
        time_until(REJOIN_PATIENCE, || node.page("/readyz").is_some_and(|page| page.0 == 200))
    }

    /// The highest Raft term that a member knows.
    pub fn term(&self) -> Option<f64> {
        let members = self.cluster.metadata.iter();
        members.filter_map(|member| member.metric("berth_metadata_term")).reduce(f64::max)
    }

    /// The bytes in use on a disk, as the mean of the three.
    pub fn disk_bytes(&self) -> f64 {
        sum(&self.cluster.osds, "berth_disk_used_bytes") / self.cluster.osds.len() as f64
    }

    /// The bytes in the files of a member, as the mean of the three.
    pub fn metadata_bytes(&self) -> f64 {
        let members = &self.cluster.metadata;
        let bytes: u64 = members.iter().map(|member| stored_bytes(member.dir())).sum();
        bytes as f64 / members.len() as f64
    }
}

/// An ordinary tenant: a locker with an owner of its own, and a key with a grant in it.
pub fn create_tenant(
    cluster: &Cluster,
    name: &str,
    options: LockerOptions,
    permissions: Permissions,
) -> Tenant {
    let key = block_on(async {
        let admin = cluster.client().await;
        admin.create_locker(name, options.owner(Some(format!("{name}/{name}")))).await?;
        let key = admin.create_key(name, [Grant::locker(name, permissions)]).await;
        admin.close().await;
        key
    });
    Tenant {
        bucket: name.into(),
        key: key.unwrap_or_else(|error| panic!("cannot create the tenant {name}: {error}")),
        gateway: cluster.gateways[0].address().parse().expect("a gateway has an address"),
        native: Some(NativeAccess {
            admin: cluster.config(),
            ca_file: cluster.variable("BERTH_CA").expect("the cluster has TLS").into(),
        }),
    }
}

/// The sum of a series over some servers.
pub fn sum(servers: &[Server], series: &str) -> f64 {
    servers.iter().filter_map(|server| server.metric(series)).sum()
}

fn time_until(patience: Duration, holds: impl Fn() -> bool) -> Option<Duration> {
    let started = Instant::now();
    while !holds() {
        if started.elapsed() > patience {
            return None;
        }
        sleep(POLL);
    }
    Some(started.elapsed())
}

/// What a folder takes of its volume. Files may vanish while they are counted.
fn stored_bytes(folder: &Path) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let bytes = entries.map(|entry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => stored_bytes(&entry.path()),
        Ok(metadata) => metadata.blocks() * 512,
        Err(_) => 0,
    });
    bytes.sum()
}
