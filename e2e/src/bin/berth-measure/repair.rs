//! How fast a lost disk is rebuilt, and whether a reservation holds meanwhile.

use std::process::Command;
use std::time::Instant;

use berth_e2e::{Cluster, LoopDevices, until_blocking};
use serde_json::Value;

use crate::load::{Load, Store, berth, succeed};
use crate::throttle::{BYTES_PER_S, setup_on, throttled};

const DATA: Load = Load { operation: "write", size: 4 << 20, clients: 4 };
const FILL_SECONDS: u32 = 20;
const RESERVED_BYTES_PER_S: f64 = 20e6;

fn status(cluster: &Cluster) -> Value {
    serde_json::from_str(&berth(cluster, &["status", "--json"])).expect("it is JSON")
}

/// Erases the first disk and starts its node again. Gives the bytes that it has to get back.
fn replace_disk(cluster: &mut Cluster, disks: &LoopDevices) -> f64 {
    cluster.osds[0].kill();
    succeed(Command::new("blkdiscard").arg("--force").arg(&disks.paths[0]));
    until_blocking("the disk is missed", || status(cluster)["repair"]["blocked_pieces"] != 0);
    cluster.osds[0].start();
    status(cluster)["used_bytes"].as_f64().expect("it is a number")
}

fn until_safe(cluster: &Cluster) {
    while status(cluster)["safety"] != "safe" {
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
}

pub fn run() {
    let disks = throttled();
    let mut cluster = setup_on(&disks).start();
    berth(&cluster, &["locker", "create", "data"]);
    cluster.run("data", DATA, FILL_SECONDS);
    println!(
        "| case | repair | of the disk's write rate | the reserved writer |\n|---|---|---|---|"
    );

    let bytes = replace_disk(&mut cluster, &disks);
    let began = Instant::now();
    until_safe(&cluster);
    let rate = bytes / began.elapsed().as_secs_f64();
    println!(
        "| idle, {:.0} MB | {:.1} MB/s | {:.0}% | |",
        bytes / 1e6,
        rate / 1e6,
        100.0 * rate / BYTES_PER_S as f64
    );

    berth(
        &cluster,
        &["locker", "create", "reserved", "--bandwidth", &RESERVED_BYTES_PER_S.to_string()],
    );
    replace_disk(&mut cluster, &disks);
    let began = Instant::now();
    let writer = cluster.run("reserved", Load { size: 1 << 20, ..DATA }, FILL_SECONDS);
    let copied = status(&cluster)["repair"]["copied_bytes"].as_f64().expect("it is a number");
    let rate = copied / began.elapsed().as_secs_f64();
    let each = &writer.bytes_each_second[..FILL_SECONDS as usize];
    let met = each.iter().filter(|bytes| **bytes >= 0.9 * RESERVED_BYTES_PER_S).count();
    println!(
        "| beside a writer with 20 MB/s reserved | {:.1} MB/s | {:.0}% | {:.0}%, {met}/{FILL_SECONDS} |",
        rate / 1e6,
        100.0 * rate / BYTES_PER_S as f64,
        100.0 * each.iter().sum::<f64>() / f64::from(FILL_SECONDS) / RESERVED_BYTES_PER_S
    );
    eprintln!("the writer's bytes in each second: {each:?}");
}
