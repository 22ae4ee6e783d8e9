//! A locker with four clients, which reserved half of what can be, beside 128 clients of others.

use std::path::Path;
use std::time::{Duration, Instant};

use berth_e2e::{Cluster, LoopDevices, Setup};
use serde_json::Value;

use crate::ceph::Ceph;
use crate::load::{Load, Outcome, Running, Store, berth};
use crate::median;
use crate::plot::{Chart, draw};
use crate::throttle;

const SECONDS: u32 = 30;
/// For the runs with no reservation, and on Ceph.
const BRIEF_SECONDS: u32 = 10;
/// A flood starts this long before the tenant, and ends as long after.
const LEAD_SECONDS: u32 = 2;
const LARGE: u64 = 4 << 20;
const FLOODERS: [&str; 2] = ["flood-a", "flood-b"];
const FLOODS: [(&str, u64); 2] = [("4 MiB writes", LARGE), ("4 KiB requests", 4 << 10)];
const OPERATIONS: [&str; 2] = ["write", "read"];

#[derive(Clone, Copy, PartialEq)]
pub enum Disks {
    /// Files, as plain `berth dev` makes them.
    Dev,
    Throttled,
}

/// A store, and the devices that must outlive it.
struct Rig<S>(S, #[expect(dead_code)] Option<LoopDevices>);

fn cluster(disks: Disks, unslotted: bool) -> Rig<Cluster> {
    let throttled = (disks == Disks::Throttled).then(throttle::throttled);
    let setup = match &throttled {
        Some(throttled) => throttle::setup_on(throttled),
        None => Setup::new().measuring().disk_size("18Gi"),
    };
    let cluster = setup.env("BERTH_UNSLOTTED", unslotted.to_string()).start();
    FLOODERS
        .iter()
        .chain(&["tenant"])
        .for_each(|name| _ = berth(&cluster, &["locker", "create", name]));
    Rig(cluster, throttled)
}

fn ceph(disks: Disks) -> Rig<Ceph> {
    let throttled = (disks == Disks::Throttled).then(throttle::throttled);
    Rig(Ceph::start(throttled.as_ref().map_or(&[], |throttled| &throttled.paths)), throttled)
}

fn json(cluster: &Cluster, arguments: &[&str]) -> Value {
    serde_json::from_str(&berth(cluster, &[arguments, &["--json"]].concat())).expect("it is JSON")
}

/// Half of the bytes a second that can be reserved.
fn half(cluster: &Cluster) -> u64 {
    json(cluster, &["status"])["reservable_bytes_per_s"].as_u64().expect("it is a number") / 2
}

fn set(cluster: &Cluster, settings: &[&str]) {
    berth(cluster, &[&["locker", "update", "tenant"], settings].concat());
    // The disks hear of it with their next heartbeat.
    std::thread::sleep(Duration::from_secs(1));
}

fn tenant(operation: &'static str) -> Load {
    Load { operation, size: LARGE, clients: 4 }
}

/// Gives the tenant something to read, and the flood of small requests too.
fn prepare(store: &impl Store) {
    store.run("tenant", tenant("write"), 1);
    store.run(FLOODERS[1], Load { operation: "write", size: FLOODS[1].1, clients: 16 }, 1);
}

/// Two lockers with 64 clients each. Of small requests, one writes and the other reads.
fn flood(store: &impl Store, size: u64, seconds: u32) -> Vec<Running> {
    let operations = ["write", if size == LARGE { "write" } else { "read" }];
    let start = |(name, operation)| {
        store.start(name, Load { operation, size, clients: 64 }, seconds + 2 * LEAD_SECONDS)
    };
    let running = FLOODERS.into_iter().zip(operations).map(start).collect();
    std::thread::sleep(Duration::from_secs(LEAD_SECONDS.into()));
    running
}

/// The mean bytes a second of `seconds` from `first`.
fn mean(outcome: &Outcome, first: u32, seconds: u32) -> f64 {
    outcome.bytes_each_second.iter().skip(first as usize).take(seconds as usize).sum::<f64>()
        / f64::from(seconds)
}

fn flood_rate(store: &impl Store, flood: Vec<Running>, seconds: u32) -> f64 {
    flood.into_iter().map(|running| mean(&store.finish(running), LEAD_SECONDS, seconds)).sum()
}

/// The tenant's bytes in each second, and the flood's bytes a second.
struct Trial(Vec<f64>, f64);

impl Trial {
    fn run(store: &impl Store, operation: &'static str, flood_size: u64, seconds: u32) -> Self {
        let flood = flood(store, flood_size, seconds);
        let mut each = store.run("tenant", tenant(operation), seconds).bytes_each_second;
        each.resize(seconds as usize, 0.0);
        Self(each, flood_rate(store, flood, seconds))
    }

    fn rate(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    fn line(&self) -> Vec<(f64, f64)> {
        (1..).map(f64::from).zip(self.0.iter().map(|bytes| bytes / 1e6)).collect()
    }

    fn against(&self, reserved: f64) -> String {
        let met = self.0.iter().filter(|bytes| **bytes >= 0.9 * reserved).count();
        format!("{:.0}%, {met}/{}", self.rate() / reserved * 100.0, self.0.len())
    }
}

pub fn floods(disks: Disks, plot: &Path) {
    let cases =
        || FLOODS.into_iter().flat_map(|flood| OPERATIONS.map(|operation| (flood, operation)));
    println!(
        "| flood | tenant | reserved | with it | without | unslotted | Ceph | all MB/s: with it, unslotted |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    let on_ceph: Vec<_> = {
        let rig = ceph(disks);
        prepare(&rig.0);
        cases()
            .map(|((_, size), operation)| Trial::run(&rig.0, operation, size, BRIEF_SECONDS))
            .collect()
    };
    let mut charts = Vec::new();
    for (((flood, size), operation), on_ceph) in cases().zip(on_ceph) {
        let on_berth = |unslotted, reserve: bool, seconds| {
            let rig = cluster(disks, unslotted);
            prepare(&rig.0);
            let half = half(&rig.0);
            set(&rig.0, &["--bandwidth", &if reserve { half.to_string() } else { "none".into() }]);
            (half as f64, Trial::run(&rig.0, operation, size, seconds))
        };
        let (reserved, with) = on_berth(false, true, SECONDS);
        // As long as the reserved run, as a disk may slow down once its cache is full.
        let unslotted = on_berth(true, false, SECONDS).1;
        let without = on_berth(false, false, BRIEF_SECONDS).1;
        let cells = [&with, &without, &unslotted, &on_ceph]
            .map(|trial| trial.against(reserved))
            .join(" | ");
        let totals = [&with, &unslotted]
            .map(|trial| format!("{:.0}", (trial.rate() + trial.1) / 1e6))
            .join(", ");
        println!("| {flood} | {operation}s | {:.0} MB/s | {cells} | {totals} |", reserved / 1e6);
        let floor = vec![(0.0, reserved / 1e6), (SECONDS.into(), reserved / 1e6)];
        let lines = [("with a reservation", with), ("without", without), ("Ceph", on_ceph)];
        let lines = lines
            .iter()
            .map(|(name, trial)| (*name, trial.line()))
            .chain([("reserved", floor)])
            .collect();
        charts.push(Chart {
            title: format!("It {operation}s, beside {flood}"),
            axes: ["seconds", "MB/s"],
            lines,
        });
    }
    draw(plot, &charts);
}

/// What scheduling costs, and the checkpoint and the limit.
pub fn costs(disks: Disks) {
    println!("| | |\n|---|---|");
    let lone = |unslotted| {
        let rig = cluster(disks, unslotted);
        [4 << 10, LARGE].map(|size| {
            let outcome = rig.0.run("tenant", Load { operation: "write", size, clients: 1 }, 4);
            outcome.ops_per_s
        })
    };
    let rounds = [(); 5].map(|()| [lone(false), lone(true)]);
    let [small, large] =
        [0, 1].map(|size| median(rounds.map(|[on, off]| on[size] / off[size] * 100.0)));
    println!(
        "| a lone client's 4 KiB and 4 MiB writes, against unslotted | {small:.0}%, {large:.0}% |"
    );

    let rig = cluster(disks, false);
    let cluster = &rig.0;
    let half = half(&rig.0);
    prepare(cluster);
    let lent = |(_, size)| {
        let rate = |bandwidth: &str| {
            set(cluster, &["--bandwidth", bandwidth]);
            flood_rate(cluster, flood(cluster, size, 3), 3)
        };
        format!("{:.0}%", median([(); 3].map(|()| rate(&half.to_string()) / rate("none") * 100.0)))
    };
    println!(
        "| the two floods beside an idle reservation, against none | {} |",
        FLOODS.map(lent).join(", ")
    );
    drop(rig);
    checkpoint_and_limit(disks);
}

fn checkpoint_and_limit(disks: Disks) {
    let rig = cluster(disks, false);
    let cluster = &rig.0;
    let half = half(&rig.0);
    prepare(cluster);
    let deadline = (1u64 << 30).div_ceil(half) as u32;
    let file = cluster.scratch().join("checkpoint");
    std::fs::write(&file, vec![7; 1 << 30]).expect("a file can be written");
    std::fs::File::open(&file).and_then(|file| file.sync_all()).expect("a file can be synced");
    set(cluster, &["--size", "1Gi", "--deadline", &format!("{deadline}s")]);
    let took = FLOODS.map(|(_, size)| {
        let flood = flood(cluster, size, deadline);
        let started = Instant::now();
        berth(cluster, &["put", "checkpoint", "tenant/checkpoint"]);
        let took = started.elapsed().as_secs_f64();
        drop(flood);
        format!("{took:.1} s")
    });
    println!(
        "| `berth put` of 1 GiB with a deadline of {deadline} s, under each flood | {} |",
        took.join(", ")
    );

    let limited =
        [("write", LARGE, 16, 20e6), ("read", LARGE, 1, 20e6), ("write", 4 << 10, 32, 2e6)].map(
            |case| {
                let (operation, size, clients, limit) = case;
                set(cluster, &["--bandwidth", "none", "--limit", &limit.to_string()]);
                let outcome =
                    cluster.run("tenant", Load { operation, size, clients }, BRIEF_SECONDS);
                format!("{:.0}%", outcome.ops_per_s * size as f64 / limit * 100.0)
            },
        );
    let what =
        "16 large writers and 1 large reader at a limit of 20 MB/s, 32 small writers at 2 MB/s";
    println!("| {what} | {} |", limited.join(", "));
}
