//! One closed-loop load, in a process of its own, on Berth or on its peer.

use std::io::Read;
use std::process::{Command, Stdio};

use berth_e2e::{Cluster, Process};
use serde_json::Value;

pub const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy)]
pub struct Load {
    pub operation: &'static str,
    pub size: u64,
    pub clients: u32,
}

#[derive(Clone, Default)]
pub struct Outcome {
    pub ops_per_s: f64,
    /// Known for a lone client.
    pub median_ms: f64,
    /// The whole machine's, for each operation: the servers, the client and the kernel.
    pub cpu_ms: f64,
    pub bytes_each_second: Vec<f64>,
}

/// Something to put load on. A tenant reads what it wrote before, at that size.
pub trait Store {
    fn command(&self, tenant: &str, load: Load, seconds: u32) -> Command;
    fn parse(&self, load: Load, output: &str) -> Option<Outcome>;

    fn start(&self, tenant: &str, load: Load, seconds: u32) -> Running {
        let mut command = self.command(tenant, load, seconds);
        Running(load, Process::spawn(command.stdout(Stdio::piped())))
    }

    fn finish(&self, Running(load, mut process): Running) -> Outcome {
        let mut output = String::new();
        process.stdout().expect("it is piped").read_to_string(&mut output).expect("it is text");
        assert!(process.wait().is_some_and(|status| status.success()), "the load failed: {output}");
        self.parse(load, &output)
            .unwrap_or_else(|| panic!("cannot read the load's report: {output}"))
    }

    fn run(&self, tenant: &str, load: Load, seconds: u32) -> Outcome {
        let before = busy_ms();
        let outcome = self.finish(self.start(tenant, load, seconds));
        Outcome {
            cpu_ms: (busy_ms() - before) / (outcome.ops_per_s * f64::from(seconds)),
            ..outcome
        }
    }
}

/// All cores' time in programs, in the kernel and in interrupts.
pub fn busy_ms() -> f64 {
    let stat = std::fs::read_to_string("/proc/stat").expect("this is Linux");
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).map_while(|word| word.parse().ok()).collect();
    [0, 1, 2, 5, 6].map(|state| ticks[state]).iter().sum::<f64>() * 10.0
}

pub struct Running(Load, Process);

impl Store for Cluster {
    fn command(&self, tenant: &str, load: Load, seconds: u32) -> Command {
        let mut command = self.cli(&["bench", load.operation, "--json", "--locker", tenant]);
        let numbers = [
            ("--size", load.size),
            ("--clients", load.clients.into()),
            ("--seconds", seconds.into()),
        ];
        for (flag, number) in numbers {
            command.arg(flag).arg(number.to_string());
        }
        command
    }

    fn parse(&self, load: Load, output: &str) -> Option<Outcome> {
        let report: Value = serde_json::from_str(output).ok()?;
        let ops_per_s = report["ops_per_s"].as_f64()?;
        let seconds = report["ops_each_second"].as_array().into_iter().flatten();
        Some(Outcome {
            ops_per_s,
            median_ms: report["p50_ms"].as_f64()?,
            cpu_ms: 0.0,
            bytes_each_second: seconds
                .map(|ops| Some(ops.as_f64()? * load.size as f64))
                .collect::<Option<_>>()?,
        })
    }
}

/// Runs `berth` with these arguments, which must succeed, and gives what it printed.
pub fn berth(cluster: &Cluster, arguments: &[&str]) -> String {
    succeed(&mut cluster.cli(arguments))
}

pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
