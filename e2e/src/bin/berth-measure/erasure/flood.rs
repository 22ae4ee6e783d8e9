//! All that takes memory at an osd-node, at once: writes, reads, degraded reads and a rebuild.

use super::table::{PeakBytes, Table, show_rate};
use super::testbed::{CODED, READS, Testbed, WRITES};
use super::{Plan, scheme};
use crate::load::{Load, Store, berth};

/// A client decodes its own degraded reads, but an osd-node gathers those of encrypted pieces.
const ENCRYPTED: &str = "encrypted";
/// For each of the four loads.
const CLIENTS: u32 = 32;
const REPLACED: usize = 0;
const DOWN: usize = 1;
const REPAIRS: &str = "berth_osd_request_seconds_count{operation=\"repair\"}";

pub fn run(plan: &Plan, _: &mut Table) -> PeakBytes {
    let mut testbed = Testbed::start(plan);
    let scheme = scheme().to_string();
    berth(&testbed.cluster, &["locker", "create", ENCRYPTED, "--erasure", &scheme, "--encrypt"]);
    testbed.fill(CODED, 1);
    testbed.fill(ENCRYPTED, 1);
    flood(&testbed, "all disks up", plan.seconds);

    // Every piece needs all its shards before it loses two.
    testbed.settle();
    testbed.take_down(DOWN);
    testbed.replace_disk(REPLACED);
    testbed.until("the rebuild has begun", |status| status.repair.remaining_pieces > 0);
    flood(&testbed, "one disk down and one being rebuilt", 2 * plan.seconds);
    let rebuilt = testbed.cluster.osds[REPLACED].metric(REPAIRS).unwrap_or(0.0);
    eprintln!("the new disk's node has ended {rebuilt} requests to rebuild a shard");
    testbed.finish(&[DOWN])
}

fn flood(testbed: &Testbed, title: &str, seconds: u32) {
    let cluster = &testbed.cluster;
    let loads = [(CODED, WRITES), (CODED, READS), (ENCRYPTED, WRITES), (ENCRYPTED, READS)];
    let running = loads
        .map(|(locker, load)| cluster.start(locker, Load { clients: CLIENTS, ..load }, seconds));
    for ((locker, load), running) in loads.into_iter().zip(running) {
        let rate = show_rate(cluster.finish(running).ops_per_s * load.size as f64);
        eprintln!("{title}: {locker} {}s got {rate}", load.operation);
    }
}
