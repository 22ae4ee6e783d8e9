//! What the Raft log holds.

use berth_policy::Policy;
use berth_protocol::backup::Frame;
use berth_protocol::heartbeat::Monitored;
use berth_protocol::metadata::{Change, Origin, Ticket};
use berth_types::codec::encode;
use berth_types::erasure::Erasure;
use berth_types::id::{DiskId, ExtentMapId, LockerId, MasterKeyId, PieceId, SessionId};
use berth_types::version::FormatVersion;
use minicbor::{Decode, Encode};

use super::{
    Attached, AuditBatch, Code, MapVersion, MergeResult, MergeTarget, Narrowing, OwnedPiece, Plan,
    Principal, RepairOutcome, Scrub, StoredDiskEntry, StoredMeasure, WrappedKey,
};
use super::{Holding, RecodeOutcome};

/// An action, with what only the leader knows. Applying it reads nothing else but the state.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Command {
    /// The leader's wall clock, for the times that people see. No rule depends on it alone.
    #[n(0)] pub unix_ms: u64,
    /// How long the leader's read capabilities last.
    #[n(1)] pub read_ms: u64,
    #[n(2)] pub action: Action,
}

impl Command {
    /// As the log holds it. Only a member that supports `stamp` will apply it.
    pub fn to_bytes(&self, stamp: FormatVersion) -> Vec<u8> {
        encode(&(stamp, self))
    }
}

#[derive(Debug, Encode, Decode)]
#[allow(clippy::large_enum_variant, reason = "nearly every action is the large one")]
#[rustfmt::skip]
pub enum Action {
    /// A client's change, whose receipts the leader has checked.
    #[n(0)] Change {
        #[n(0)] principal: Principal,
        #[n(1)] ticket: Ticket,
        #[n(2)] change: Change,
        #[n(3)] input: Option<LeaderInput>,
        /// These two are from version 2.
        #[n(4)] origin: Option<Origin>,
        #[n(5)] narrowing: Option<Box<Narrowing>>,
    },
    #[n(1)] OpenSession(#[n(0)] Principal),
    #[n(2)] RenewSession(#[n(0)] Principal, #[n(1)] SessionId),
    #[n(3)] CloseSession(#[n(0)] Principal, #[n(1)] SessionId),
    /// Advances the cluster's time by this many milliseconds.
    #[n(4)] Tick(#[n(0)] u64),
    /// Does a bounded amount of the jobs that are due.
    #[n(5)] Collect,
    /// Records what heartbeats have said of these disks.
    #[n(6)] Disks(#[n(0)] Vec<DiskUpdate>),
    /// Keeps a replaced object's pieces a little longer, for a read that is under way.
    #[n(7)] Hold(#[n(0)] ExtentMapId),
    #[n(8)] BeginMerging(#[n(0)] MergeTarget),
    /// Gives out the id of a merged piece that is about to be written to these disks.
    #[n(9)] ReservePiece(#[n(0)] Vec<DiskId>),
    #[n(10)] Merged(#[n(0)] MergeTarget, #[n(1)] MergeResult),
    #[n(11)] EndMerging(#[n(0)] MergeTarget),
    #[n(12)] OutOfService(#[n(0)] Vec<DiskId>),
    /// Records what monitor functions have made of these disks' statistics.
    #[n(13)] Monitored(#[n(0)] Vec<(DiskId, Monitored)>),
    /// Each piece, and the disks that it is about to be copied to.
    #[n(14)] BeginRepair(#[n(0)] Vec<(OwnedPiece, Vec<DiskId>)>),
    #[n(15)] EndRepair(#[n(0)] Vec<RepairOutcome>),
    /// Marks these copies as damaged.
    #[n(16)] Damaged(#[n(0)] Vec<(OwnedPiece, DiskId)>),
    /// Removes the marks on copies that no record refers to.
    #[n(17)] ForgetDamage(#[n(0)] Vec<(DiskId, PieceId)>),
    /// These new disks have their share of the pieces.
    #[n(18)] Filled(#[n(0)] Vec<DiskId>),
    #[n(19)] StartPeriodicScrub,
    /// Saves how far the scrub has come.
    #[n(20)] Scrubbed(#[n(0)] Box<Scrub>),
    #[n(21)] FreeOrphans { #[n(0)] scrub: u64, #[n(1)] disk: DiskId, #[n(2)] pieces: Vec<PieceId> },
    #[n(22)] BeginRestore(#[n(0)] u64),
    /// `leap` is random, so that two restores of one backup give out distinct piece ids.
    #[n(23)] Restore { #[n(0)] id: u64, #[n(1)] frame: Frame, #[n(2)] leap: u16 },
    /// Makes this format version the active one. It is the first command that is stamped with it,
    /// so no older release can read the log from here on, and it is never refused.
    #[n(24)] Activate(#[n(0)] FormatVersion),
    /// From version 2: keeps what has been overwritten since this version, for a read of it.
    #[n(25)] HoldOverwritten(#[n(0)] LockerId, #[n(1)] MapVersion),
    /// From version 2: repair has taken the notes up to this number.
    #[n(26)] ForgetRepairNotes(#[n(0)] u64),
    /// From version 2: acts on what a locker's lifecycle rules have made due.
    #[n(27)] Lifecycle(#[n(0)] Box<super::LifecycleStep>),
    /// From version 2: the keys with these generated ids are in use.
    #[n(28)] KeysUsed(#[n(0)] Vec<String>),
    /// From version 2: adds to the history of the audit log.
    #[n(29)] Audit(#[n(0)] AuditBatch),
    /// From version 2: makes this master key the active one, and takes these lockers' data keys in
    /// their new wrapping.
    #[n(30)] Rewrap(#[n(0)] MasterKeyId, #[n(1)] Vec<(LockerId, WrappedKey)>),
    /// From version 2, as are the next two: each piece, and the replicas or shards of it that are
    /// about to be written.
    #[n(31)] BeginRecode(#[n(0)] Vec<(OwnedPiece, Vec<Holding>)>),
    #[n(32)] EndRecode(#[n(0)] Vec<RecodeOutcome>),
    /// Marks these shards as damaged.
    #[n(33)] DamagedShards(#[n(0)] Vec<(OwnedPiece, Holding)>),
}

/// What the leader chose for a change, where the members could not each choose the same.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum LeaderInput {
    /// For a new locker, before version 2.
    #[n(0)] DefaultReplicas(#[n(0)] u8),
    /// For a new access key.
    #[n(1)] KeyId(#[n(0)] String),
    /// For a new lease: the locker that the leader planned for, and its disks.
    #[n(2)] Placement(#[n(0)] LockerId, #[n(1)] Plan),
    /// For a put into the functions' locker.
    #[n(3)] Code(#[n(0)] Code),
    /// For an attachment: the calls, with their secrets sealed.
    #[n(4)] Attached(#[n(0)] Vec<Attached>),
    /// For a new multipart upload: how many milliseconds it may go without a part.
    #[n(5)] UploadLife(#[n(0)] u64),
    /// For a new or changed locker, from version 2. `reservable_iops` is how many requests a second
    /// all reservations together may ask of the leader.
    #[n(6)] Locker {
        #[n(0)] default_replicas: u8,
        #[n(1)] reservable_iops: u64,
        /// A new one, if the locker is to encrypt and seemed to have none.
        #[n(2)] data_key: Option<WrappedKey>,
        #[n(3)] default_erasure: Option<Erasure>,
    },
    /// For a locker's new policy: what its document says.
    #[n(7)] Policy(#[n(0)] Policy),
}

/// The part of a disk's report that changes the state.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct DiskUpdate {
    #[n(0)] pub entry: StoredDiskEntry,
    /// The serial numbers of the free orders that it has carried out.
    #[n(1)] pub freed: Vec<u64>,
    #[n(2)] pub damaged: Vec<PieceId>,
    #[n(3)] pub measure: Option<StoredMeasure>,
    #[n(4)] pub in_service: bool,
    #[n(5)] pub speed_percent: u8,
    /// A new rate for its device, from version 2.
    #[n(6)] pub sustained: Option<super::Sustained>,
}
