//! Large reads with disks up and down, and how many disks a small range reads.

use berth_client::{Locker, Result};

use super::table::{Finding, PeakBytes, Rates, Table};
use super::testbed::{CODED, DISKS, READS, REPLICATED, Testbed};
use super::{OBJECT_BYTES, Plan};

const HEALTHY_TARGET: f64 = 0.9;
/// With two disks of six down, the others can give 0.67 at the most.
const DEGRADED_TARGET: f64 = 0.6;
const RANGES: usize = 200;
const RANGE_BYTES: u64 = 4 << 10;

pub fn speed(plan: &Plan, table: &mut Table) -> PeakBytes {
    let mut testbed = Testbed::start(plan);
    // Replicas are written half as fast, and a few objects would load the disks unevenly.
    testbed.fill(REPLICATED, 2 * plan.seconds);
    testbed.fill(CODED, plan.seconds);
    let mut replicated = Vec::new();
    let mut by_disks_down = [const { Vec::new() }; 3];
    for _ in 0..plan.rounds {
        replicated.push(testbed.rate("replicated reads", REPLICATED, READS, plan.seconds));
        by_disks_down[0].push(testbed.rate("coded reads", CODED, READS, plan.seconds));
    }
    // With two disks down, repair would copy this locker's last replicas beside the reads.
    let deleted = testbed.runtime.block_on(testbed.client.force_delete_locker(REPLICATED));
    deleted.expect("the locker can be deleted");
    for round in 0..plan.rounds as usize {
        testbed.settle();
        // Each round loses other disks, in case some hold more parity than others.
        let lost = [round % DISKS, (round + DISKS / 2) % DISKS];
        for (down, index) in (1..).zip(lost) {
            testbed.take_down(index);
            let title = format!("coded reads with {down} down");
            by_disks_down[down].push(testbed.rate(&title, CODED, READS, plan.seconds));
        }
        lost.into_iter().for_each(|index| testbed.cluster.osds[index].start());
    }
    let cases = [
        ("4 MiB reads", HEALTHY_TARGET),
        ("4 MiB reads, one disk down", DEGRADED_TARGET),
        ("4 MiB reads, two disks down", DEGRADED_TARGET),
    ];
    for ((subject, target), coded) in cases.into_iter().zip(&by_disks_down) {
        let rates = Rates { coded, other: &replicated, other_name: "3 healthy replicas" };
        table.add_ratio(subject, rates, Some(target));
    }
    testbed.finish(&[])
}

/// Reads aligned ranges one at a time, and looks which devices have been read after each.
pub fn ranges(plan: &Plan, table: &mut Table) -> PeakBytes {
    let testbed = Testbed::start(plan);
    testbed.fill(CODED, 1);
    let locker = testbed.client.locker(CODED);
    let names = testbed.runtime.block_on(names(&locker)).expect("the locker can be listed");
    let mut disks_read = Vec::new();
    let mut read_bytes = 0;
    for name in names.iter().cycle().take(RANGES) {
        let start = rand::random_range(..OBJECT_BYTES / RANGE_BYTES) * RANGE_BYTES;
        let before = testbed.traffic();
        let range = testbed.runtime.block_on(locker.object(name).read(start..start + RANGE_BYTES));
        assert_eq!(range.expect("a range can be read").len() as u64, RANGE_BYTES);
        let each = testbed.traffic().into_iter().zip(before);
        let each: Vec<_> = each.map(|(after, before)| (after - before).read_bytes).collect();
        disks_read.push(each.iter().filter(|bytes| **bytes > 0).count());
        read_bytes += each.iter().sum::<u64>();
    }
    let of_one_disk = disks_read.iter().filter(|disks| **disks == 1).count();
    let mean_disks = disks_read.iter().sum::<usize>() as f64 / RANGES as f64;
    let mean_kib = read_bytes as f64 / 1024.0 / RANGES as f64;
    table.add(Finding {
        subject: "4 KiB ranges that read one disk",
        coded: format!("{mean_disks:.2} disks and {mean_kib:.0} KiB for each"),
        against: String::new(),
        result: format!("{of_one_disk} of {RANGES}"),
        target: "all".into(),
        is_met: of_one_disk == RANGES,
    });
    testbed.finish(&[])
}

async fn names(locker: &Locker) -> Result<Vec<String>> {
    let mut objects = locker.objects("");
    let mut names = Vec::new();
    while let Some(object) = objects.next().await? {
        names.push(object.name);
    }
    Ok(names)
}
