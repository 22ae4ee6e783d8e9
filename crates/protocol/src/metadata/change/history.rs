//! Changes that copy objects, or act on old versions, locks, snapshots and clones. All are of
//! format version 2.

use berth_types::history::VersionId;
use berth_types::lock::{LockInfo, Retention};
use berth_types::locker::LockerOptions;
use berth_types::s3::{Labels, Pairs};
use minicbor::{Decode, Encode};

use super::{BeginUpload, Put};
use crate::write::Subject;

/// Makes `target` a copy of `source`, and moves no bytes. The source may be in a snapshot, or an
/// old version. `labels` take the place of its S3 headers and tags. `lock` is as in [`PutLocked`].
///
/// If the two do not store alike, nothing is done and the response is empty. The caller may then
/// copy the bytes.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CopyObject {
    #[n(0)]
    pub source: Subject,
    #[n(1)]
    pub target: Subject,
    #[n(2)]
    pub labels: Option<Labels>,
    #[n(3)]
    pub lock: Option<LockInfo>,
}

/// Does what [`CopyObject`] does, and deletes the source at the same moment. Within one locker the
/// response is never empty. The object keeps `token` among its S3 headers, so that a gateway can
/// recognise a request that is sent again.
#[derive(Clone, Debug, Encode, Decode)]
pub struct MoveObject {
    #[n(0)]
    pub source: Subject,
    #[n(1)]
    pub target: Subject,
    #[n(2)]
    pub token: Option<String>,
}

/// Does what [`Delete`](super::Delete) does, and says what it left.
///
/// With `marks_absent`, a locker with versioning gets a delete marker even if it has no such object.
/// Unlike a delete, that can be repeated without end, so it is held to the overhead allowance.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DeleteV2 {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub marks_absent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub enum Deletion {
    /// The locker has no versioning, so the object is gone for good.
    #[n(0)] Final,
    #[n(1)] Marked(#[n(0)] VersionId),
    /// The locker has versioning and no such object, and nothing was done.
    #[n(2)] Unmarked,
}

/// Deletes one version or delete marker for good. If that was the newest, the one before it is the
/// newest again. The condition is on that version. The response says whether it was a marker.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DeleteVersion {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub version: VersionId,
    #[n(2)]
    pub bypass_governance: bool,
}

/// Replaces the S3 tags of one version.
#[derive(Clone, Debug, Encode, Decode)]
pub struct TagVersion {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub version: VersionId,
    #[n(3)]
    pub tags: Pairs,
}

/// Does what [`Put`] does, and the new version has `lock` from its first moment. A retention in that
/// takes the place of the locker's default.
#[derive(Clone, Debug, Encode, Decode)]
pub struct PutLocked {
    #[n(0)]
    pub put: Put,
    #[n(1)]
    pub lock: LockInfo,
}

/// Does what [`BeginUpload`] does, for a version that will have `lock`, as in [`PutLocked`].
#[derive(Clone, Debug, Encode, Decode)]
pub struct BeginLockedUpload {
    #[n(0)]
    pub begin: BeginUpload,
    #[n(1)]
    pub lock: LockInfo,
}

/// Changes the lock of one version, or else of the current one.
#[derive(Clone, Debug, Encode, Decode)]
pub struct SetLock {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub version: Option<VersionId>,
    #[n(3)]
    pub edit: LockEdit,
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum LockEdit {
    #[n(0)] Retention { #[n(0)] retention: Option<Retention>, #[n(1)] bypass_governance: bool },
    #[n(1)] LegalHold(#[n(0)] bool),
}

/// Takes a snapshot of a locker.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CreateSnapshot {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
}

/// Deletes a snapshot. A job frees what only that held.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DeleteSnapshot {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
}

/// Begins to put a locker back to one of its snapshots.
#[derive(Clone, Debug, Encode, Decode)]
pub struct RestoreSnapshot {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
}

/// Creates the locker `name`, and begins to fill it from `source`, which is `L` or `L@S`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CloneLocker {
    #[n(0)]
    pub source: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub options: LockerOptions,
}
