//! TPC-H's Q6 at the disks against pyarrow on Parquet through S3, over a link of 1 Gbit/s.

use std::process::Command;
use std::time::Instant;

use berth_e2e::Setup;

use crate::link::Link;
use crate::load::{berth, succeed};
use crate::median;
use crate::report::{publish, titles};

/// The argument of the process that has a network namespace of its own.
pub const INSIDE: &str = "tpch-in-namespace";
const ROUNDS: usize = 5;
const Q6: [&str; 4] = [
    "--total",
    "sum(l_extendedprice * l_discount) AS revenue",
    "--where",
    "l_shipdate >= '1994-01-01' AND l_shipdate < '1995-01-01' \
     AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24",
];

pub fn run() {
    crate::link::enter(&[INSIDE]);
}

pub fn inside() {
    let link = Link::up();
    let cluster = Setup::new().measuring().disk_size("3Gi").start();
    let generate = ["parquet", "--scale-factor=1", "--tables=lineitem", "--output-dir"];
    succeed(Command::new("tpchgen-cli").args(generate).arg(cluster.scratch()));
    let file = cluster.scratch().join("lineitem.parquet").display().to_string();
    berth(&cluster, &["locker", "create", "tpch"]);
    berth(&cluster, &["put", &file, "tpch/"]);
    let started = Instant::now();
    berth(&cluster, &["table", "import", &file, "tpch/lineitem"]);
    println!("imported in {:.1} s\n", started.elapsed().as_secs_f64());

    let mut python = Command::new("python3");
    python.args(["e2e/peers/parquet_q6.py", "tpch/lineitem.parquet"]);
    for name in ["AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] {
        python.env(name, cluster.variable(name).expect("the cluster has a gateway"));
    }
    python.env("AWS_EC2_METADATA_DISABLED", "true");
    let mut table = titles(&["link", "Berth", "pyarrow", "ratio"]);
    for name in ["loopback", "1 Gbit/s"] {
        if name != "loopback" {
            link.slow();
        }
        let rounds = [(); ROUNDS].map(|()| {
            let started = Instant::now();
            let ours = berth(&cluster, &[&["table", "scan", "tpch/lineitem"], &Q6[..]].concat());
            let seconds = started.elapsed().as_secs_f64();
            let theirs = succeed(&mut python);
            let (revenue, their_seconds) =
                theirs.trim().split_once(' ').expect("it prints two words");
            assert_eq!(ours.lines().last(), Some(revenue));
            [seconds, their_seconds.parse().expect("it prints seconds")]
        });
        let [ours, theirs] = [0, 1].map(|side| median(rounds.map(|round| round[side])));
        table.push(format!("| {name} | {ours:.3} s | {theirs:.3} s | {:.1}x |", theirs / ours));
    }
    link.fast();
    publish("q6", &table);
}
