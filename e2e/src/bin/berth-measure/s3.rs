//! The S3 gateway: load on it, its memory, and a reservation beside a flood of it.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use berth_e2e::{Cluster, Setup};
use serde_json::Value;

use crate::load::{Load, MIB, Outcome, Store, berth, succeed};
use crate::throttle::{setup_on, throttled};

const SECONDS: u32 = 10;
const SMALL: Load = Load { operation: "put", size: 4 << 10, clients: 32 };
const LARGE: Load = Load { operation: "put", size: 4 << 20, clients: 8 };
const RESERVED_BYTES_PER_S: f64 = 20e6;

pub struct Endpoint {
    pub address: String,
    key: [String; 2],
}

impl Endpoint {
    pub fn of(cluster: &Cluster) -> Self {
        let variable = |name| cluster.variable(name).expect("dev exports it");
        let key = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(variable);
        Self { address: cluster.gateways[0].address(), key }
    }

    /// Makes the bucket, with what `load` needs if it reads.
    pub fn prepare(&self, bucket: &str, load: Load) {
        succeed(&mut self.command(bucket, Load { operation: "bucket", ..load }, 1));
        if load.operation == "get" {
            self.run(bucket, Load { operation: "fill", ..load }, 1);
        }
    }

    /// The address and key that every script in `e2e/peers` uses.
    pub fn of_peer() -> Self {
        Self { address: "127.0.0.1:7480".into(), key: ["peer", "peersecret"].map(Into::into) }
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
        let ops_per_s = if load.size == SMALL.size {
            report["ops_s"].as_f64()?
        } else {
            report["mib_s"].as_f64()? * MIB / load.size as f64
        };
        Some(Outcome { ops_per_s, ..Outcome::default() })
    }
}

/// 64 uploads of 1 GiB of zeros. With no codec they would need 192 GiB, and are cut off after 20 s.
pub fn memory() {
    for compressed in [false, true] {
        let cluster = Setup::new().disk_size("12Gi").start();
        let endpoint = Endpoint::of(&cluster);
        let file = cluster.scratch().join("zeros");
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
        let began = Instant::now();
        let uploads = (0..64).map(start).collect::<Vec<_>>();
        let ends = uploads.into_iter().map(|mut curl| curl.wait().expect("curl ends"));
        let done = ends.filter(|status| status.success()).count();
        let gateway = cluster.gateways[0].process();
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
        let disks = throttled();
        let cluster = setup_on(&disks).start();
        let endpoint = Endpoint::of(&cluster);
        let flood = Load { clients: 64, ..flood };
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
