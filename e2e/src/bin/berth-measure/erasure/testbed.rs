//! Six osd-nodes, each with one disk that is slow enough to be the limit.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use berth_client::{Client, ClusterStatus, ErrorKind, LockerOptions, Reservation, Safety};
use berth_e2e::{Cluster, LoopDevices, Setup, Throttle};
use tokio::runtime::Runtime;

use super::table::{PeakBytes, show_rate};
use super::traffic::Traffic;
use super::{OBJECT_BYTES, Plan, scheme};
use crate::load::{Load, Store, berth, busy_ms, succeed};
use crate::throttle::REQUESTS_PER_S;

pub const DISKS: usize = 6;
/// The two lockers that every testbed has.
pub const CODED: &str = "coded";
pub const REPLICATED: &str = "replicated";
pub const WRITES: Load = Load { operation: "write", size: OBJECT_BYTES, clients: 24 };
/// A read of a replica uses only one disk, so it takes many to keep all of them busy.
pub const READS: Load = Load { operation: "read", size: OBJECT_BYTES, clients: 48 };
const DISK_BYTES: u64 = 8 << 30;
const POLL: Duration = Duration::from_millis(100);
/// A guard against a repair that never ends.
const PATIENCE: Duration = Duration::from_secs(300);
const RESERVATION_STEP_BYTES_PER_S: u64 = 10_000;

pub struct Testbed {
    pub client: Client,
    pub runtime: Runtime,
    pub cluster: Cluster,
    /// Of the processes that have been killed.
    peak_bytes: PeakBytes,
    disk_bytes_per_s: u64,
    // Dropped last, when no process uses them.
    devices: LoopDevices,
}

impl Testbed {
    pub fn start(plan: &Plan) -> Self {
        let disk_bytes_per_s = plan.disk_bytes_per_s();
        let devices = LoopDevices::new(DISKS, DISK_BYTES).expect("throttled disks need root");
        let throttle = Throttle { bytes_per_s: disk_bytes_per_s, requests_per_s: REQUESTS_PER_S };
        (0..DISKS).for_each(|index| devices.throttle(index, throttle));
        devices.hold(std::process::id());
        // A disk that is only down is not repaired, and no scrub adds reads of its own.
        let cluster = Setup::new()
            .osds(DISKS as u16)
            .devices(&devices.paths)
            .disk_size(&DISK_BYTES.to_string())
            .env("BERTH_DISK_SPEED", disk_bytes_per_s.to_string())
            .env("BERTH_DISK_IOPS", REQUESTS_PER_S.to_string())
            .env("BERTH_REPAIR_AFTER", "1h")
            .env("BERTH_SCRUB_EVERY", "0")
            .start();
        berth(&cluster, &["locker", "create", CODED, "--erasure", &scheme().to_string()]);
        berth(&cluster, &["locker", "create", REPLICATED, "--replicas", "3"]);
        let runtime = Runtime::new().expect("a runtime starts");
        let client = runtime.block_on(cluster.client());
        Self { client, runtime, cluster, peak_bytes: vec![0; DISKS], disk_bytes_per_s, devices }
    }

    pub fn status(&self) -> ClusterStatus {
        self.runtime.block_on(self.client.status()).expect("the leader answers")
    }

    pub fn until(&self, what: &str, holds: impl Fn(&ClusterStatus) -> bool) -> ClusterStatus {
        let began = Instant::now();
        loop {
            let status = self.status();
            if holds(&status) {
                return status;
            }
            let repair = status.repair;
            assert!(began.elapsed() < PATIENCE, "waited in vain until {what}: {repair:?}");
            thread::sleep(POLL);
        }
    }

    /// Waits until all disks are well and repair is idle, so that no load runs in another's wake.
    pub fn settle(&self) {
        self.until("the cluster has settled", |ClusterStatus { disks, repair, .. }| {
            let well = disks.iter().filter(|disk| disk.up && !disk.slow).count();
            well == DISKS && repair.safety() == Safety::Safe && repair.remaining_pieces == 0
        });
    }

    /// Writes to a locker for that long, and gives the bytes that it then holds.
    pub fn fill(&self, locker: &str, seconds: u32) -> u64 {
        self.cluster.run(locker, WRITES, seconds);
        self.settle();
        let info = self.runtime.block_on(self.client.locker(locker).info());
        info.expect("the leader answers").used_bytes
    }

    /// Gives a load's bytes a second, and prints what shows whether the disks were its limit.
    pub fn rate(&self, title: &str, locker: &str, load: Load, seconds: u32) -> f64 {
        let traffic_before: Traffic = self.traffic().into_iter().sum();
        let busy_ms_before = busy_ms();
        let began = Instant::now();
        let outcome = self.cluster.run(locker, load, seconds);
        let took = began.elapsed().as_secs_f64();
        let cores = (busy_ms() - busy_ms_before) / 1e3 / took;
        let traffic = self.traffic().into_iter().sum::<Traffic>() - traffic_before;

        let rate = outcome.ops_per_s * load.size as f64;
        // The load's report leaves out its first request.
        let load_bytes = outcome.bytes_each_second.iter().sum::<f64>() + load.size as f64;
        let disk_bytes = (traffic.read_bytes + traffic.written_bytes) as f64;
        let per_byte = disk_bytes / load_bytes;
        let disks = rate * per_byte / self.disk_bytes_per_s as f64;
        eprintln!(
            "{title}: {}, {per_byte:.2} bytes at the disks for each; {disks:.1} disks and \
             {cores:.1} cores busy",
            show_rate(rate)
        );
        rate
    }

    /// Each disk's, so far.
    pub fn traffic(&self) -> Vec<Traffic> {
        self.devices.paths.iter().map(|path| Traffic::of(path)).collect()
    }

    /// Whether the leader grants this bandwidth in full. `None` gives it back.
    pub fn reserve(&self, locker: &str, bytes_per_s: Option<u64>) -> bool {
        let options = LockerOptions::new().reservation(bytes_per_s.map(Reservation::Bandwidth));
        match self.runtime.block_on(self.client.update_locker(locker, options)) {
            Ok(info) => info.reserved_bytes_per_s == bytes_per_s.unwrap_or(0),
            Err(error) if error.kind() == ErrorKind::NoFreeSlots => false,
            Err(error) => panic!("cannot reserve for {locker}: {error}"),
        }
    }

    /// The most that the leader grants to a locker, found by asking. It is left with none.
    pub fn most_reservable(&self, locker: &str) -> u64 {
        let mut granted = 0;
        let mut refused = DISKS as u64 * self.disk_bytes_per_s;
        while refused - granted > RESERVATION_STEP_BYTES_PER_S {
            let asked = granted.midpoint(refused);
            match self.reserve(locker, Some(asked)) {
                true => granted = asked,
                false => refused = asked,
            }
        }
        assert!(self.reserve(locker, None), "a reservation can be given back");
        granted
    }

    /// Kills a node, and waits until the leader has missed its disk.
    pub fn take_down(&mut self, index: usize) {
        self.note_peak(index);
        self.cluster.osds[index].kill();
        let address = self.cluster.osds[index].address();
        self.until("the disk is missed", |status| {
            !status.disks.iter().any(|disk| disk.up && disk.address == address)
        });
    }

    /// Erases a node's disk and starts the node again. Repair may begin as soon as this returns.
    pub fn replace_disk(&mut self, index: usize) {
        self.take_down(index);
        succeed(Command::new("blkdiscard").arg("--force").arg(&self.devices.paths[index]));
        self.cluster.osds[index].start();
    }

    /// Ends the cluster. A node that is down must have gone by [`take_down`](Self::take_down).
    pub fn finish(mut self, down: &[usize]) -> PeakBytes {
        (0..DISKS).filter(|index| !down.contains(index)).for_each(|index| self.note_peak(index));
        self.peak_bytes.clone()
    }

    fn note_peak(&mut self, index: usize) {
        let peak_bytes = self.cluster.osds[index].process().peak_resident_bytes();
        self.peak_bytes[index] = self.peak_bytes[index].max(peak_bytes);
    }
}
