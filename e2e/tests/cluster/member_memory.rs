//! A metadata server starts in about the memory that it ran in, however large its records.

use berth_e2e::large_records::{LargeRecords, Restart, peak_bytes_once_back};
use berth_e2e::{Setup, until};

use crate::fixture::start;

/// The records must outweigh what a start takes however few they are. In a debug build that is
/// 250 to 350 MiB: the program, the log's cache, and the entries on their way into sled.
const RECORDS: u64 = 16_000;
const RECORD_BYTES: usize = 30_000;

#[tokio::test]
async fn a_member_with_large_records_restarts_and_joins_in_the_memory_that_it_ran_in() {
    let setup = Setup::new().osds(1).without_tls().env("BERTH_CACHE_SIZE", "8Mi");
    let (mut cluster, admin, locker) = start(setup.env("BERTH_SNAPSHOT_AFTER", "1000")).await;
    let records = LargeRecords { locker, size_bytes: RECORD_BYTES };
    records.put_all(0..RECORDS).await;

    let ran_mib = cluster.metadata[0].process().peak_resident_bytes() >> 20;
    let assert_fits = |start: &str, peak_bytes: u64| {
        let peak_mib = peak_bytes >> 20;
        println!("{start}: {peak_mib} MiB, after running in {ran_mib} MiB");
        assert!(peak_mib <= ran_mib * 3 / 2, "{start} takes over half as much again");
    };
    for restart in [Restart::Killed, Restart::Stopped] {
        let peak_bytes = restart.peak_bytes(&mut cluster.metadata[0], &admin).await;
        assert_fits(&format!("{restart:?}"), peak_bytes);
        assert!(peak_bytes < RECORDS * RECORD_BYTES as u64, "{restart:?} could hold every record");
    }
    records.check((0..RECORDS).step_by(100)).await;

    // To install a snapshot is to rebuild sled, so this covers a start after a power cut too. The
    // newcomer then takes in the log, which costs as much memory as the writes did.
    let newcomer = cluster.add_member();
    newcomer.spawn();
    until("it listens", async || newcomer.log().contains("metadata server started")).await;
    // The call may give up before the newcomer has caught up.
    _ = admin.add_member(&newcomer.address()).await;
    assert_fits("joining", peak_bytes_once_back(newcomer, &admin).await);
    assert!(newcomer.log().contains("installed a snapshot"));
}
