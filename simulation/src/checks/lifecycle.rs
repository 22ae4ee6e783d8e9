//! What lifecycle rules must have done after the faults.

use berth_client::{Client, ClusterStatus, Tier};

use super::coding::until_kept_as;
use super::wait::{is_repaired, until, until_status};
use crate::workload::aging::{Aging, COLD, DOOMED, EXPIRING, cold_rules};
use crate::{Form, Inspector, Violation};

/// What was due from the start expires. The rules are then cleared, so that the later checks find
/// the cluster at rest.
pub async fn check_due_objects_expire(client: &Client) -> Result<(), Violation> {
    let attempt = async || match client.locker(EXPIRING).objects(DOOMED).collect().await {
        Ok(left) if left.is_empty() => Ok(()),
        other => Err(format!("{other:?}")),
    };
    until("what is due has expired", attempt).await?;
    for locker in [EXPIRING, COLD] {
        until("the rules are cleared", async || client.locker(locker).clear_lifecycle().await)
            .await?;
    }
    Ok(())
}

/// Once every other locker is deleted, the transition leaves no copy on an `ssd`.
pub async fn check_transitions_end_on_hdd(client: &Client, aging: Aging) -> Result<(), Violation> {
    let failed = |error| format!("cannot prepare the last transitions: {error}");
    client.locker(COLD).set_lifecycle(cold_rules()).await.map_err(failed)?;
    for locker in client.lockers().collect().await.map_err(failed)? {
        if locker.name != COLD {
            client.force_delete_locker(&locker.name).await.map_err(failed)?;
        }
    }
    let has_moved = |status: &ClusterStatus| {
        let mut ssds = status.disks.iter().filter(|disk| disk.up && disk.tier == Some(Tier::Ssd));
        is_repaired(status) && ssds.all(|disk| disk.pieces == 0)
    };
    until_status(client, "every piece is on hdd", has_moved).await?;
    aging.only_cold().check(client).await
}

/// What has had its transition is kept in the cold scheme, unless it is small.
pub async fn check_cold_pieces_are_coded(
    client: &Client,
    inspector: &Inspector,
) -> Result<(), Violation> {
    until_kept_as(client, inspector, COLD, Form::Shards(Aging::last_cold_scheme()), 3).await
}
