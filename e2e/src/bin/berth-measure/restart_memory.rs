//! A member's peak memory as it restarts with many large records, beside the memory that it ran in.

use std::time::Instant;

use berth_client::LockerOptions;
use berth_e2e::Setup;
use berth_e2e::large_records::{LargeRecords, Restart};

use crate::report::{publish, row, titles};

/// The page's table is of this many. A run with another number only prints its own.
pub const RECORDS: u64 = 72_000;
const RECORD_BYTES: usize = 15_000;
/// One record in this many is read back at the end.
const CHECK_EVERY: usize = 100;

pub async fn run(count: u64) {
    let mut cluster = Setup::new().metadata(3).start();
    let admin = cluster.client().await;
    admin.create_locker("records", LockerOptions::new()).await.expect("a locker is made");
    let records = LargeRecords { locker: admin.locker("records"), size_bytes: RECORD_BYTES };
    records.put_all(0..count).await;

    let members = admin.status().await.expect("the status is read").members;
    let follower = members.iter().find(|member| !member.leader).expect("one follows");
    let member = cluster.metadata.iter_mut().find(|server| server.address() == follower.address);
    let member = member.expect("the follower is one of ours");
    let ran_bytes = member.process().peak_resident_bytes();
    let line = |name: &str, peak_bytes: u64, time: &str| {
        let ratio = peak_bytes as f64 / ran_bytes as f64;
        row(&[name, &format!("{} MiB", peak_bytes >> 20), &format!("{ratio:.2}x"), time])
    };

    let mut table = titles(&["a member", "peak resident memory", "against running", "back after"]);
    table.push(line("runs while the records are put", ran_bytes, ""));
    for (name, restart) in [
        ("restarts after SIGKILL", Restart::Killed),
        ("restarts after SIGTERM", Restart::Stopped),
        ("rebuilds sled, as after a power cut", Restart::Rebuilt),
        ("is emptied, and joins by snapshot", Restart::Emptied),
    ] {
        let started = Instant::now();
        let peak_bytes = restart.peak_bytes(member, &admin).await;
        table.push(line(name, peak_bytes, &format!("{:.0} s", started.elapsed().as_secs_f64())));
    }
    records.check((0..count).step_by(CHECK_EVERY)).await;
    if count == RECORDS {
        publish("restart-memory", &table);
    } else {
        println!("{}", table.join("\n"));
    }
}
