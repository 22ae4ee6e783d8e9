//! The S3 gateway: its speed beside Ceph's, its memory, and a reservation beside a flood of it.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use berth_e2e::{Cluster, Setup};
use serde_json::Value;

use crate::ceph::Ceph;
use crate::load::{Load, MIB, Outcome, Store, berth, succeed};
use crate::median;
use crate::throttle::{SIZE_GIB, Throttled};

const ROUNDS: usize = 3;
const SECONDS: u32 = 10;
const SMALL: Load = Load { operation: "put", size: 4 << 10, clients: 32 };
const LARGE: Load = Load { operation: "put", size: 4 << 20, clients: 8 };
const LOADS: [Load; 4] =
    [SMALL, Load { operation: "get", ..SMALL }, LARGE, Load { operation: "get", ..LARGE }];
const RESERVED_BYTES_PER_S: f64 = 20e6;

struct Endpoint {
    address: String,
    key: [String; 2],
}

impl Endpoint {
    fn of(cluster: &Cluster) -> Self {
        let variable = |name| cluster.variable(name).expect("dev exports it");
        let key = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(variable);
        Self { address: cluster.gateways[0].address(), key }
    }

    /// Makes the bucket, with what `load` needs if it reads.
    fn prepare(&self, bucket: &str, load: Load) {
        succeed(&mut self.command(bucket, Load { operation: "bucket", ..load }, 1));
        if load.operation == "get" {
            self.run(bucket, Load { operation: "fill", ..load }, 1);
        }
    }

    fn round(&self) -> [f64; 4] {
        LOADS.map(|load| {
            self.prepare("bench", load);
            self.run("bench", load, SECONDS).ops_per_s
        })
    }
}

impl Store for Endpoint {
    fn command(&self, bucket: &str, load: Load, seconds: u32) -> Command {
        let own = std::env::current_exe().expect("this program has a path");
        let mut command = Command::new(own.with_file_name("s3load"));
        command.args([load.operation, "--addr", &self.address, "--bucket", bucket]);
        command.args(["--key", &self.key[0], "--secret", &self.key[1]]);
        let objects = if load.size == SMALL.size { 1000 } else { 64 };
        let numbers = [
            ("size", load.size),
            ("clients", load.clients.into()),
            ("seconds", seconds.into()),
            ("objects", objects),
        ];
        command.args(numbers.map(|(flag, number)| format!("--{flag}={number}")));
        command
    }

    fn parse(&self, load: Load, output: &str) -> Option<Outcome> {
        let report: Value = serde_json::from_str(output).ok()?;
        let ops_per_s = match load.size == SMALL.size {
            true => report["ops_s"].as_f64()?,
            false => report["mib_s"].as_f64()? * MIB / load.size as f64,
        };
        Some(Outcome { ops_per_s, ..Outcome::default() })
    }
}

/// The MiB a second at which fio writes durably, and reads, where the clusters are made.
fn disk_limits() -> [f64; 2] {
    let dir = tempfile::tempdir().expect("a temporary folder can be made");
    ["write", "read"].map(|way| {
        let flags = "--name=limit --size=4G --direct=1 --bs=4M --fdatasync=1 --output-format=json";
        let report = succeed(
            Command::new("fio").args(flags.split(' ')).args(["--rw", way]).current_dir(&dir),
        );
        let report: Value = serde_json::from_str(&report).expect("it is JSON");
        report["jobs"][0][way]["bw_bytes"].as_f64().expect("it is a number") / MIB
    })
}

pub fn speed() {
    let on_berth = |setup: Setup| {
        let cluster = setup.measuring().disk_size("8Gi").start();
        Endpoint::of(&cluster).round()
    };
    let round = |_| {
        let ceph = Ceph::start(&[]);
        let peer = Endpoint {
            address: "127.0.0.1:7480".into(),
            key: ["peer", "peersecret"].map(Into::into),
        }
        .round();
        drop(ceph);
        let round = (
            [
                peer,
                on_berth(Setup::new().without_tls()),
                on_berth(Setup::new().env("BERTH_READ_CACHE", "0")),
            ],
            disk_limits(),
        );
        eprintln!("{round:.0?}");
        round
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    println!(
        "| work | Ceph | Berth | ratio (least to most) | Berth with TLS inside, and no cache |\n|---|---|---|---|---|"
    );
    for (index, Load { operation, size, clients }) in LOADS.into_iter().enumerate() {
        let [ceph, plain, tls] = [0, 1, 2].map(|system| {
            let rate = median(rounds.iter().map(|round| round.0[system][index]));
            if size == SMALL.size {
                format!("{rate:.0}/s")
            } else {
                format!("{:.0} MiB/s", rate * size as f64 / MIB)
            }
        });
        let ratios = || rounds.iter().map(|round| round.0[1][index] / round.0[0][index]);
        let (least, most) = (ratios().fold(f64::MAX, f64::min), ratios().fold(0.0, f64::max));
        let work = format!(
            "4 {}iB {}",
            if size == SMALL.size { "K" } else { "M" },
            operation.to_uppercase()
        );
        println!(
            "| {work}, {clients} at a time | {ceph} | {plain} | {:.1}x ({least:.1} to {most:.1}) | {tls} |",
            median(ratios())
        );
    }
    let [write, read] = [0, 1].map(|way| median(rounds.iter().map(|round| round.1[way])));
    println!("\nfio: {write:.0} MiB/s of durable writes, {read:.0} MiB/s of reads");
}

/// 64 uploads of 1 GiB of zeros. With no codec they would need 192 GiB, and are cut off after 20 s.
pub fn memory() {
    for compressed in [false, true] {
        let cluster = Setup::new().disk_size("12Gi").start();
        let (endpoint, file) = (Endpoint::of(&cluster), cluster.scratch().join("zeros"));
        endpoint.prepare("bench", LARGE);
        if compressed {
            berth(&cluster, &["function", "attach", "zstd", "bench", "--on", "write"]);
        }
        std::fs::File::create(&file)
            .and_then(|file| file.set_len(1 << 30))
            .expect("a file can be made");
        let start = |number| {
            let mut curl = Command::new("curl");
            curl.args([
                "--fail",
                "--silent",
                "--noproxy",
                "*",
                "--aws-sigv4",
                "aws:amz:us-east-1:s3",
            ]);
            curl.args([
                "--user",
                &endpoint.key.join(":"),
                "--header",
                "x-amz-content-sha256: UNSIGNED-PAYLOAD",
            ]);
            curl.args(["--max-time", if compressed { "1800" } else { "20" }, "--upload-file"])
                .arg(&file);
            curl.arg(format!("http://{}/bench/{number}", endpoint.address))
                .stdout(Stdio::null())
                .spawn()
                .expect("curl runs")
        };
        let (began, uploads) = (Instant::now(), (0..64).map(start).collect::<Vec<_>>());
        let ends = uploads.into_iter().map(|mut curl| curl.wait().expect("curl ends"));
        let (done, gateway) =
            (ends.filter(|status| status.success()).count(), cluster.gateways[0].process());
        println!(
            "zstd {compressed}: {done} of 64 done in {:.0?}; peak resident {} MiB",
            began.elapsed(),
            gateway.peak_resident_bytes() >> 20
        );
    }
}

pub fn floods() {
    println!("| flood | tenant | with it | without |\n|---|---|---|---|");
    for (name, flood) in [("4 MiB PUTs", LARGE), ("4 KiB PUTs", SMALL)] {
        let disks = Throttled::new();
        let cluster = Setup::new()
            .measuring()
            .disk_size(&format!("{SIZE_GIB}Gi"))
            .devices(&disks.devices)
            .start();
        let (endpoint, flood) = (Endpoint::of(&cluster), Load { clients: 64, ..flood });
        for operation in ["put", "get"] {
            let own = Load { operation, clients: 4, ..LARGE };
            endpoint.prepare("tenant", own);
            let rates = [RESERVED_BYTES_PER_S.to_string(), "none".into()].map(|rate| {
                berth(&cluster, &["locker", "update", "tenant", "--bandwidth", &rate]);
                let running = ["flood-a", "flood-b"].map(|bucket| {
                    endpoint.prepare(bucket, flood);
                    endpoint.start(bucket, flood, SECONDS + 4)
                });
                std::thread::sleep(Duration::from_secs(2));
                let rate = endpoint.run("tenant", own, SECONDS).ops_per_s * own.size as f64;
                running.into_iter().for_each(|flood| _ = endpoint.finish(flood));
                100.0 * rate / RESERVED_BYTES_PER_S
            });
            println!(
                "| {name} | {}s | {:.0}% | {:.0}% |",
                operation.to_uppercase(),
                rates[0],
                rates[1]
            );
        }
    }
}
