//! What must be true some time after the faults have stopped.

use std::time::Duration;

use berth_client::{Client, ClusterStatus, Config, Locker, LockerOptions, Safety, ScrubReport};
use tokio::time::{Instant, sleep};

use crate::{Violation, Workload};

/// The locker that the workload uses.
pub const LOCKER: &str = "data";
const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `look` gives a value, or fails with what it last said.
async fn until<T>(
    what: &str,
    mut look: impl AsyncFnMut() -> Result<T, Violation>,
) -> Result<T, Violation> {
    let began = Instant::now();
    loop {
        match look().await {
            Err(last) if began.elapsed() > PATIENCE => {
                return Err(format!("waited in vain until {what}: {last}"));
            }
            Err(_) => sleep(Duration::from_millis(250)).await,
            found => return found,
        }
    }
}

async fn until_status(
    client: &Client,
    what: &str,
    holds: impl Fn(&ClusterStatus) -> bool,
) -> Result<(), Violation> {
    let look = async || {
        let status = client.status().await.map_err(|error| error.to_string())?;
        if holds(&status) { Ok(()) } else { Err(format!("{status:?}")) }
    };
    until(what, look).await
}

fn is_whole(status: &ClusterStatus, disks: usize) -> bool {
    let voters = status.members.iter().filter(|member| member.up && member.voter).count();
    (voters, status.members.len(), status.disks.iter().filter(|disk| disk.up).count())
        == (3, 3, disks)
}

fn copies(status: &ClusterStatus) -> u64 {
    status.disks.iter().filter(|disk| disk.up).map(|disk| disk.pieces).sum()
}

/// Waits for three members and `disks` disks, and makes the locker.
pub async fn create_locker(config: Config, disks: usize) -> Result<Client, Violation> {
    let client = until("the cluster answers", async || {
        Client::connect(config.clone()).await.map_err(|error| error.to_string())
    })
    .await?;
    until_status(&client, "the cluster has started", |status| is_whole(status, disks)).await?;
    client
        .create_locker(LOCKER, LockerOptions::new().stripe_bytes(64 << 10))
        .await
        .map_err(|error| error.to_string())?;
    Ok(client)
}

async fn scrub(client: &Client) -> Result<ScrubReport, Violation> {
    until("a scrub starts", async || client.start_scrub().await.map_err(|error| error.to_string()))
        .await?;
    let ended = async || match client.scrub_report().await {
        Ok(report) if !report.running => Ok(report),
        other => Err(format!("{other:?}")),
    };
    until("a scrub ends", ended).await
}

/// The history holds, every piece has three good copies, and deleting all leaves no byte behind.
pub async fn check_healed(
    client: &Client,
    workload: &Workload,
    disks: usize,
) -> Result<(), Violation> {
    let locker: Locker = client.locker(LOCKER);
    workload.stop().await;
    until_status(client, "the servers are back", |status| is_whole(status, disks)).await?;
    workload.check(&locker).await?;
    let first = scrub(client).await?;
    if first.unreadable_objects > 0 {
        return Err(format!("data is lost: {first:?}"));
    }
    let strong = |status: &ClusterStatus| {
        status.repair.safety() == Safety::Safe
            && status.repair.remaining_pieces + status.damaged_copies == 0
    };
    until_status(client, "the data is safe", strong).await?;
    let last = scrub(client).await?;
    if last.damaged_copies + last.unchecked_copies + last.orphans > 0 || last.copies % 3 != 0 {
        return Err(format!("the cluster calls itself safe, and is not whole: {last:?}"));
    }
    workload.check(&locker).await?;
    client.force_delete_locker(LOCKER).await.map_err(|error| error.to_string())?;
    until_status(client, "all space is free", |status| {
        is_whole(status, disks) && copies(status) == 0
    })
    .await
}
