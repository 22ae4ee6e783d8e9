//! What must be true of a cluster whose nodes are in three zones.

use std::collections::BTreeMap;

use berth_client::{Client, ClusterStatus, Config};

use super::wait::{is_repaired, until_status};
use crate::history::{Answer, Call};
use crate::{LOCKER, Violation, Workload};

const OUTAGE_OBJECTS: u64 = 4;
/// No worker reaches the numbers from here on.
const FIRST_OUTAGE_OBJECT: u64 = u64::MAX / 2;

/// Repair comes to rest with a third of the copies in each zone. Two of the zones have one node,
/// and a node has at most one copy of a piece. So every piece is then in every zone. A piece
/// that is coded 4+2 counts as two shards in each.
pub async fn check_zones_share_copies(client: &Client) -> Result<(), Violation> {
    let is_spread = |status: &ClusterStatus| {
        let mut by_zone = BTreeMap::new();
        for disk in status.disks.iter().filter(|disk| disk.up) {
            *by_zone.entry(&disk.zone).or_insert(0) += disk.pieces;
        }
        let copies: Vec<u64> = by_zone.into_values().collect();
        is_repaired(status) && matches!(copies[..], [a, b, c] if a > 0 && a == b && b == c)
    };
    until_status(client, "each zone has a copy of each piece", is_spread).await
}

/// Writes objects once `zone` is known to be down, and gives how many pieces that made. The status
/// must count them and the `earlier_pieces` as poorly spread, or as short if too few nodes are left.
pub async fn write_without_zone(
    config: Config,
    workload: &Workload,
    zone: &str,
    earlier_pieces: u64,
) -> Result<u64, Violation> {
    let client = Client::connect(config).await.map_err(|error| error.to_string())?;
    let is_down = |status: &ClusterStatus| {
        status.disks.iter().all(|disk| disk.up != (disk.zone.as_deref() == Some(zone)))
    };
    until_status(&client, "the zone is down", is_down).await?;

    let locker = client.locker(LOCKER);
    for object in FIRST_OUTAGE_OBJECT..FIRST_OUTAGE_OBJECT + OUTAGE_OBJECTS {
        let answer = workload.call(&locker, object, Call::Put(workload.payload(100))).await;
        if !matches!(answer, Some(Answer::Written { .. })) {
            return Err(format!("a put got {answer:?} while only zone {zone} was down"));
        }
    }
    let are_counted = |ClusterStatus { repair, .. }: &ClusterStatus| {
        let counted = repair.poorly_spread_pieces + repair.short_pieces;
        repair.remaining_pieces == 0 && counted >= earlier_pieces + OUTAGE_OBJECTS
    };
    until_status(&client, "the status counts what the zone lacks", are_counted).await?;
    Ok(OUTAGE_OBJECTS)
}
