//! Every change that the lockers' half may make to the cluster's half.
//!
//! It is kept short on purpose. With lockers in Raft groups of their own, these are the things
//! that each group must own itself, or get from the cluster's group.

use berth_types::Result;
use berth_types::id::{ClusterTime, LockerId};

use super::{ClusterState, jobs, locker_access, lockers, repair_notes};
use crate::keyspace::CODEC_PINS;
use crate::record::{Job, JobId, LEASE_PIECES, Locker, RepairNote};

pub struct Seam<'s, 'a>(&'s mut ClusterState<'a>);

impl<'s, 'a> Seam<'s, 'a> {
    pub(crate) fn new(cluster: &'s mut ClusterState<'a>) -> Self {
        Self(cluster)
    }

    /// A number that has never been given out, for an id.
    pub(crate) fn next_serial(self) -> u64 {
        self.0.globals.next_serial()
    }

    /// The first of [`LEASE_PIECES`] piece ids that have never been given out.
    pub(crate) fn next_piece_block(self) -> u64 {
        self.0.globals.last_piece_block += LEASE_PIECES;
        self.0.globals.last_piece_block
    }

    pub(crate) fn schedule(self, due: ClusterTime, job: &Job) -> JobId {
        jobs::schedule(self.0, due, job)
    }

    pub(crate) fn schedule_now(self, job: &Job) {
        jobs::schedule_now(self.0, job);
    }

    pub(crate) fn cancel(self, job: JobId) {
        jobs::remove(self.0, job);
    }

    /// Saves a locker whose `usage` has changed. Usage shares a record with the settings, which
    /// the caller must leave as it read them.
    pub(crate) fn save_usage(self, locker: &Locker) {
        lockers::save(self.0, locker);
    }

    /// Lets an object of `locker` have an ACL, unless public access is blocked there.
    pub(crate) fn admit_object_acl(self, locker: &Locker) -> Result<()> {
        locker_access::admit_object_acl(self.0, locker)
    }

    /// Has the leader look for pieces that need repair.
    pub(crate) fn request_repair(self) {
        self.0.globals.repair_generation += 1;
    }

    /// Has the leader look at just these pieces. It needs `Globals::keeps_repair_notes`.
    pub(crate) fn note_for_repair(self, note: &RepairNote) {
        repair_notes::push(self.0, note);
    }

    /// Has the leader look once more, at pieces that were hidden in a draft when it was last asked.
    pub(crate) fn repeat_repair_request(self) {
        self.0.globals.repair_generation += 1;
        self.0.globals.repeated_generations += 1;
    }

    /// Keeps the code `NAME@HASH` for as long as `locker` may have pieces that need it.
    pub(crate) fn pin_codec(self, version: &str, locker: LockerId) {
        self.0.records.put(CODEC_PINS.key(version).number(locker.0), &());
    }

    pub(crate) fn unpin_codec(self, version: &str, locker: LockerId) {
        self.0.records.delete(CODEC_PINS.key(version).number(locker.0));
    }
}

/// Whether any locker has pinned the code `NAME@HASH`.
pub(crate) fn is_pinned(cluster: &ClusterState, version: &str) -> Result<bool> {
    Ok(!cluster.records.scan(&CODEC_PINS.key(version), &[], 1)?.is_empty())
}
