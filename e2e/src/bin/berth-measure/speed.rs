//! Throughput and memory beside Ceph RADOS: three replicas, durable writes, the same loads.

use berth_e2e::Setup;

use crate::ceph::Ceph;
use crate::load::{Load, MIB, Outcome, Store, berth};
use crate::median;

const ROUNDS: usize = 3;
const LOADS: [Load; 5] = [
    Load { operation: "write", size: 4 << 10, clients: 1 },
    Load { operation: "write", size: 4 << 10, clients: 32 },
    Load { operation: "read", size: 4 << 10, clients: 32 },
    Load { operation: "write", size: 4 << 20, clients: 16 },
    Load { operation: "read", size: 4 << 20, clients: 16 },
];

/// One system's outcome for each load, and the peak resident bytes of its largest storage daemon.
type Round = ([Outcome; LOADS.len()], u64);

fn on_berth(setup: Setup, seconds: u32) -> Round {
    let cluster = setup.measuring().disk_size("12Gi").start();
    berth(&cluster, &["locker", "create", "bench"]);
    let outcomes = LOADS.map(|load| cluster.run("bench", load, seconds));
    let resident = cluster.osds.iter().map(|osd| osd.process().peak_resident_bytes());
    (outcomes, resident.max().unwrap_or(0))
}

fn on_ceph(seconds: u32) -> Round {
    let ceph = Ceph::start(&[]);
    (LOADS.map(|load| ceph.run("bench", load, seconds)), ceph.peak_resident_bytes())
}

pub fn run(seconds: u32) {
    let round = |number| {
        eprintln!("round {number} of {ROUNDS}");
        [
            on_ceph(seconds),
            on_berth(Setup::new().without_tls(), seconds),
            on_berth(Setup::new(), seconds),
        ]
    };
    let rounds: Vec<_> = (1..=ROUNDS).map(round).collect();
    println!(
        "| work | Ceph | Berth | ratio (least to most) | Berth with TLS |\n|---|---|---|---|---|"
    );
    for (index, Load { operation, size, clients }) in LOADS.into_iter().enumerate() {
        let cell = |system: usize| {
            let outcomes = || rounds.iter().map(|round| &round[system].0[index]);
            let rate = median(outcomes().map(|outcome| outcome.ops_per_s));
            match (size >= 1 << 20, clients) {
                (true, _) => format!("{:.0} MiB/s", rate * size as f64 / MIB),
                (false, 1) => {
                    format!("{:.2} ms", median(outcomes().map(|outcome| outcome.mean_ms)))
                }
                (false, _) => format!("{rate:.0}/s"),
            }
        };
        let ratios =
            || rounds.iter().map(|round| round[1].0[index].ops_per_s / round[0].0[index].ops_per_s);
        let (least, most) = (ratios().fold(f64::MAX, f64::min), ratios().fold(0.0, f64::max));
        let size = if size >= 1 << 20 {
            format!("{} MiB", size >> 20)
        } else {
            format!("{} KiB", size >> 10)
        };
        let ratio = format!("{:.1}x ({least:.1} to {most:.1})", median(ratios()));
        println!(
            "| {size} {operation}, {clients} at a time | {} | {} | {ratio} | {} |",
            cell(0),
            cell(1),
            cell(2)
        );
    }
    let [ceph, plain, tls] =
        [0, 1, 2].map(|system| rounds.iter().map(|round| round[system].1 >> 20).max());
    let [ceph, plain, tls] = [ceph, plain, tls].map(Option::unwrap_or_default);
    println!(
        "| a storage daemon's peak resident memory | {ceph} MiB | {plain} MiB | | {tls} MiB |"
    );
}
