//! The bytes that clients have written and not yet committed, which the state cannot see.
//!
//! Nodes report what has been written under each lease, and the lease's record says how much of
//! that has been committed. Nodes repeat their reports, so a new leader soon knows it all again.

use std::collections::{BTreeMap, BTreeSet};

use berth_metadata_state::State;
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::record::{Locker, Overhead};
use berth_metadata_state::session::leases;
use berth_protocol::overhead::{LeaseWrites, Room, WriteRoom};
use berth_types::Result;
use berth_types::id::{DiskId, LeaseId, LockerId};
use parking_lot::Mutex;

/// A node gets this part of a locker's room at a time, as other nodes get theirs meanwhile.
const SHARES: u64 = 4;
/// Room that is smaller than this is not worth dividing.
const SHARE_MIN_BYTES: u64 = 256 << 10;
/// A lease is forgotten when no node has reported it for this long.
const FORGET_SECONDS: f64 = 30.0;

#[derive(Default)]
pub struct Uncommitted(Mutex<Known>);

#[derive(Default)]
struct Known {
    /// The term in which this member, as leader, learned the rest.
    term: Option<u64>,
    lockers: BTreeMap<LockerId, BTreeMap<LeaseId, OpenLease>>,
    /// When silent leases were last forgotten, on the accounts' clock.
    swept: f64,
}

#[derive(Default)]
struct OpenLease {
    /// The bytes written through each node.
    written: BTreeMap<DiskId, u64>,
    committed_bytes: u64,
    heard: f64,
}

/// Who sent a report, and when.
pub struct Reporter {
    /// The node's first disk, which stands for the node.
    pub node: DiskId,
    pub term: Option<u64>,
    /// The accounts' clock.
    pub now: f64,
}

impl Uncommitted {
    /// Takes in one node's report, and says how much more that node may take.
    pub fn learn(
        &self,
        state: &State,
        from: Reporter,
        report: &[LeaseWrites],
    ) -> Result<WriteRoom> {
        self.0.lock().forget_stale(&from);
        let mut response = WriteRoom::default();
        for writes in report {
            let committed = leases::committed_bytes(state.lockers(), writes.session, writes.lease)?;
            let mut known = self.0.lock();
            let of_locker = known.lockers.entry(writes.locker).or_default();
            let Some(committed_bytes) = committed else {
                // Its uncommitted pieces are being freed.
                of_locker.remove(&writes.lease);
                response.closed.push(writes.lease);
                continue;
            };
            let lease = of_locker.entry(writes.lease).or_default();
            lease.written.insert(from.node, writes.bytes);
            lease.committed_bytes = committed_bytes;
            lease.heard = from.now;
        }
        for id in report.iter().map(|writes| writes.locker).collect::<BTreeSet<_>>() {
            // A locker that has lost its allowance is not held back.
            let room = lockers::by_id(state.cluster(), id)?.and_then(|locker| self.room(&locker));
            response.lockers.push((id, room.unwrap_or(Room::Bytes(u64::MAX))));
        }
        Ok(response)
    }

    pub fn bytes(&self, locker: LockerId) -> u64 {
        let known = self.0.lock();
        let leases = known.lockers.get(&locker).into_iter().flat_map(BTreeMap::values);
        let of_lease = |lease: &OpenLease| {
            lease.written.values().sum::<u64>().saturating_sub(lease.committed_bytes)
        };
        leases.map(of_lease).sum()
    }

    /// How much more one node may take for `locker`, if that has an allowance.
    pub fn room(&self, locker: &Locker) -> Option<Room> {
        let allowance = locker.overhead_allowance_bytes()?;
        Some(room(allowance, locker.usage.overhead?, self.bytes(locker.id)))
    }
}

impl Known {
    fn forget_stale(&mut self, from: &Reporter) {
        if self.term != from.term {
            *self = Self { term: from.term, ..Self::default() };
        }
        if from.now - self.swept >= 1.0 {
            self.swept = from.now;
            self.lockers.retain(|_, leases| {
                leases.retain(|_, lease| from.now - lease.heard < FORGET_SECONDS);
                !leases.is_empty()
            });
        }
    }
}

fn room(allowance: u64, overhead: Overhead, uncommitted_bytes: u64) -> Room {
    let once_freed = allowance.saturating_sub(overhead.lasting_bytes() + uncommitted_bytes);
    match once_freed.saturating_sub(overhead.freeing_bytes) {
        0 if once_freed == 0 => Room::Full,
        0 => Room::Freeing,
        left => Room::Bytes((left / SHARES).max(left.min(SHARE_MIN_BYTES))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_locker_is_full_only_if_waiting_would_not_help() {
        const MIB: u64 = 1 << 20;
        let overhead = Overhead { record_bytes: MIB, disk_bytes: MIB, freeing_bytes: 4 * MIB };
        assert_eq!(room(16 * MIB, overhead, 2 * MIB), Room::Bytes(2 * MIB));
        assert_eq!(room(16 * MIB, overhead, 10 * MIB - 1), Room::Bytes(1));
        assert_eq!(room(16 * MIB, overhead, 10 * MIB), Room::Freeing);
        assert_eq!(room(16 * MIB, overhead, 14 * MIB), Room::Full);
    }
}
