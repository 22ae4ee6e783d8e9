//! Changes that copy objects, or act on old versions, locks, snapshots and clones. All are of
//! format version 2.

use berth_types::history::VersionId;
use berth_types::lock::Retention;
use berth_types::locker::LockerOptions;
use berth_types::s3::Labels;
use minicbor::{Decode, Encode};

use crate::write::Subject;

/// Makes `target` a copy of `source`, and moves no bytes. The source may be in a snapshot, or an
/// old version. `labels` take the place of its S3 headers and tags.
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
}

/// Does what [`CopyObject`] does, and deletes the source at the same moment. Within one locker the
/// response is never empty.
#[derive(Clone, Debug, Encode, Decode)]
pub struct MoveObject {
    #[n(0)]
    pub source: Subject,
    #[n(1)]
    pub target: Subject,
}

/// Deletes one version or delete marker for good. If that was the newest, the one before it is the
/// newest again.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DeleteVersion {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub version: VersionId,
    #[n(3)]
    pub bypass_governance: bool,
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
