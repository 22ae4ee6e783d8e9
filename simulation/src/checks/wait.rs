//! Waits for the cluster to reach a state, and fails if it does not.

use std::fmt::Display;
use std::time::Duration;

use berth_client::{Client, ClusterStatus, Config, Safety, ScrubReport};
use tokio::time::{Instant, sleep};

use crate::Violation;

const PATIENCE: Duration = Duration::from_secs(120);
const MEMBERS: usize = 3;

/// Repeats `attempt` until it succeeds, or fails with its last error.
pub async fn until<T, E: Display>(
    what: &str,
    mut attempt: impl AsyncFnMut() -> Result<T, E>,
) -> Result<T, Violation> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(last) if began.elapsed() > PATIENCE => {
                return Err(format!("waited in vain until {what}: {last}"));
            }
            Err(_) => sleep(Duration::from_millis(250)).await,
        }
    }
}

pub async fn until_status(
    client: &Client,
    what: &str,
    holds: impl Fn(&ClusterStatus) -> bool,
) -> Result<(), Violation> {
    let attempt = async || match client.status().await {
        Ok(status) if holds(&status) => Ok(()),
        other => Err(format!("{other:?}")),
    };
    until(what, attempt).await
}

/// Connects, and waits for all the members and for `disks` disks.
pub async fn until_started(config: Config, disks: usize) -> Result<Client, Violation> {
    let client =
        until("the cluster answers", async || Client::connect(config.clone()).await).await?;
    until_status(&client, "the cluster has started", |status| is_whole(status, disks)).await?;
    Ok(client)
}

/// What a scrub does with the pieces that no record refers to.
#[derive(Clone, Copy)]
pub enum Orphans {
    Count,
    Free,
}

/// Starts a scrub, and waits for its report.
pub async fn scrub(client: &Client, orphans: Orphans) -> Result<ScrubReport, Violation> {
    let start = async || match orphans {
        Orphans::Count => client.start_scrub().await,
        Orphans::Free => client.start_scrub_freeing_orphans().await,
    };
    until("a scrub starts", start).await?;
    let attempt = async || match client.scrub_report().await {
        Ok(report) if !report.running => Ok(report),
        other => Err(format!("{other:?}")),
    };
    until("a scrub ends", attempt).await
}

/// Whether every member votes, and exactly `disks` disks work.
pub fn is_whole(status: &ClusterStatus, disks: usize) -> bool {
    let voters = status.members.iter().filter(|member| member.up && member.voter).count();
    let disks_up = status.disks.iter().filter(|disk| disk.up).count();
    status.members.len() == MEMBERS && voters == MEMBERS && disks_up == disks
}

/// Whether the cluster calls itself safe, and repair has nothing left to do. A move is blocked while
/// its target has yet to drop an old copy, and the piece may have a spare copy until then.
pub fn is_repaired(status: &ClusterStatus) -> bool {
    status.repair.safety() == Safety::Safe
        && status.repair.remaining_pieces == 0
        && status.repair.converting_bytes == 0
        && status.repair.blocked_pieces == 0
        && status.repair.poorly_spread_pieces == 0
        && status.damaged_copies == 0
}

/// The copies and shards that the working disks hold.
pub fn copies(status: &ClusterStatus) -> u64 {
    status.disks.iter().filter(|disk| disk.up).map(|disk| disk.pieces).sum()
}
