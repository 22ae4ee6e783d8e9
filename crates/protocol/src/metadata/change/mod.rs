//! Changes to the metadata. Each is sent with a [`Ticket`](super::Ticket), and made once.
//!
//! The Raft log holds a change as it was sent, so the numbers of the changes and of their fields
//! are kept for good. A change whose meaning differs is a new one, never a new field.

// A request's own sentence describes its fields.
#![allow(missing_docs)]

mod access;
mod collection;
mod disk;
mod function;
mod growth;
mod history;
mod key;
mod lifecycle;
mod locker;
mod multipart;
mod object;
mod reach;

pub use access::{AccessEdit, ForbidPublicAccess, SetAccess, SetObjectAcl};
use berth_auth::secret::MaskedSecret;
use berth_types::collection::CollectionInfo;
use berth_types::id::{ExtentMapId, LeaseId};
use berth_types::locker::{LockerInfo, setting_of_version_2};
use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, Labels};
use berth_types::snapshot::SnapshotInfo;
use berth_types::version::FormatVersion;
pub use collection::{
    DestroyCollection, EachMember, GetOrCreateCollection, ListInsert, ListRemove, MapSet,
};
pub use disk::{DrainDisk, ForgetDisk, MeasureDisk, StartScrub};
pub use function::{Attach, Detach, Trust};
pub use growth::Growth;
pub use history::{
    BeginLockedUpload, CloneLocker, CopyObject, CreateSnapshot, DeleteSnapshot, DeleteV2,
    DeleteVersion, Deletion, LockEdit, MoveObject, PutLocked, RestoreSnapshot, SetLock, TagVersion,
};
pub use key::{
    CreateKey, CreateKeyV2, ImportedKey, KeyEdit, KeyExpiry, RevokeKey, RotateCapabilityKey,
    UpdateKey,
};
pub use lifecycle::SetLifecycle;
pub use locker::{
    CreateLocker, CreateLockerV2, DeleteLocker, PrepareEncryption, UpdateLocker, UpdateLockerV2,
};
pub use multipart::{
    AbortUpload, BeginUpload, CompleteUpload, CopyPart, PartCopy, PutPart, StagePart,
};
pub use object::{
    Abandon, CloseLease, Delete, EditAttributes, GetOrCreate, OpenLease, Put, Relabel, Splice,
    SpliceRows, Stage, Truncate,
};
pub use reach::Reach;

use super::listing::Cursor;

requests! {
    /// A change, as it crosses the wire and as the Raft log holds it.
    pub enum Change {
        0 => CreateLocker -> LockerInfo,
        1 => UpdateLocker -> LockerInfo,
        2 => DeleteLocker -> (),
        3 => CreateKey -> (String, MaskedSecret),
        4 => RevokeKey -> (),
        5 => RotateCapabilityKey -> u64,
        6 => OpenLease -> LeaseId,
        7 => CloseLease -> (),
        8 => Stage -> ExtentMapId,
        9 => Abandon -> (),
        10 => Put -> ObjectInfo,
        11 => Splice -> (u64, ObjectInfo),
        12 => Truncate -> ObjectInfo,
        13 => Delete -> (),
        14 => GetOrCreate -> (ObjectInfo, bool),
        15 => EditAttributes -> (),
        16 => GetOrCreateCollection -> (CollectionInfo, bool),
        17 => DestroyCollection -> (),
        18 => ListInsert -> u64,
        19 => ListRemove -> u64,
        20 => EachMember -> (u64, Cursor),
        21 => MapSet -> Option<String>,
        22 => MeasureDisk -> (),
        23 => Attach -> (),
        24 => Detach -> (),
        25 => Trust -> (),
        26 => DrainDisk -> (),
        27 => ForgetDisk -> (),
        28 => StartScrub -> u64,
        29 => Relabel -> ObjectInfo,
        30 => BeginUpload -> u64,
        31 => PutPart -> ObjectInfo,
        32 => CompleteUpload -> Option<ObjectInfo>,
        33 => AbortUpload -> (),
        34 => SpliceRows -> ObjectInfo,
        35 => StagePart -> ExtentMapId,
        36 => CreateLockerV2 -> LockerInfo,
        37 => UpdateLockerV2 -> LockerInfo,
        38 => CopyObject -> Option<ObjectInfo>,
        39 => MoveObject -> Option<ObjectInfo>,
        40 => DeleteVersion -> bool,
        41 => SetLock -> ObjectInfo,
        42 => CreateSnapshot -> SnapshotInfo,
        43 => DeleteSnapshot -> (),
        44 => RestoreSnapshot -> (),
        45 => CloneLocker -> LockerInfo,
        46 => CopyPart -> PartCopy,
        47 => SetLifecycle -> (),
        48 => DeleteV2 -> Deletion,
        49 => TagVersion -> ObjectInfo,
        50 => PutLocked -> ObjectInfo,
        51 => BeginLockedUpload -> u64,
        52 => CreateKeyV2 -> (String, MaskedSecret),
        53 => UpdateKey -> (),
        54 => SetAccess -> (),
        55 => SetObjectAcl -> ObjectInfo,
        56 => ForbidPublicAccess -> (),
        57 => PrepareEncryption -> (),
    }
}

impl Change {
    /// The labels that it gives a new object, if it names any.
    pub fn labels(&self) -> Option<&Labels> {
        match self {
            Self::Put(put) | Self::PutLocked(PutLocked { put, .. }) => Some(&put.s3.as_ref()?.0),
            Self::BeginUpload(begin) | Self::BeginLockedUpload(BeginLockedUpload { begin, .. }) => {
                Some(&begin.labels)
            }
            Self::CopyObject(copy) => copy.labels.as_ref(),
            _ => None,
        }
    }

    /// The version that must be active before it may enter the log, and what in it needs that.
    pub fn needs(&self) -> Option<(FormatVersion, String)> {
        let of_digest =
            |digest: &Digest| digest.checksums.iter().map(|checksum| checksum.algorithm).max();
        let second = |feature: &str| Some((FormatVersion(2), feature.into()));
        let algorithm = match self {
            _ if self.labels().is_some_and(Labels::has_acl_or_encryption) => {
                return second("an object that is public or encrypted");
            }
            Change::SetAccess(_) | Change::SetObjectAcl(_) | Change::ForbidPublicAccess(_) => {
                return second("a policy, an ACL or a block of public access");
            }
            Change::PrepareEncryption(_) => return second("encryption"),
            Change::StagePart(_) => return second("staging a part"),
            Change::CopyPart(_) => return second("sharing pieces with a part"),
            Change::CopyObject(_) | Change::MoveObject(_) => return second("sharing pieces"),
            Change::DeleteVersion(_) | Change::DeleteV2(_) | Change::TagVersion(_) => {
                return second("versioning");
            }
            Change::SetLock(_) | Change::PutLocked(_) | Change::BeginLockedUpload(_) => {
                return second("object lock");
            }
            Change::CreateSnapshot(_) | Change::DeleteSnapshot(_) | Change::RestoreSnapshot(_) => {
                return second("a snapshot");
            }
            Change::CloneLocker(_) => return second("a clone"),
            Change::CreateKeyV2(_) => {
                return second(
                    "a key that is imported, expires, has a prefix or an identity, or creates lockers",
                );
            }
            Change::UpdateKey(_) => return second("changing a key"),
            Change::SetLifecycle(_) => return second("a lifecycle rule"),
            Change::CreateLocker(CreateLocker { options, .. })
            | Change::UpdateLocker(UpdateLocker { options, .. }) => {
                return Some((FormatVersion(2), setting_of_version_2(options)?.into()));
            }
            Change::CreateLockerV2(CreateLockerV2(CreateLocker { options, .. }))
            | Change::UpdateLockerV2(UpdateLockerV2(UpdateLocker { options, .. })) => {
                let setting = setting_of_version_2(options).unwrap_or("this change to a locker");
                return Some((FormatVersion(2), setting.into()));
            }
            Change::Put(Put { s3: Some((_, digest)), .. })
            | Change::PutPart(PutPart { digest, .. })
            | Change::CompleteUpload(CompleteUpload { digest, .. }) => of_digest(digest)?,
            Change::BeginUpload(BeginUpload { checksum: Some((algorithm, _)), .. }) => *algorithm,
            _ => return None,
        };
        let version = algorithm.since();
        (version > FormatVersion::FIRST).then(|| (version, format!("the checksum {algorithm}")))
    }
}
