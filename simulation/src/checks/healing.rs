//! What must be true some time after the faults have stopped.

use berth_client::{Client, ScrubReport};

use super::wait::{Orphans, copies, is_repaired, is_whole, scrub, until_status};
use crate::{LOCKER, Violation, Workload};

/// The history holds, and every piece gets three good copies or six good shards on the `disks`
/// disks that work.
pub async fn check_healed(
    client: &Client,
    workload: &Workload,
    disks: usize,
) -> Result<(), Violation> {
    let locker = client.locker(LOCKER);
    workload.stop().await;
    until_status(client, "the servers are back", |status| is_whole(status, disks)).await?;
    workload.check(&locker).await?;
    let first = scrub_every_copy(client, disks).await?;
    if first.unreadable_objects > 0 {
        return Err(format!("data is lost: {first:?}"));
    }
    until_status(client, "the data is safe", is_repaired).await?;
    let last = scrub_every_copy(client, disks).await?;
    if last.damaged_copies + last.unchecked_copies + last.orphans > 0 || last.copies % 3 != 0 {
        return Err(format!("the cluster calls itself safe, and is not whole: {last:?}"));
    }
    workload.check(&locker).await.map(drop)
}

/// The last fault may have cost a node its heartbeats, which the leader notices only seconds later.
/// A scrub that meets that is made again, as it has not seen the damage on that node's disks.
async fn scrub_every_copy(client: &Client, disks: usize) -> Result<ScrubReport, Violation> {
    let report = scrub(client, Orphans::Count).await?;
    if report.unchecked_copies == 0 {
        return Ok(report);
    }
    let is_back = |status: &_| is_whole(status, disks) && is_repaired(status);
    until_status(client, "every disk is back", is_back).await?;
    scrub(client, Orphans::Count).await
}

/// Deleting every locker leaves no piece on any of the `disks` disks that work.
pub async fn check_nothing_leaks(client: &Client, disks: usize) -> Result<(), Violation> {
    for locker in client.lockers().collect().await.map_err(|error| error.to_string())? {
        client.force_delete_locker(&locker.name).await.map_err(|error| error.to_string())?;
    }
    until_status(client, "all space is free", |status| {
        is_whole(status, disks) && copies(status) == 0
    })
    .await
}
