//! Marks on the copies that a read or a scrub found missing or corrupt.

use std::collections::BTreeSet;
use std::ops::Range;

use berth_types::Result;
use berth_types::id::{DiskId, PieceId};

use super::{ClusterState, scrubs};
use crate::keyspace::DAMAGED_COPIES;

pub(crate) const MARKS_MAX: u64 = 100_000;

pub fn is_marked(cluster: &ClusterState, disk: DiskId, piece: PieceId) -> Result<bool> {
    Ok(cluster.globals.damaged_copies > 0
        && cluster.records.get(&DAMAGED_COPIES.key(disk).number(piece.0))?.is_some())
}

pub fn all_marks(cluster: &ClusterState) -> Result<BTreeSet<(DiskId, PieceId)>> {
    let count = cluster.globals.damaged_copies as usize;
    let marks = cluster.records.scan(&DAMAGED_COPIES.all(), &[], count)?;
    Ok(marks.iter().map(|(key, ())| (DiskId(key.number()), PieceId(key.rest().number()))).collect())
}

pub fn has_room_for_marks(cluster: &ClusterState) -> bool {
    cluster.globals.damaged_copies <= MARKS_MAX / 2
}

/// Marks a copy, and says whether it is marked now. When there are too many marks, it asks for a
/// scrub instead, which will find the copy again.
pub(crate) fn mark(cluster: &mut ClusterState, disk: DiskId, piece: PieceId) -> Result<bool> {
    if is_marked(cluster, disk, piece)? {
        return Ok(true);
    }
    if cluster.globals.damaged_copies >= MARKS_MAX {
        cluster.globals.wanted_scrub = Some(scrubs::latest(cluster)?.report.number + 1);
        return Ok(false);
    }
    cluster.records.put(DAMAGED_COPIES.key(disk).number(piece.0), &());
    cluster.globals.damaged_copies += 1;
    cluster.globals.repair_generation += 1;
    Ok(true)
}

pub(crate) fn unmark(
    cluster: &mut ClusterState,
    copies: impl IntoIterator<Item = (DiskId, PieceId)>,
) -> Result<()> {
    copies
        .into_iter()
        .try_for_each(|(disk, piece)| unmark_range(cluster, disk, piece.0..piece.0 + 1))
}

pub(super) fn unmark_range(
    cluster: &mut ClusterState,
    disk: DiskId,
    pieces: Range<u64>,
) -> Result<()> {
    if cluster.globals.damaged_copies == 0 {
        return Ok(());
    }
    let from = pieces.start.to_be_bytes();
    let count = (pieces.end - pieces.start) as usize;
    for (piece, ()) in cluster.records.scan(&DAMAGED_COPIES.key(disk), &from, count)? {
        if pieces.contains(&piece.number()) {
            cluster.records.delete(DAMAGED_COPIES.key(disk).number(piece.number()));
            cluster.globals.damaged_copies -= 1;
        }
    }
    Ok(())
}
