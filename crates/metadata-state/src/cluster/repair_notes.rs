//! A queue of the writes that may have left pieces short of copies or on the wrong disks.
//!
//! It lets the leader mend those pieces without a look through all records. When the queue is full,
//! a write raises the repair generation instead, as every such write does under format version 1.

use berth_types::Result;

use super::ClusterState;
use crate::keyspace::REPAIR_NOTES;
use crate::record::RepairNote;

pub(crate) const NOTES_MAX: u64 = 16_384;
/// The most notes that the leader takes at once, and so the most that one command removes.
const PAGE_NOTES: usize = 256;

/// The oldest notes, each with its number.
pub fn oldest(cluster: &ClusterState) -> Result<Vec<(u64, RepairNote)>> {
    if !cluster.globals.has_repair_notes() {
        return Ok(Vec::new());
    }
    let notes = cluster.records.scan(&REPAIR_NOTES.all(), &[], PAGE_NOTES)?;
    Ok(notes.into_iter().map(|(key, note)| (key.number(), note)).collect())
}

pub(super) fn push(cluster: &mut ClusterState, note: &RepairNote) {
    let numbers = cluster.globals.repair_notes.get_or_insert(0..0);
    if numbers.end - numbers.start >= NOTES_MAX {
        cluster.globals.repair_generation += 1;
        return;
    }
    cluster.records.put(REPAIR_NOTES.key(numbers.end), note);
    numbers.end += 1;
}

/// Removes the notes up to the number `last`, or a page of them if there are more.
pub(crate) fn forget(cluster: &mut ClusterState, last: u64) {
    let Some(numbers) = &mut cluster.globals.repair_notes else { return };
    for number in numbers.clone().take(PAGE_NOTES).take_while(|number| *number <= last) {
        cluster.records.delete(REPAIR_NOTES.key(number));
        numbers.start = number + 1;
    }
}
