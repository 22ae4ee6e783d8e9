//! The two programs lay long records out differently in sled, and neither misreads the other's.

use berth_e2e::large_records::LargeRecords;
use berth_e2e::{Setup, built};

use super::old_berth;
use crate::fixture::start;

const RECORDS: u64 = 100;

#[tokio::test]
#[ignore = "needs the released build: run e2e/released/test"]
async fn long_records_outlast_going_forward_back_and_forward_again() {
    let (mut cluster, _, locker) = start(Setup::new().program(old_berth())).await;
    let mut records = LargeRecords { locker, size_bytes: 15_000 };
    records.put_all(0..RECORDS).await;
    for program in [built(), old_berth(), built()] {
        let member = &mut cluster.metadata[0];
        member.stop();
        member.set_program(&program);
        member.start();
        records.check(0..RECORDS).await;
        records.size_bytes -= 3000;
        records.put_all(0..RECORDS).await;
    }
    records.check(0..RECORDS).await;
}
