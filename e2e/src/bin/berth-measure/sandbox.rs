//! What the sandbox costs: against native code, on a small read, and to a neighbour's plain reads.

use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::time::Instant;

use berth_client::{Call, ReadOptions};
use berth_e2e::{Cluster, Process, Setup};

use crate::load::{Load, Store, berth, succeed};
use crate::{block_on, median};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../functions");
const WASI: [&str; 2] = ["--target=wasm32-wasi", "--sysroot=/usr"];

fn compile(cluster: &Cluster, source: &str, target: &[&str], output: &str) {
    let mut clang = Command::new("clang-16");
    succeed(clang.args(target).args(["-O2", source, "-o", output]).current_dir(cluster.scratch()));
}

pub fn run() {
    let cluster = Setup::new().measuring().disk_size("1Gi").start();
    let line = |n: usize| {
        format!(
            "2026-01-01T00:00:{:02} {} request {} served\n",
            n % 60,
            if n.is_multiple_of(8) { "ERROR" } else { "info" },
            n * 7919
        )
    };
    let log: String = (0..5_000_000).map(line).collect();
    fs::write(cluster.scratch().join("log"), &log).expect("a file can be written");
    println!("| | |\n|---|---|");
    for name in ["crc32", "rle", "errors"] {
        against_native(&cluster, name, log.len());
    }
    berth(&cluster, &["locker", "create", "data"]);
    berth(&cluster, &["function", "add", "errors", "errors.wasm", "--scope", "records"]);
    block_on(small_read(&cluster, log[..4096].to_owned()));
    beside_loops(&cluster);
}

fn against_native(cluster: &Cluster, name: &str, bytes: usize) {
    let source = format!("{SOURCES}/{name}.c");
    let module = format!("{name}.wasm");
    compile(cluster, &source, &WASI, &module);
    compile(cluster, &source, &[], name);
    let seconds = |command: &mut Command| {
        let input = File::open(cluster.scratch().join("log")).expect("it opens");
        let started = Instant::now();
        succeed(command.stdin(input).stdout(Stdio::null()));
        started.elapsed().as_secs_f64()
    };
    let rounds = [(); 3].map(|()| {
        [
            &mut cluster.cli(&["function", "run", &module]),
            &mut Command::new(cluster.scratch().join(name)),
        ]
        .map(seconds)
    });
    let [sandboxed, native] = [0, 1].map(|which| median(rounds.map(|round| round[which])));
    let rate = |seconds: f64| bytes as f64 / seconds / 1e6;
    println!(
        "| `{name}.c` in the sandbox, and native | {:.0} MB/s, {:.0} MB/s: {:.1}x the time |",
        rate(sandboxed),
        rate(native),
        sandboxed / native
    );
}

async fn small_read(cluster: &Cluster, text: String) {
    let object = cluster.client().await.locker("data").object("small");
    object.put(text).await.expect("the put succeeds");
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..5000 {
        let options = [ReadOptions::new(), ReadOptions::new().function(Call::new("errors"))];
        for (options, times) in options.into_iter().zip(&mut times) {
            let started = Instant::now();
            let reader = object.open_with(.., options).await.expect("it opens");
            reader.into_bytes().await.expect("it reads");
            times.push(started.elapsed().as_secs_f64() * 1e3);
        }
    }
    let [plain, filtered] = times.map(median);
    println!("| a 4 KiB read, plain and through `errors.c` | {plain:.2} ms, {filtered:.2} ms |");
}

fn beside_loops(cluster: &Cluster) {
    fs::write(
        cluster.scratch().join("spin.c"),
        "int main(void) { for (volatile unsigned n = 0;; n++) {} }",
    )
    .expect("a file can be written");
    compile(cluster, "spin.c", &WASI, "spin.wasm");
    berth(cluster, &["function", "add", "spin", "spin.wasm"]);
    berth(cluster, &["locker", "create", "plain"]);
    let kept = [(4 << 10, 32), (4 << 20, 4)].map(|(size, clients)| {
        cluster.run("plain", Load { operation: "write", size, clients }, 1);
        let rate = || cluster.run("plain", Load { operation: "read", size, clients }, 3).ops_per_s;
        let round = |()| {
            // A loop goes on to its limit when its reader leaves, so the last round's must end
            // first.
            let idle = || {
                cluster
                    .osds
                    .iter()
                    .all(|node| node.metric("berth_osd_filters_running") == Some(0.0))
            };
            berth_e2e::until_blocking("no function runs", idle);
            let alone = rate();
            let spin = || {
                Process::spawn(&mut cluster.cli(&["get", "data/small", "-", "--function", "spin"]))
            };
            let _loops = [(); 9].map(|()| spin());
            rate() / alone * 100.0
        };
        format!("{:.0}%", median([(); 5].map(round)))
    });
    println!(
        "| plain reads of 4 KiB and 4 MiB beside nine functions that loop, against alone | {} |",
        kept.join(", ")
    );
}
