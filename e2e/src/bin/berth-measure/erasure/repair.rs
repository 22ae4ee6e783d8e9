//! How fast a lost disk's shards are rebuilt, and whether a reservation holds beside that and
//! beside a conversion.

use std::thread;
use std::time::{Duration, Instant};

use berth_client::{RepairStatus, Safety};

use super::table::{Finding, PeakBytes, Rates, Table, show_rate};
use super::testbed::{CODED, DISKS, READS, REPLICATED, Testbed, WRITES};
use super::traffic::Traffic;
use super::{OBJECT_BYTES, Plan, scheme};
use crate::load::{Load, Store, berth};

const REBUILD_TARGET: f64 = 0.5;
/// The part that is reserved, of the most that could be.
const RESERVED_PART: f64 = 0.75;
/// A reservation holds if its mean reaches the first part of it, and nine seconds in ten reach the
/// second. One object more or less is about 7% of a second's bytes.
const MEAN_TARGET: f64 = 0.95;
const SECOND_TARGET: f64 = 0.9;
/// They are not counted, since a load's first requests all end late.
const RAMP_SECONDS: u32 = 1;
const RESERVED_CLIENTS: u32 = 12;

/// The bytes a second that idle disks could rebuild: the new disk writes each byte, for which the
/// others together read K. The throttle counts reads and writes apart.
fn rebuild_ceiling(disk_bytes_per_s: f64) -> f64 {
    let survivors_bytes_per_s = (DISKS - 1) as f64 * disk_bytes_per_s;
    disk_bytes_per_s.min(survivors_bytes_per_s / f64::from(scheme().data()))
}

pub fn rebuild(plan: &Plan, table: &mut Table) -> PeakBytes {
    let mut testbed = Testbed::start(plan);
    // Every disk holds one shard of each object.
    let lost_bytes = testbed.fill(CODED, 2 * plan.seconds) as f64 / f64::from(scheme().data());
    let reserved = reservation(&testbed);

    let traffic_before: Traffic = testbed.traffic().into_iter().skip(1).sum();
    testbed.replace_disk(0);
    let began = Instant::now();
    testbed.until("the disk is rebuilt", |status| status.repair.safety() == Safety::Safe);
    let took = began.elapsed();
    let traffic = testbed.traffic().into_iter().skip(1).sum::<Traffic>() - traffic_before;
    eprintln!(
        "{:.0} MB were rebuilt in {took:.1?}, and the other disks read {:.2} bytes for each",
        lost_bytes / 1e6,
        traffic.read_bytes as f64 / lost_bytes
    );
    let rates = Rates {
        coded: &[lost_bytes / took.as_secs_f64()],
        other: &[rebuild_ceiling(plan.disk_bytes_per_s() as f64)],
        other_name: "the lesser of one disk's writes and 5/4 of its reads",
    };
    table.add_ratio("a lost disk's rebuild", rates, Some(REBUILD_TARGET));

    // The writer goes last, as it adds to what there is to rebuild.
    for (index, load) in (1..).zip([READS, WRITES]) {
        testbed.settle();
        reserve(&testbed, reserved);
        testbed.replace_disk(index);
        let work = Work { name: "a rebuild", left_bytes: |repair| repair.remaining_bytes };
        hold(&testbed, plan, load, reserved, work, table);
    }
    testbed.finish(&[])
}

pub fn conversion(plan: &Plan, table: &mut Table) -> PeakBytes {
    let testbed = Testbed::start(plan);
    testbed.fill(CODED, 1);
    // This is enough for the conversion to outlast both loads, at what they leave of the disks.
    testbed.fill(REPLICATED, 6 * plan.seconds);
    let reserved = reservation(&testbed);
    reserve(&testbed, reserved);
    berth(&testbed.cluster, &["locker", "update", REPLICATED, "--erasure", &scheme().to_string()]);
    for load in [WRITES, READS] {
        let work = Work { name: "a conversion", left_bytes: |repair| repair.converting_bytes };
        hold(&testbed, plan, load, reserved, work, table);
    }
    testbed.finish(&[])
}

fn reservation(testbed: &Testbed) -> u64 {
    (testbed.most_reservable(CODED) as f64 * RESERVED_PART) as u64
}

fn reserve(testbed: &Testbed, bytes_per_s: u64) {
    assert!(testbed.reserve(CODED, Some(bytes_per_s)), "the reservation is granted");
    // The disks hear of it with their next heartbeat.
    thread::sleep(Duration::from_secs(1));
}

/// What repair does beside a reserved load.
struct Work {
    name: &'static str,
    left_bytes: fn(&RepairStatus) -> u64,
}

/// Runs a reserved load on the coded locker. Only the seconds in which `work` was under way count,
/// and the target is missed if repair stood still.
fn hold(testbed: &Testbed, plan: &Plan, load: Load, reserved: u64, work: Work, table: &mut Table) {
    testbed.until("repair has looked", |status| {
        let up = status.disks.iter().filter(|disk| disk.up).count();
        up == DISKS && !status.repair.stale && status.repair.blocked_pieces == 0
    });
    let seconds = RAMP_SECONDS + 2 * plan.seconds;
    let load = Load { clients: RESERVED_CLIENTS, ..load };
    let traffic_before: Traffic = testbed.traffic().into_iter().sum();
    let running = testbed.cluster.start(CODED, load, seconds);
    let began = Instant::now();
    let is_time_up = || began.elapsed().as_secs() >= seconds.into();
    testbed.until("the work or the load ends", |status| {
        is_time_up() || (!status.repair.stale && (work.left_bytes)(&status.repair) == 0)
    });
    let together = began.elapsed();
    let traffic = testbed.traffic().into_iter().sum::<Traffic>() - traffic_before;
    let mut each = testbed.cluster.finish(running).bytes_each_second;
    each.resize(together.as_secs().min(seconds.into()) as usize, 0.0);

    let parts = each.iter().skip(RAMP_SECONDS as usize).map(|bytes| bytes / reserved as f64);
    let parts: Vec<_> = parts.collect();
    eprintln!("the part of its reservation that it got in each second: {parts:.2?}");
    let mean = parts.iter().fold(0.0, |sum, part| sum + part) / parts.len().max(1) as f64;
    let met = parts.iter().filter(|part| **part >= SECOND_TARGET).count();
    // The status moves on only batch by batch, but what goes against the load's way is repair's.
    let (verb, work_bytes) = match load.operation {
        "write" => ("read", traffic.read_bytes),
        _ => ("wrote", traffic.written_bytes),
    };
    let work_rate = show_rate(work_bytes as f64 / together.as_secs_f64());
    table.add(Finding {
        subject: &format!("reserved {}s beside {}", load.operation, work.name),
        coded: format!("{}, and repair {verb} {work_rate}", show_rate(mean * reserved as f64)),
        against: format!("reserved: {}", show_rate(reserved as f64)),
        result: format!("{mean:.2}x; {SECOND_TARGET}x in {met} of {} s", parts.len()),
        target: format!("{MEAN_TARGET}x; in 9 of 10"),
        is_met: work_bytes >= OBJECT_BYTES && mean >= MEAN_TARGET && 10 * met >= 9 * parts.len(),
    });
}
