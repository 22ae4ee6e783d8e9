//! Reads of the metadata. Each sees every change that was answered before it was sent.

// A request's own sentence describes its fields.
#![allow(missing_docs)]

use std::ops::Range;

use berth_auth::secret::MaskedSecret;
use berth_types::access::AccessInfo;
use berth_types::attribute::{self, Target};
use berth_types::audit::AuditEvent;
use berth_types::collection::{CollectionInfo, CollectionName};
use berth_types::function::{Attachment, CodeHash, Signer};
use berth_types::health::ScrubReport;
use berth_types::history::VersionId;
use berth_types::id::{ChainId, LeaseId, SessionId};
use berth_types::key::KeyInfo;
use berth_types::lifecycle::LifecycleRule;
use berth_types::locker::LockerInfo;
use berth_types::object::{ObjectInfo, ReadPoint};
use berth_types::s3::{Browse, Browsed, BrowsedVersions, Described, UploadInfo};
use berth_types::status::ClusterStatus;
use berth_types::tenant::Payer;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::Message;
use super::listing::{Cursor, Listing};
use crate::read::{Located, LocatedRowGroups, Readable, Reading, Wanted};
use crate::write::LeaseTerms;

requests! {
    /// A read, as it crosses the wire.
    pub enum Query in Message::Query {
        0 => Ping -> (),
        1 => Status -> ClusterStatus,
        2 => Locker -> LockerInfo,
        3 => List,
        4 => Stat -> ObjectInfo,
        5 => Locate -> Located,
        6 => Lease -> LeaseTerms,
        7 => Attributes -> attribute::Attributes,
        8 => Collection -> CollectionInfo,
        9 => MapGet -> Option<String>,
        10 => WriteChain -> ChainId,
        11 => Attachments -> Vec<Attachment>,
        12 => Code -> Vec<Readable>,
        13 => Signers -> Vec<Signer>,
        14 => Key -> (KeyInfo, MaskedSecret),
        15 => Scrub -> ScrubReport,
        16 => Describe -> Described,
        17 => BrowseObjects -> Browsed<ObjectInfo>,
        18 => BrowseUploads -> Browsed<UploadInfo>,
        19 => Parts -> (UploadInfo, Vec<ObjectInfo>),
        20 => RowGroups -> LocatedRowGroups,
        21 => WhoPays -> Payer,
        22 => Lifecycle -> Vec<LifecycleRule>,
        23 => BrowseVersions -> BrowsedVersions,
        24 => ImportedKey -> (KeyInfo, ByteVec, String, MaskedSecret),
        25 => Access -> AccessInfo,
        26 => Assume -> Issued,
        27 => Redeem -> Issued,
        28 => Audit -> AuditPage,
    }
}

impl Query {
    /// Whether the response is a page of some listing, which may be a megabyte long.
    pub fn is_long(&self) -> bool {
        matches!(
            self,
            Self::List(_)
                | Self::Status(_)
                | Self::Scrub(_)
                | Self::BrowseObjects(_)
                | Self::BrowseUploads(_)
                | Self::BrowseVersions(_)
                | Self::RowGroups(_)
                | Self::Lifecycle(_)
                | Self::Audit(_)
                | Self::Parts(Parts { limit: 2.., .. })
                | Self::Describe(Describe { parts: (_, 2..), .. })
        )
    }
}

/// Asks whose share the caller's requests in a locker use. A locker in which it has no grant looks
/// like one that does not exist.
#[derive(Clone, Debug, Encode, Decode)]
pub struct WhoPays {
    #[n(0)]
    pub locker: String,
}

/// Proves the caller's key.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Ping;

/// Asks for the state of the cluster. Only the admin may.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Status;

/// Asks for a locker's settings and usage.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Locker {
    #[n(0)]
    pub name: String,
}

/// Asks for a page of a listing. Its response depends on the listing, so callers send it as a
/// [`ListOf`](super::listing::ListOf).
#[derive(Clone, Debug, Encode, Decode)]
pub struct List {
    #[n(0)]
    pub listing: Listing,
    #[n(1)]
    pub cursor: Cursor,
    #[n(2)]
    pub limit: u32,
}

/// Asks for an object's size and version.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Stat {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
}

/// Finds the extents in a range of an object, as it is or as it was at `resume`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Locate {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub range: Range<u64>,
    #[n(3)]
    pub resume: Option<ReadPoint>,
    #[n(4)]
    pub reading: Reading,
}

/// Asks for fresh capabilities to write a lease's pieces.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Lease {
    #[n(0)]
    pub session: SessionId,
    #[n(1)]
    pub lease: LeaseId,
}

/// Asks for all attributes of one thing.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Attributes {
    #[n(0)]
    pub target: Target,
}

/// Asks for the size of a list or a map.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Collection {
    #[n(0)]
    pub name: CollectionName,
}

/// Asks for the name of the list under `key`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct MapGet {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub map: String,
    #[n(2)]
    pub key: String,
}

/// Asks which chain of functions a write to this object must go through.
#[derive(Clone, Debug, Encode, Decode)]
pub struct WriteChain {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
}

/// Asks for the functions that are attached to one thing.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Attachments {
    #[n(0)]
    pub target: Target,
}

/// Finds the code of one version of a function, for a key that may run it in `locker`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Code {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub hash: CodeHash,
}

/// Asks for the keys whose signatures the cluster accepts on code.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Signers;

/// Asks for an access key and its secret.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Key {
    #[n(0)]
    pub name_or_id: String,
}

/// As [`Key`], for a key that was imported. The response has its secret, sealed under the admin's,
/// and then the id and the secret that the cluster generated for it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ImportedKey {
    #[n(0)]
    pub name_or_id: String,
}

/// Asks what the last scrub has found.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Scrub;

/// Asks for an object's S3 headers and tags. `parts` gives how many of its parts to skip, and then
/// how many to describe.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Describe {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub parts: (u32, u32),
}

/// Asks for a page of objects, with names rolled up at a delimiter.
#[derive(Clone, Debug, Encode, Decode)]
pub struct BrowseObjects {
    #[n(0)]
    pub browse: Browse,
}

/// Asks for a page of unfinished multipart uploads. `after_id` is that of the last upload seen.
#[derive(Clone, Debug, Encode, Decode)]
pub struct BrowseUploads {
    #[n(0)]
    pub browse: Browse,
    #[n(1)]
    pub after_id: Option<u64>,
}

/// Asks for a page of versions and delete markers, with names rolled up at a delimiter. With
/// `after_version`, it starts with the older versions of the name `browse.after`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct BrowseVersions {
    #[n(0)]
    pub browse: Browse,
    #[n(1)]
    pub after_version: Option<VersionId>,
}

/// Asks for a multipart upload, and its parts past the number `after`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Parts {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub upload: u64,
    #[n(3)]
    pub after: u32,
    #[n(4)]
    pub limit: u32,
}

/// Finds row groups of a table, as it is or as it was at `resume`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct RowGroups {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub wanted: Wanted,
    #[n(3)]
    pub resume: Option<ReadPoint>,
}

/// Asks for a locker's lifecycle rules.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Lifecycle {
    #[n(0)]
    pub locker: String,
}

/// Asks for the settings that open a locker to others.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Access {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub part: AccessPart,
}

/// Which of those the caller wants. A policy can allow each by itself.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[cbor(index_only)]
#[rustfmt::skip]
pub enum AccessPart {
    #[n(0)] Policy,
    #[n(1)] Status,
    #[n(2)] Block,
    #[n(3)] Acl,
}

/// Asks for a temporary key. It takes no record, so this is no change.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Assume {
    /// The name of the key to make it from. Only the admin may name another than its own.
    #[n(0)] pub parent: Option<String>,
    #[n(1)] pub session: String,
    #[n(2)] pub life_ms: u64,
    /// The document of a policy that narrows it.
    #[n(3)] pub policy: Option<String>,
    /// A web identity that a gateway has checked, as `ISSUER:SUBJECT`. The parent must trust it.
    #[n(4)] pub identity: Option<String>,
}

/// Asks for the temporary key that has this token. Only the admin may, for a gateway.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Redeem {
    #[n(0)]
    pub token: String,
}

/// A temporary key.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Issued {
    #[n(0)] pub id: String,
    #[n(1)] pub secret: MaskedSecret,
    #[n(2)] pub token: String,
    #[n(3)] pub expires_unix_ms: u64,
    /// The name of its parent.
    #[n(4)] pub parent: String,
    #[n(5)] pub session: String,
}

/// Asks for a page of the events in the audit log that the caller may see.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[rustfmt::skip]
pub struct Audit {
    #[n(0)] pub locker: Option<String>,
    /// The name of a key.
    #[n(1)] pub key: Option<String>,
    #[n(2)] pub since_unix_ms: u64,
    /// What the last page gave as `next`.
    #[n(3)] pub cursor: Option<u64>,
}

/// Some events, oldest first. It may be empty before the end, which is where `next` is `None`.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct AuditPage {
    #[n(0)]
    pub events: Vec<AuditEvent>,
    #[n(1)]
    pub next: Option<u64>,
}
