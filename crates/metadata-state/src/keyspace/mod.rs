//! Every keyspace of the state, declared once. `docs/formats.md` lists them too.
//!
//! A keyspace is the records whose keys start with one tag. Its type says which half of the state
//! owns it, what its keys go on with, and what its records are. Its declaration also says:
//!
//! - `pieces`: the [`Phase`]s of a piece's life in which these records account for the piece. The
//!   search for orphans reads exactly these keyspaces, and **frees any piece that it does not
//!   find**.
//! - `restore`: what becomes of these records when a backup is loaded ([`OnRestore`]).
//! - `purge`: what becomes of them when their locker is deleted ([`OnPurge`]).
//! - `charge`: what each adds to a locker's overhead, as a function in `charges`. Any keyspace that
//!   a client can make grow needs one, unless another record pays for its records.

mod budget;
mod charges;
mod declaration;
mod key;
mod records;
mod scan;

use berth_types::Result;
use berth_types::attribute::Attributes;
use berth_types::function::PublicKey;
use berth_types::id::{
    ClusterTime, CollectionId, DiskId, ExtentMapId, LockerId, PieceId, SessionId,
};
use berth_types::lifecycle::LifecycleRule;
use minicbor::bytes::ByteVec;

use crate::record::{
    Attached, AuditChunk, AuditTotals, Booking, Chain, Collection, Disk, Draft, Duplicate, Extent,
    Fill, Globals, Job, Kept, KeyRecord, Lease, LifecyclePass, Locker, LockerAccess, MergeNote,
    Object, OldVersion, Overwrite, OverwriteHold, RaisedTag, RememberedAnswer, RepairNote,
    RetiredMap, Scrub, Session, SharedMap, SharedPiece, Snapshot, StoredFreeOrder, StoredLimits,
    StoredPartSpan, Sweep, Upload, WrappedKey,
};

pub(crate) use budget::{Budget, PAGE_BYTES, STEP_BYTES};
pub(crate) use declaration::Pieces;
use declaration::keyspaces;
pub use declaration::{Declaration, OnPurge, OnRestore, Phase};
pub use key::{Key, KeyNumber, Keyspace, OfCluster, OfLockers, Suffix};
pub(crate) use records::{Records, Writes};
pub(crate) use scan::Scan;

/// The root keeps its attributes and attachments under this id, which no locker has.
pub const ROOT: LockerId = LockerId(0);

keyspaces! {
    // The cluster's half.

    GLOBALS: Keyspace<OfCluster, (), Globals> =
        { tag: b'G', pieces: [], restore: SetAside, purge: Unaffected }
    /// A backup's globals, until its restore ends.
    RESTORED_GLOBALS: Keyspace<OfCluster, (), ByteVec> =
        { tag: b'g', pieces: [], restore: Load, purge: Unaffected }
    /// By the time at which each is due, and then a serial number.
    JOBS: Keyspace<OfCluster, ClusterTime, Job> =
        { tag: b'J', pieces: [Reserved, Released], restore: LoadUnlessItFrees, purge: Unaffected,
          charge: of_job }

    /// By access key id.
    KEYS: Keyspace<OfCluster, str, KeyRecord> =
        { tag: b'K', pieces: [], restore: Load, purge: Unaffected }
    /// By a key's name: its id.
    KEY_IDS: Keyspace<OfCluster, str, String> =
        { tag: b'k', pieces: [], restore: Load, purge: Unaffected }
    /// By an imported key's id: the id that the cluster generated for it.
    IMPORTED_IDS: Keyspace<OfCluster, str, String> =
        { tag: b'3', pieces: [], restore: Load, purge: Unaffected }
    RAISED_TAGS: Keyspace<OfCluster, LockerId, RaisedTag> =
        { tag: b'T', pieces: [], restore: Load, purge: EndsByItself }

    /// By name.
    LOCKERS: Keyspace<OfCluster, str, Locker> =
        { tag: b'L', pieces: [], restore: Load, purge: Unregister }
    /// By the id of a locker, and by that of its parts namespace.
    LOCKER_NAMES: Keyspace<OfCluster, LockerId, String> =
        { tag: b'l', pieces: [], restore: Load, purge: Unregister }
    /// Only for lockers whose limits are not the default.
    LOCKER_LIMITS: Keyspace<OfCluster, LockerId, StoredLimits> =
        { tag: b'U', pieces: [], restore: Load, purge: DeleteAtOnce }
    /// By a locker's name, so that a decision needs no other record. Its size is capped, so no
    /// locker pays for it.
    LOCKER_ACCESS: Keyspace<OfCluster, str, LockerAccess> =
        { tag: b'4', pieces: [], restore: Load, purge: Unregister }
    /// The document of a locker's policy, as it was given.
    POLICY_DOCUMENTS: Keyspace<OfCluster, LockerId, String> =
        { tag: b'5', pieces: [], restore: Load, purge: DeleteAtOnce }
    DATA_KEYS: Keyspace<OfCluster, LockerId, WrappedKey> =
        { tag: b'6', pieces: [], restore: Load, purge: DeleteAtOnce }
    /// Only for lockers with a reservation.
    BOOKINGS: Keyspace<OfCluster, LockerId, Booking> =
        { tag: b'Q', pieces: [], restore: Load, purge: DeleteAtOnce }
    /// The owners of a disk's slots, with microseconds of each second.
    SHARES: Keyspace<OfCluster, DiskId, Vec<(LockerId, u32)>> =
        { tag: b'Z', pieces: [], restore: Load, purge: WithItsOwner }

    DISKS: Keyspace<OfCluster, DiskId, Disk> =
        { tag: b'd', pieces: [], restore: Load, purge: Unaffected }
    /// By disk, and then serial number.
    FREE_ORDERS: Keyspace<OfCluster, DiskId, StoredFreeOrder> =
        { tag: b'F', pieces: [Ordered], restore: Skip, purge: Unaffected }
    /// By disk, and then piece id.
    DAMAGED_COPIES: Keyspace<OfCluster, DiskId, ()> =
        { tag: b'B', pieces: [], restore: Load, purge: Unaffected }
    SCRUB: Keyspace<OfCluster, (), Scrub> =
        { tag: b'V', pieces: [], restore: Skip, purge: Unaffected }
    /// By number, in the order of their writes. Their count is capped, so no locker pays for them.
    REPAIR_NOTES: Keyspace<OfCluster, u64, RepairNote> =
        { tag: b'e', pieces: [], restore: Skip, purge: EndsByItself }

    /// By name: the keys that are trusted to sign functions.
    SIGNERS: Keyspace<OfCluster, str, PublicKey> =
        { tag: b't', pieces: [], restore: Load, purge: Unaffected }
    /// By a codec's `NAME@HASH`, and then the id of a locker with a chain that has it.
    CODEC_PINS: Keyspace<OfCluster, str, ()> =
        { tag: b'p', pieces: [], restore: Load, purge: WithItsOwner }
    /// By disk, and then the monitor function's name: its last output.
    MONITOR_OUTPUTS: Keyspace<OfCluster, DiskId, Result<ByteVec>> =
        { tag: b'o', pieces: [], restore: Load, purge: Unaffected }

    // The audit log's history. The leader keeps it within a size of its own.

    /// By batch, and then stream.
    AUDIT_CHUNKS: Keyspace<OfCluster, u64, AuditChunk> =
        { tag: b'7', pieces: [], restore: Load, purge: Unaffected }
    /// By stream, and then batch: what that chunk counts for.
    AUDIT_INDEX: Keyspace<OfCluster, u64, u64> =
        { tag: b'8', pieces: [], restore: Load, purge: Unaffected }
    /// By stream: the sum of those.
    AUDIT_STREAMS: Keyspace<OfCluster, u64, u64> =
        { tag: b'9', pieces: [], restore: Load, purge: Unaffected }
    AUDIT_TOTALS: Keyspace<OfCluster, (), AuditTotals> =
        { tag: b'0', pieces: [], restore: Load, purge: Unaffected }

    // The lockers' half.

    SESSIONS: Keyspace<OfLockers, SessionId, Session> =
        { tag: b'S', pieces: [], restore: Skip, purge: Unaffected }
    /// By access key id: how many sessions it has.
    SESSION_COUNTS: Keyspace<OfLockers, str, u64> =
        { tag: b'n', pieces: [], restore: Skip, purge: Unaffected }
    /// By access key id: the sum of its sessions' `counted_answers`.
    ANSWER_COUNTS: Keyspace<OfLockers, str, u64> =
        { tag: b'a', pieces: [], restore: Skip, purge: Unaffected }
    /// By session, and then reply slot.
    ANSWERS: Keyspace<OfLockers, SessionId, RememberedAnswer> =
        { tag: b's', pieces: [], restore: Skip, purge: Unaffected }
    /// By session, and then lease id.
    LEASES: Keyspace<OfLockers, SessionId, Lease> =
        { tag: b'W', pieces: [Leased], restore: Skip, purge: EndsByItself, charge: of_lease }
    /// By session, and then extent map id.
    DRAFTS: Keyspace<OfLockers, SessionId, Draft> =
        { tag: b'D', pieces: [Drafted], restore: ForgetExtentMap, purge: EndsByItself,
          charge: of_draft }

    LOCKER_ATTRIBUTES: Keyspace<OfLockers, LockerId, Attributes> =
        { tag: b'A', pieces: [], restore: Load, purge: DeleteAtOnce, charge: by_size }
    /// By the id of a locker or a list. The two take their ids from one series.
    ATTACHMENTS: Keyspace<OfLockers, u64, Vec<Attached>> =
        { tag: b'f', pieces: [], restore: Load, purge: DeleteAtOnce, charge: by_size }

    // A step of a purge takes the next four in this order. The jobs that it queues get their
    // serial numbers in that order too, so the order is part of the format.

    /// By locker, and then chain id.
    CHAINS: Keyspace<OfLockers, LockerId, Chain> =
        { tag: b'H', pieces: [], restore: Load, purge: UnpinCodecs, charge: by_size }
    /// By locker, and then the object's name, a zero byte and the upload's id.
    UPLOADS: Keyspace<OfLockers, LockerId, Upload> =
        { tag: b'u', pieces: [], restore: Load, purge: EndUploads, charge: of_upload }
    /// By locker or parts namespace, and then name.
    OBJECTS: Keyspace<OfLockers, LockerId, Object> =
        { tag: b'O', pieces: [InObject], restore: Load, purge: FreeObjects, charge: of_object }
    /// By locker, and then kind and name.
    COLLECTIONS: Keyspace<OfLockers, LockerId, Collection> =
        { tag: b'C', pieces: [], restore: Load, purge: ForgetCollections, charge: of_collection }

    /// By map, and then the offset at which each ends, so that a forward scan finds the extent
    /// that holds a byte.
    EXTENTS: Keyspace<OfLockers, ExtentMapId, Extent> =
        { tag: b'X', pieces: [InExtent], restore: Load, purge: WithItsOwner }
    /// By map, and then position from 1: the parts that a multipart upload made the map of.
    PART_SPANS: Keyspace<OfLockers, ExtentMapId, StoredPartSpan> =
        { tag: b'x', pieces: [], restore: Load, purge: WithItsOwner }
    /// How many extents beyond the first hold a piece. Only a piece that a write has cut has this
    /// record. For a shared piece, the number of any reference but the first follows in the key.
    EXTRA_REFERENCES: Keyspace<OfLockers, PieceId, u64> =
        { tag: b'P', pieces: [], restore: Load, purge: WithItsOwner }
    RETIRED_MAPS: Keyspace<OfLockers, ExtentMapId, RetiredMap> =
        { tag: b'R', pieces: [], restore: Skip, purge: EndsByItself, charge: of_retired_map }
    /// By map, and then the version that the change made.
    OVERWRITES: Keyspace<OfLockers, ExtentMapId, Overwrite> =
        { tag: b'w', pieces: [], restore: Skip, purge: EndsByItself, charge: of_overwrite }
    /// By map, and then the version that is held.
    OVERWRITE_HOLDS: Keyspace<OfLockers, ExtentMapId, OverwriteHold> =
        { tag: b'h', pieces: [], restore: Skip, purge: EndsByItself, charge: of_overwrite_hold }
    /// By locker, and then the object's name.
    MERGE_NOTES: Keyspace<OfLockers, LockerId, MergeNote> =
        { tag: b'm', pieces: [], restore: Skip, purge: EndsByItself, charge: by_size }

    // Sharing. Whatever holds a reference pays as if it had the piece or the map to itself.

    SHARED_PIECES: Keyspace<OfLockers, PieceId, SharedPiece> =
        { tag: b'Y', pieces: [Shared], restore: Load, purge: WithItsOwner }
    /// By the id in the keys of the extent records.
    SHARED_MAPS: Keyspace<OfLockers, ExtentMapId, SharedMap> =
        { tag: b'y', pieces: [], restore: Load, purge: WithItsOwner }
    /// By the id of the map that is being copied.
    DUPLICATES: Keyspace<OfLockers, ExtentMapId, Duplicate> =
        { tag: b'z', pieces: [], restore: Load, purge: EndsByItself }
    /// The other lockers that are the homes of pieces which a locker may hold, in order.
    LENDERS: Keyspace<OfLockers, LockerId, Vec<LockerId>> =
        { tag: b'I', pieces: [], restore: Load, purge: StopBorrowing }
    /// The same, by lender and then borrower.
    BORROWERS: Keyspace<OfLockers, LockerId, ()> =
        { tag: b'i', pieces: [], restore: Load, purge: WithItsOwner }

    // History. These records hold only shared pieces, so no walk has to read them.

    /// By locker, terminated name and inverted sequence number, so that the newest comes first.
    OLD_VERSIONS: Keyspace<OfLockers, LockerId, OldVersion> =
        { tag: b'N', pieces: [], restore: Load, purge: ReleaseVersions, charge: of_old_version }
    /// By locker and name: the sequence number of an old version whose id is null.
    NULL_VERSIONS: Keyspace<OfLockers, LockerId, u64> =
        { tag: b'v', pieces: [], restore: Load, purge: DeleteInSteps, charge: by_size }
    /// By locker and inverted sequence number.
    SNAPSHOTS: Keyspace<OfLockers, LockerId, Snapshot> =
        { tag: b'E', pieces: [], restore: Load, purge: DeleteInSteps, charge: by_size }
    /// By locker and name: a snapshot's sequence number.
    SNAPSHOT_NAMES: Keyspace<OfLockers, LockerId, u64> =
        { tag: b'b', pieces: [], restore: Load, purge: DeleteInSteps, charge: by_size }
    /// By locker, the terminated key of the record, and the snapshot that was then the newest.
    KEPT: Keyspace<OfLockers, LockerId, Kept> =
        { tag: b'j', pieces: [], restore: Load, purge: ReleaseKept, charge: of_kept }
    SWEEPS: Keyspace<OfLockers, LockerId, Sweep> =
        { tag: b'q', pieces: [], restore: Load, purge: EndsByItself }
    /// By the locker that is being filled.
    FILLS: Keyspace<OfLockers, LockerId, Fill> =
        { tag: b'r', pieces: [], restore: Load, purge: EndsByItself }

    /// Only for lockers with lifecycle rules, as is the next.
    LIFECYCLE_RULES: Keyspace<OfLockers, LockerId, Vec<LifecycleRule>> =
        { tag: b'1', pieces: [], restore: Load, purge: DeleteAtOnce, charge: by_size }
    LIFECYCLE_PASSES: Keyspace<OfLockers, LockerId, LifecyclePass> =
        { tag: b'2', pieces: [], restore: Load, purge: DeleteAtOnce }

    COLLECTION_NAMES: Keyspace<OfLockers, CollectionId, String> =
        { tag: b'c', pieces: [], restore: Load, purge: WithItsOwner }
    /// By collection, and then a list's object names by position, or a map's list names by key.
    CONTENTS: Keyspace<OfLockers, CollectionId, String> =
        { tag: b'M', pieces: [], restore: Load, purge: WithItsOwner }
}
