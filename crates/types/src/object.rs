//! Objects, and the conditions under which they are changed.

use minicbor::{Decode, Encode};

use crate::history::VersionId;
use crate::id::{ExtentMapId, LockerId};
use crate::lifecycle::Expiry;
use crate::lock::LockInfo;
use crate::locker::Tier;
use crate::s3::Digest;

/// An object as it was at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// Its name.
    #[n(0)]
    pub name: String,
    /// Its length in bytes, holes included.
    #[n(1)]
    pub size: u64,
    /// Its bytes that are not holes.
    #[n(2)]
    pub used_bytes: u64,
    /// Rises with each change to its bytes. A locker never uses one twice.
    #[n(3)]
    pub version: u64,
    /// When it was created, in milliseconds since 1970.
    #[n(4)]
    pub created_unix_ms: u64,
    /// When its bytes last changed, in milliseconds since 1970.
    #[n(5)]
    pub modified_unix_ms: u64,
    /// For the S3 gateway. It is no part of the API.
    #[doc(hidden)]
    #[cbor(n(6), with = "crate::s3::answered")]
    pub digest: Option<Digest>,
    /// How many records it has, if it is a table.
    #[n(7)]
    pub records: Option<u64>,
    /// For the S3 gateway's listings. It is no part of the API.
    #[doc(hidden)]
    #[n(8)]
    pub storage_class: Option<String>,
    /// Its id among the versions of its name, if it was written in a locker with versioning.
    #[n(9)]
    pub version_id: Option<VersionId>,
    /// Its retention and legal hold, if it has either. Listings of current objects leave it out.
    #[n(10)]
    pub lock: Option<LockInfo>,
    /// When a lifecycle rule will delete it. A stat, a read, a put, an append, a copy and a move
    /// give this. Listings leave it out, and so do reads of a version or of a snapshot.
    #[n(11)]
    pub expiry: Option<Expiry>,
    /// The tier that a lifecycle rule has moved it to. Listings of current objects leave it out.
    #[n(12)]
    pub tier: Option<Tier>,
    /// Tells the leader whose rules give the `expiry`. It is no part of the API.
    #[doc(hidden)]
    #[n(13)]
    pub under_rules_of: Option<LockerId>,
    /// True if all its bytes are encrypted on the disks. Listings of current objects leave it out.
    #[n(14)]
    pub encrypted: Option<bool>,
}

/// What must be true of an object, at the moment of a change, for the change to be made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Condition {
    /// Nothing.
    #[default]
    #[n(0)]
    Always,
    /// It does not exist.
    #[n(1)]
    Absent,
    /// It is at this [`ObjectInfo::version`].
    #[n(2)]
    Version(#[n(0)] u64),
}

/// The state of an object that a long read began on, and stays on.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct ReadPoint {
    /// The extent map.
    #[n(0)]
    pub extent_map: ExtentMapId,
    /// The version.
    #[n(1)]
    pub version: u64,
}
