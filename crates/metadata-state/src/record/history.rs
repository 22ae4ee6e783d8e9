//! Old versions, their locks, and snapshots.

use berth_types::history::{HistoryUsage, VersionId, version_id};
use berth_types::id::{ClusterTime, CollectionId, LockerId};
use berth_types::lock::{LockInfo, Retention, RetentionMode};
use berth_types::snapshot::{LockerTask, SnapshotInfo};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::{JobId, Object};

/// A version's place among those of its name.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct VersionStamp {
    /// A later version has a higher one. It is the version's id too, unless that is null.
    #[n(0)] pub sequence: u64,
    #[n(1)] pub is_null: bool,
    #[n(2)] pub began_unix_ms: u64,
}

impl VersionStamp {
    pub fn id(self) -> VersionId {
        if self.is_null { VersionId::NULL } else { version_id(self.sequence) }
    }
}

/// A version that is not current, or a delete marker.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct OldVersion {
    #[n(0)] pub stamp: VersionStamp,
    /// A delete marker has none. All of an object's pieces are shared here.
    #[n(1)] pub object: Option<Object>,
    /// When it ceased to be the newest version. For a marker that never has, when it was made.
    #[n(2)] pub since: Deadline,
}

/// A moment that has come only when both clocks say so. The wall clock may jump ahead, and the
/// cluster's time goes back at a restore.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Deadline {
    #[n(0)] pub unix_ms: u64,
    #[n(1)] pub cluster_time: ClusterTime,
}

impl Deadline {
    /// For the end of a key, to which setting the wall clock back must give no more time.
    pub fn has_come_by_either_clock(self, now: Self) -> bool {
        now.unix_ms >= self.unix_ms || now.cluster_time >= self.cluster_time
    }

    /// Whether it is ahead of `other` by either clock.
    pub fn is_after(self, other: Self) -> bool {
        self.unix_ms > other.unix_ms || self.cluster_time > other.cluster_time
    }

    /// The later reading of each clock.
    pub fn max(self, other: Self) -> Self {
        Self {
            unix_ms: self.unix_ms.max(other.unix_ms),
            cluster_time: self.cluster_time.max(other.cluster_time),
        }
    }
}

/// What keeps one version from being deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Lock {
    #[n(0)] pub retention: Option<(RetentionMode, Deadline)>,
    #[n(1)] pub legal_hold: bool,
}

impl Lock {
    pub fn is_in_force(self, now: Deadline) -> bool {
        self.legal_hold || self.retention.is_some_and(|(_, until)| until.is_after(now))
    }

    /// As the API shows it.
    pub fn info(self) -> LockInfo {
        let mut info = LockInfo::default();
        info.retention = self.retention.map(|(mode, until)| Retention::new(mode, until.unix_ms));
        info.legal_hold = self.legal_hold;
        info
    }
}

/// The part of a locker's usage that is about its past.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct History {
    #[n(0)] pub old_versions: u64,
    #[n(1)] pub old_version_bytes: u64,
    /// How many snapshots have a name, and how many of those the schedule took.
    #[n(2)] pub snapshots: u64,
    #[n(3)] pub scheduled_snapshots: u64,
    /// The sum of `own_bytes` over its [`Kept`] records.
    #[n(4)] pub snapshot_bytes: u64,
    /// The sequence number of its newest snapshot.
    #[n(5)] pub last_snapshot: Option<u64>,
    /// The job that takes the next scheduled snapshot.
    #[n(6)] pub schedule_job: Option<JobId>,
    /// How many clones are being filled from it.
    #[n(7)] pub clones: u64,
    #[n(8)] pub task: Option<LockerTask>,
    /// How many versions have a legal hold, and how many a retention, even one that has ended.
    #[n(9)] pub legal_holds: u64,
    #[n(10)] pub retentions: u64,
    /// No retention lasts longer than this.
    #[n(11)] pub retained_until: Deadline,
}

impl History {
    /// The bytes that it adds to its locker's used bytes.
    pub fn bytes(&self) -> u64 {
        self.old_version_bytes + self.snapshot_bytes
    }

    /// As the API shows it, unless it holds nothing.
    pub fn info(&self) -> Option<HistoryUsage> {
        let mut info = HistoryUsage::default();
        info.old_versions = self.old_versions;
        info.old_version_bytes = self.old_version_bytes;
        info.snapshots = self.snapshots;
        info.snapshot_bytes = self.snapshot_bytes;
        (info != HistoryUsage::default()).then_some(info)
    }
}

/// A snapshot. Its sequence number, which is in its key, is a serial number of the cluster.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Snapshot {
    /// One that was taken only to fill a clone has none.
    #[n(0)] pub name: Option<String>,
    #[n(1)] pub created_unix_ms: u64,
    #[n(2)] pub objects: u64,
    #[n(3)] pub bytes: u64,
    #[n(4)] pub is_scheduled: bool,
    /// How many clones and restores are reading it.
    #[n(5)] pub readers: u64,
}

impl Snapshot {
    /// As the API shows it.
    pub fn into_info(self) -> SnapshotInfo {
        let mut info = SnapshotInfo::default();
        info.name = self.name.unwrap_or_default();
        info.created_unix_ms = self.created_unix_ms;
        info.objects = self.objects;
        info.bytes = self.bytes;
        info.is_scheduled = self.is_scheduled;
        info
    }
}

/// What one key held before its first change after a snapshot.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Kept {
    /// The record, unless there was none. All of an object's pieces are shared here.
    #[n(0)] pub record: Option<ByteVec>,
    /// The bytes of an object that count against the quota for this record.
    #[n(1)] pub own_bytes: u64,
    /// The rest of its bytes. The key's next state has those too, and they count there.
    #[n(2)] pub common_bytes: u64,
}

/// How far the search for [`Kept`] records that no snapshot needs has come.
#[derive(Default, Encode, Decode)]
#[rustfmt::skip]
pub struct Sweep {
    #[n(0)] pub from: Option<ByteVec>,
    /// The key of the last record that stayed.
    #[n(1)] pub last_needed: Option<ByteVec>,
    /// Another snapshot was deleted meanwhile, so the search starts again when it ends.
    #[n(2)] pub repeats: bool,
}

/// How far a clone or a restore has come in making its locker equal to a snapshot.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Fill {
    /// For a restore, this is the locker itself.
    #[n(0)] pub source: LockerId,
    #[n(1)] pub snapshot: u64,
    #[n(2)] pub stage: FillStage,
    /// Where the stage goes on, among the keys that it reads.
    #[n(3)] pub from: ByteVec,
    /// The list or map whose contents are being copied.
    #[n(4)] pub contents: Option<ContentsCopy>,
}

#[derive(Clone, Copy, Encode, Decode)]
#[cbor(index_only)]
#[rustfmt::skip]
pub enum FillStage {
    #[n(0)] Chains,
    #[n(1)] Objects,
    #[n(2)] Collections,
}

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct ContentsCopy {
    /// The collection's kind and name, as its key has them.
    #[n(0)] pub collection: ByteVec,
    /// Its id in the snapshot.
    #[n(1)] pub source: CollectionId,
    #[n(2)] pub from: ByteVec,
}
