//! The orders that tell disks to free pieces. Nothing else makes a disk drop one.

use std::ops::Range;

use berth_protocol::heartbeat::FreeOrder;
use berth_types::Result;
use berth_types::id::{ClusterTime, DiskId};

use super::jobs::Progress;
use super::{ClusterState, damage, disks, jobs};
use crate::keyspace::FREE_ORDERS;
use crate::record::{DiskState, STEP_RECORDS, StoredFreeOrder};

const ORDERS_PER_ANSWER: usize = 64;
/// The answer to a heartbeat takes orders until it has this many ranges for a disk.
const RANGES_PER_ANSWER: usize = 8192;

/// The oldest orders that `disk` has not reported done.
pub fn pending(cluster: &ClusterState, disk: DiskId) -> Result<Vec<FreeOrder>> {
    let mut ranges = 0;
    let stored = cluster.records.scan(&FREE_ORDERS.key(disk), &[], ORDERS_PER_ANSWER)?;
    let orders = stored.into_iter().map_while(|(serial, order)| {
        let has_room = ranges < RANGES_PER_ANSWER;
        ranges += order.pieces.len();
        has_room.then(|| FreeOrder { disk, serial: serial.number(), pieces: order.pieces })
    });
    Ok(orders.collect())
}

/// Every order for `disk` that fell due before this time has been reported done.
pub fn settled(cluster: &ClusterState, disk: DiskId) -> Result<ClusterTime> {
    let oldest = cluster.records.scan(&FREE_ORDERS.key(disk), &[], 1)?;
    let oldest_due = oldest.first().map_or(cluster.globals.now, |(_, order)| order.due);
    Ok(oldest_due.min(jobs::first_due(cluster)?))
}

pub(crate) fn add(
    cluster: &mut ClusterState,
    disk: DiskId,
    mut order: StoredFreeOrder,
) -> Result<()> {
    if disks::get(cluster, disk)?.is_some_and(|disk| disk.state == DiskState::Forgotten) {
        return Ok(());
    }
    join_ranges(&mut order.pieces);
    let serial = cluster.globals.next_serial();
    cluster.records.put(FREE_ORDERS.key(disk).number(serial), &order);
    Ok(())
}

/// The disk has carried out this order, so any damaged copies in it are gone too.
pub(super) fn note_done(cluster: &mut ClusterState, disk: DiskId, serial: u64) -> Result<()> {
    let key = FREE_ORDERS.key(disk).number(serial);
    for pieces in cluster.records.get(&key)?.into_iter().flat_map(|order| order.pieces) {
        damage::unmark_range(cluster, disk, pieces)?;
    }
    cluster.records.delete(key);
    Ok(())
}

/// One step of removing a forgotten disk's orders.
pub(crate) fn drop_step(cluster: &mut ClusterState, disk: DiskId) -> Result<Progress> {
    Ok(Progress::after(cluster.records.take(&FREE_ORDERS.key(disk), STEP_RECORDS)?.len()))
}

/// Sorts ranges of piece ids, and joins those that touch.
pub(crate) fn join_ranges(pieces: &mut Vec<Range<u64>>) {
    pieces.sort_by_key(|range| range.start);
    pieces.dedup_by(|next, range| {
        let touches = next.start <= range.end;
        if touches {
            range.end = range.end.max(next.end);
        }
        touches
    });
}
