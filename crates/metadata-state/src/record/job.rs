//! Jobs: work that waits for a time, or is too large for one command.

use std::ops::Range;

use berth_types::collection::CollectionKind;
use berth_types::erasure::Role;
use berth_types::id::PieceId;
use berth_types::id::{ClusterTime, CollectionId, DiskId, ExtentMapId, LockerId, SessionId};
use minicbor::{Decode, Encode};

use super::Holding;
use super::{Charge, MapStorage, MapVersion};

/// The most records that one step of a job takes.
pub const STEP_RECORDS: usize = 256;

#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum Job {
    /// Orders the disks to free these pieces.
    #[n(0)] Free(#[n(0)] Vec<Garbage>),
    /// Removes the extent records of a map that nothing owns, and frees their pieces.
    #[n(1)] DropExtentMap(#[n(0)] ExtentMapId, #[n(1)] Option<Charge>),
    /// Removes the extents that a truncation left past the end of this object.
    #[n(2)] Trim(#[n(0)] LockerId, #[n(1)] String),
    /// Ends a session, unless it has been renewed.
    #[n(3)] ExpireSession(#[n(0)] SessionId),
    /// Frees the leases and drafts of a session that has ended.
    #[n(4)] DrainSession(#[n(0)] SessionId),
    /// Removes what a deleted locker held.
    #[n(5)] PurgeLocker(#[n(0)] LockerId),
    /// Removes the members or entries of a destroyed collection.
    #[n(6)] DropContents(#[n(0)] LockerId, #[n(1)] CollectionKind, #[n(2)] CollectionId),
    /// Stops telling the disks of a raised revocation tag.
    #[n(7)] ForgetTag(#[n(0)] LockerId),
    /// Voids the capability keys before this epoch.
    #[n(8)] RetireKeysBelow(#[n(0)] u64),
    /// Removes the orders of a forgotten disk.
    #[n(9)] DropOrders(#[n(0)] DiskId),
    /// Removes the extent records of a map from a backup. It frees no piece, because the map may
    /// have become an object's after the backup was made.
    #[n(10)] ForgetExtentMap(#[n(0)] ExtentMapId),
    /// Ends the upload with this name and id, unless a part has come since.
    #[n(11)] ExpireUpload(#[n(0)] LockerId, #[n(1)] String, #[n(2)] u64),
    /// Frees the parts of the ended upload with this id.
    #[n(12)] DropParts(#[n(0)] LockerId, #[n(1)] u64),
    /// Counts the lockers' overhead, from `Globals::uncounted_from` on.
    #[n(13)] CountOverhead,
    /// Removes the record of the overwrite that made this version, unless a read holds it.
    #[n(14)] ForgetOverwrite(#[n(0)] MapVersion),
    /// Ends a hold on overwritten bytes, unless it has been extended.
    #[n(15)] EndOverwriteHold(#[n(0)] MapVersion),
    /// Gives up one reference to each of these shared pieces.
    #[n(16)] Unreference(#[n(0)] Vec<Garbage>, #[n(1)] AfterLast),
    /// Gives up the extent records that this map used, which are not simply its own.
    #[n(17)] ReleaseMap {
        #[n(0)] map: ExtentMapId,
        #[n(1)] storage: MapStorage,
        #[n(2)] charge: Option<Charge>,
        #[n(3)] after_last: AfterLast,
    },
    /// Goes on with the duplicate of this map, or drops it.
    #[n(18)] Duplicate(#[n(0)] ExtentMapId),
    /// Removes what was kept for this locker's deleted snapshots.
    #[n(19)] Sweep(#[n(0)] LockerId),
    /// Fills this locker from a snapshot, for a clone or a restore.
    #[n(20)] Fill(#[n(0)] LockerId),
    /// Takes the next snapshot of this locker's schedule.
    #[n(21)] TakeSnapshot(#[n(0)] LockerId),
    /// Frees the leases and drafts that a live session has in deleted lockers.
    #[n(22)] FreeStranded(#[n(0)] SessionId, #[n(1)] StrandedFrom),
}

/// The first of a session's records that [`Job::FreeStranded`] has yet to look at. Leases come first.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum StrandedFrom {
    #[n(0)] Lease(#[n(0)] u64),
    #[n(1)] Draft(#[n(0)] u64),
}

/// What becomes of pieces whose last reference a job gives up.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[cbor(index_only)]
#[rustfmt::skip]
pub enum AfterLast {
    #[n(0)] Free,
    /// They are left as orphans, because the job came from a backup.
    #[n(1)] Forget,
}

/// Piece ids that these disks may hold, and that nothing refers to.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Garbage {
    #[n(0)] pub pieces: Range<u64>,
    #[n(1)] pub disks: Vec<DiskId>,
    /// From format version 2: what a locker pays for them until their job has run.
    #[n(2)] pub charge: Option<Charge>,
    /// From format version 2, for a piece that left a live map: the last version that had it. A
    /// read that holds that version or an earlier one keeps it.
    #[n(3)] pub last_used: Option<MapVersion>,
    /// From format version 2: the shards that disks may hold of each of them.
    #[n(4)] pub shards: Option<Vec<Holding>>,
}

impl Garbage {
    /// What one of these takes of its job's record.
    pub(crate) const RECORD_BYTES: u64 = 64;

    /// Pieces that no locker pays for.
    pub(crate) fn new(pieces: Range<u64>, disks: Vec<DiskId>) -> Self {
        Self { pieces, disks, charge: None, last_used: None, shards: None }
    }

    /// As [`new`](Self::new), of replicas and shards alike.
    pub(crate) fn of_holdings(pieces: Range<u64>, held: impl Iterator<Item = Holding>) -> Self {
        let (whole, shards): (Vec<_>, Vec<_>) = held.partition(|held| held.role == Role::WHOLE);
        let disks = whole.iter().map(|held| held.disk).collect();
        Self { shards: (!shards.is_empty()).then_some(shards), ..Self::new(pieces, disks) }
    }

    /// Each disk, with the ids that it is to free.
    pub(crate) fn by_disk(&self) -> impl Iterator<Item = (DiskId, Range<u64>)> {
        let whole = self.disks.iter().copied().map(Holding::whole);
        whole.chain(self.shards.iter().flatten().copied()).map(|Holding { disk, role }| {
            let first = role.id_of(PieceId(self.pieces.start)).0;
            (disk, first..first + (self.pieces.end - self.pieces.start))
        })
    }
}

/// A job's place in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct JobId {
    #[n(0)] pub due: ClusterTime,
    #[n(1)] pub serial: u64,
}
