//! Berth beside Ceph, natively and through S3: three replicas, durable writes, the same loads.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use berth_e2e::Setup;
use serde_json::Value;

use crate::ceph::Ceph;
use crate::load::{Load, MIB, Outcome, Store, berth, succeed};
use crate::report::{count, publish, ratio, row, titles};
use crate::s3::Endpoint;
use crate::{median, plot};

const ROUNDS: usize = 3;
const NATIVE: [Load; 5] = [
    Load { operation: "write", size: 4 << 10, clients: 1 },
    Load { operation: "write", size: 4 << 10, clients: 32 },
    Load { operation: "read", size: 4 << 10, clients: 32 },
    Load { operation: "write", size: 4 << 20, clients: 16 },
    Load { operation: "read", size: 4 << 20, clients: 16 },
];
const S3: [Load; 4] = [
    Load { operation: "put", size: 4 << 10, clients: 32 },
    Load { operation: "get", size: 4 << 10, clients: 32 },
    Load { operation: "put", size: 4 << 20, clients: 8 },
    Load { operation: "get", size: 4 << 20, clients: 8 },
];

/// One system in one round.
struct Turn {
    /// For each native load, and then each of S3.
    outcomes: Vec<Outcome>,
    /// Of its largest storage daemon, at the most.
    resident_bytes: u64,
}

fn loads(store: &impl Store, gateway: &Endpoint, seconds: u32) -> Vec<Outcome> {
    // Small loads go first, so that none runs in the wake of a large one.
    let mut outcomes = vec![Outcome::default(); NATIVE.len() + S3.len()];
    let mut order: Vec<_> = NATIVE.into_iter().chain(S3).enumerate().collect();
    order.sort_by_key(|(_, load)| load.size);
    for (at, load) in order {
        outcomes[at] = match at < NATIVE.len() {
            true => store.run("bench", load, seconds),
            false => {
                gateway.prepare("bucket", load);
                gateway.run("bucket", load, seconds)
            }
        };
    }
    outcomes
}

fn on_berth(setup: Setup, seconds: u32) -> Turn {
    let cluster = setup.measuring().disk_size("14Gi").start();
    berth(&cluster, &["locker", "create", "bench"]);
    let outcomes = loads(&cluster, &Endpoint::of(&cluster), seconds);
    let resident = cluster.osds.iter().map(|osd| osd.process().peak_resident_bytes());
    Turn { outcomes, resident_bytes: resident.max().unwrap_or(0) }
}

fn on_ceph(seconds: u32) -> Turn {
    let ceph = Ceph::start(&[]);
    let outcomes = loads(&ceph, &Endpoint::of_peer(), seconds);
    Turn { outcomes, resident_bytes: ceph.peak_resident_bytes() }
}

/// The MiB a second at which fio writes durably, and reads, where the clusters are made. It has a
/// file for each replica, and as long as a load.
fn disk_limits(seconds: u32) -> [f64; 2] {
    // A disk that tires gets the rest that the small loads give it before a cluster's large ones.
    let small = NATIVE.iter().chain(&S3).filter(|load| load.size < 1 << 20).count();
    std::thread::sleep(Duration::from_secs(small as u64 * u64::from(seconds)));
    let dir = tempfile::tempdir().expect("a temporary folder can be made");
    ["write", "read"].map(|way| {
        // Only what the writers reached in that time is there to read.
        let size = if way == "write" { "--size=4G" } else { "--size=512M" };
        let flags = "--name=limit --numjobs=3 --group_reporting --direct=1 --bs=4M --fdatasync=1 \
--output-format=json";
        let mut fio = Command::new("fio");
        let report = succeed(
            fio.args(flags.split(' '))
                .args([size, "--rw", way, "--runtime", &seconds.to_string()])
                .current_dir(&dir),
        );
        let report: Value = serde_json::from_str(&report).expect("it is JSON");
        report["jobs"][0][way]["bw_bytes"].as_f64().expect("it is a number") / MIB
    })
}

fn name(Load { operation, size, .. }: Load) -> String {
    let size =
        if size >= 1 << 20 { format!("{} MiB", size >> 20) } else { format!("{} KiB", size >> 10) };
    match operation {
        "put" | "get" => format!("S3 {size} {}", operation.to_uppercase()),
        _ => format!("{size} {operation}"),
    }
}

pub fn run(seconds: u32, plots: &Path) {
    let round = |number| {
        eprintln!("round {number} of {ROUNDS}");
        let turns = [
            on_ceph(seconds),
            on_berth(Setup::new().without_tls(), seconds),
            on_berth(Setup::new().env("BERTH_READ_CACHE", "0"), seconds),
        ];
        (turns, disk_limits(seconds))
    };
    let (rounds, limits): (Vec<_>, Vec<_>) = (1..=ROUNDS).map(round).unzip();
    let mut speed =
        titles(&["work", "Ceph", "Berth", "ratio (least to most)", "with TLS, no cache"]);
    let mut cost = titles(&["work", "Ceph", "Berth", "with TLS, no cache"]);
    let mut bars = Vec::new();
    for (at, load) in NATIVE.into_iter().chain(S3).enumerate() {
        let of = |figure: fn(&Outcome) -> f64| {
            [0, 1, 2].map(|system| {
                median(rounds.iter().map(|round| figure(&round[system].outcomes[at])))
            })
        };
        let [ceph, plain, tls] = match (load.size >= 1 << 20, load.clients) {
            (true, _) => {
                of(|own| own.ops_per_s).map(|rate| count(rate * load.size as f64 / MIB) + " MiB/s")
            }
            (false, 1) => of(|own| own.median_ms).map(|ms| format!("{ms:.2} ms")),
            (false, _) => of(|own| own.ops_per_s).map(|rate| count(rate) + "/s"),
        };
        let pace = |turn: &Turn| match &turn.outcomes[at] {
            own if load.clients == 1 => 1.0 / own.median_ms,
            own => own.ops_per_s,
        };
        let ratios: Vec<_> = rounds.iter().map(|round| pace(&round[1]) / pace(&round[0])).collect();
        let work = format!("{}, {} at a time", name(load), load.clients);
        speed.push(row(&[&work, &ceph, &plain, &ratio(&ratios), &tls]));
        let [ceph, plain, tls] = of(|own| own.cpu_ms).map(|ms| format!("{ms:.2} ms"));
        cost.push(row(&[&work, &ceph, &plain, &tls]));
        bars.push((work, median(ratios)));
    }
    let [ceph, plain, tls] = [0, 1, 2].map(|system| {
        let most = rounds.iter().map(|round| round[system].resident_bytes >> 20).max();
        count(most.unwrap_or(0) as f64) + " MiB"
    });
    cost.push(row(&["a storage daemon's peak resident memory", &ceph, &plain, &tls]));
    let [write, read] = [0, 1].map(|way| count(median(limits.iter().map(|round| round[way]))));
    speed.push(format!("\nfio got {write} MiB/s of durable writes, and {read} MiB/s of reads."));
    publish("speed", &speed);
    publish("cost", &cost);
    plot::bars(&plots.join("peers.svg"), "Berth's speed, as a multiple of Ceph's", &bars);
}
