//! Requests to the metadata server. Each variant names the type of its answer.
//!
//! A [`Change`] is also stored, in the Raft log: a number given to a variant or field is kept.

// A variant's own line describes its fields.
#![allow(missing_docs)]

use std::ops::Range;

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use crate::attribute::{AttributeEdit, Attributes, Filter, Target};
use crate::capability::Capability;
use crate::collection::{CollectionKind, CollectionName, MemberAction};
use crate::function::{Call, CodeHash, PublicKey, Reading, Scope, Trigger};
use crate::heartbeat::Heartbeat;
use crate::id::{ChainId, LayoutId, LeaseId, LockerId, SessionId};
use crate::key::Grant;
use crate::locker::LockerOptions;
use crate::object::{Condition, ReadPoint, Written};
use crate::s3::{Algorithm, Browse, Digest, Labels, Pairs};
use crate::table::{RowSplice, Schema, Wanted};
use crate::version::{Software, Version};

/// A request to a metadata server.
#[derive(Clone, Debug, Encode, Decode)]
pub enum Request {
    /// A linearizable read.
    #[n(0)]
    Query(#[n(0)] Query),
    /// A change, made once however often it is sent with the same ticket.
    #[n(1)]
    Change(#[n(0)] Ticket, #[n(1)] Change),
    /// Answer: [`SessionTerms`]. A repeat opens another, and the unused one expires.
    #[n(2)]
    OpenSession,
    /// Keeps a session for another term. Answer: `()`.
    #[n(3)]
    RenewSession(#[n(0)] SessionId),
    /// Ends a session, and with it its leases and drafts. Answer: `()`.
    #[n(4)]
    CloseSession(#[n(0)] SessionId),
    /// From an osd-node. Answer: `Directions`.
    #[n(5)]
    Heartbeat(#[n(0)] Heartbeat),
    /// From another member. Answer: `ByteVec`.
    #[n(6)]
    Raft(#[n(0)] ByteVec),
    /// From an osd-node: takes this many bytes from a locker's limit. Answer: the `Duration` after
    /// which they may go.
    #[n(7)]
    Allowance(#[n(0)] LockerId, #[n(1)] u64),
    /// From an osd-node.
    #[n(8)]
    Node(#[n(0)] NodeQuery),
    /// From the admin.
    #[n(9)]
    Admin(#[n(0)] Admin),
    /// Any member answers, whether or not it leads. Answer: [`Introduction`]. Since version 2.
    #[n(10)]
    Introduce,
}

/// A member's account of itself and its cluster.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Introduction {
    #[n(0)]
    pub software: Software,
    /// The addresses of all members.
    #[n(1)]
    pub members: Vec<String>,
}

/// The admin's work on the metadata servers themselves. It needs no session, and can be repeated.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum Admin {
    /// By address. Answer: `()`.
    #[n(0)] AddMember(#[n(0)] String),
    /// By address or id. Answer: `()`.
    #[n(1)] RemoveMember(#[n(0)] String),
    /// One frame of the backup that the caller calls `id`. With `salvage` any member answers, from
    /// all that its own log holds. Answer: `Option<Frame>`, which is `None` until it is ready.
    #[n(2)] Backup { #[n(0)] id: u64, #[n(1)] frame: u64, #[n(2)] salvage: bool },
    /// Clears the way for the restore that the caller calls this. Answer: `bool`, true once done.
    #[n(3)] BeginRestore(#[n(0)] u64),
    /// Answer: `()`.
    #[n(4)] Restore(#[n(0)] u64, #[n(1)] crate::backup::Frame),
    /// Answer: `UpgradeStatus`. Since version 2.
    #[n(5)] UpgradeStatus,
    /// Activates the newest version, if every server supports it. Answer: `UpgradeStatus`. Since
    /// version 2.
    #[n(6)] FinishUpgrade,
    /// From a gateway, every few seconds. Answer: `()`. Since version 2.
    #[n(7)] AnnounceGateway { #[n(0)] name: String, #[n(1)] address: String, #[n(2)] software: Software },
}

/// What an osd-node needs to start, and to run functions.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum NodeQuery {
    /// Answer: `Vec<Step>`.
    #[n(0)] Chain(#[n(0)] LockerId, #[n(1)] ChainId),
    /// One version of a function. Answer: `Vec<Readable>`.
    #[n(1)] Code(#[n(0)] String, #[n(1)] CodeHash),
    /// Of a warrant's object, while its key may still read it. Answer: `Located`.
    #[n(2)] Extents(#[n(0)] Capability, #[n(1)] Range<u64>),
    /// Answer: `(ClusterId, Vec<DiskEntry>)`, the cluster and the disks that it knows on this node.
    #[n(3)] Disks(#[n(0)] String),
}

/// A session, and how long it lasts unless renewed.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct SessionTerms {
    #[n(0)]
    pub id: SessionId,
    #[n(1)]
    pub valid_ms: u64,
}

/// A change's request id. A client uses each slot for one change at a time, with a rising
/// sequence number, so the cluster need remember only each slot's last answer.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Ticket {
    #[n(0)]
    pub session: SessionId,
    #[n(1)]
    pub slot: u16,
    #[n(2)]
    pub sequence: u64,
}

/// Where a listing goes on. Its bytes mean nothing to a client.
pub type Cursor = Option<ByteVec>;

/// Part of a listing. It may be short or empty before the end, which is where `next` is `None`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Page<T> {
    #[n(0)]
    pub items: Vec<T>,
    #[n(1)]
    pub next: Cursor,
}

/// The right to write a lease's pieces: one capability for each placement.
#[derive(Clone, Debug, Encode, Decode)]
pub struct LeaseTerms {
    #[n(0)]
    pub capabilities: Vec<Capability>,
    #[n(1)]
    pub valid_ms: u64,
    /// Some placement has fewer disks than the locker has replicas.
    #[n(2)]
    pub short: bool,
    /// Where the filters of its chain allow a write to be cut into pieces.
    #[n(3)]
    pub cut: Scope,
    /// Some objects of the locker may have other chains than the rest.
    #[n(4)]
    pub chains_vary: bool,
}

/// Something to list.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum Listing {
    /// Of `LockerInfo`.
    #[n(0)] Lockers,
    /// Of `KeyInfo`.
    #[n(1)] Keys,
    /// Of `ObjectInfo`: names that start with `prefix` and come after `after`.
    #[n(2)] Objects { #[n(0)] locker: String, #[n(1)] prefix: String, #[n(2)] after: Option<String> },
    /// Of `CollectionInfo`.
    #[n(3)] Collections { #[n(0)] locker: String, #[n(1)] kind: CollectionKind },
    /// Of `ObjectInfo`: a list's members, or those that pass `filter`.
    #[n(4)] Members { #[n(0)] locker: String, #[n(1)] list: String, #[n(2)] filter: Option<Filter> },
    /// Of `MapEntry`.
    #[n(5)] Entries { #[n(0)] locker: String, #[n(1)] map: String },
    /// Of `FunctionInfo`.
    #[n(6)] Functions,
}

/// A read.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum Query {
    /// Proves the caller's key. Answer: `()`.
    #[n(0)] Ping,
    /// Answer: `ClusterStatus`.
    #[n(1)] Status,
    /// Answer: `LockerInfo`.
    #[n(2)] Locker(#[n(0)] String),
    /// Answer: [`Page`].
    #[n(3)] List { #[n(0)] listing: Listing, #[n(1)] cursor: Cursor, #[n(2)] limit: u32 },
    /// Answer: `ObjectInfo`.
    #[n(4)] Stat { #[n(0)] locker: String, #[n(1)] name: String },
    /// Answer: `Located`, for the object as it is, or as it was at `resume`.
    #[n(5)] Locate {
        #[n(0)] locker: String,
        #[n(1)] name: String,
        #[n(2)] range: Range<u64>,
        #[n(3)] resume: Option<ReadPoint>,
        #[n(4)] reading: Reading,
    },
    /// Answer: [`LeaseTerms`], with its capabilities.
    #[n(6)] Lease(#[n(0)] SessionId, #[n(1)] LeaseId),
    /// Answer: `Attributes`.
    #[n(7)] Attributes(#[n(0)] Target),
    /// Answer: `CollectionInfo`.
    #[n(8)] Collection(#[n(0)] CollectionName),
    /// Answer: `Option<String>`, the list under `key`.
    #[n(9)] MapGet { #[n(0)] locker: String, #[n(1)] map: String, #[n(2)] key: String },
    /// Answer: the `ChainId` that a write to this object needs.
    #[n(10)] WriteChain { #[n(0)] locker: String, #[n(1)] name: String },
    /// Answer: `Vec<Attachment>`.
    #[n(11)] Attachments(#[n(0)] Target),
    /// One version of a function, for a key that may run it in `locker`. Answer: `Vec<Readable>`.
    #[n(12)] Code { #[n(0)] locker: String, #[n(1)] name: String, #[n(2)] hash: CodeHash },
    /// Answer: `Vec<Signer>`.
    #[n(13)] Signers,
    /// By name or id. Answer: the key and its masked secret, `(KeyInfo, ByteArray<32>)`.
    #[n(14)] Key(#[n(0)] String),
    /// Answer: `ScrubReport`.
    #[n(15)] Scrub,
    /// Answer: `Described`, with as many parts as the second number says, after skipping the first.
    #[n(16)] Describe { #[n(0)] locker: String, #[n(1)] name: String, #[n(2)] parts: (u32, u32) },
    /// Answer: `Browsed<ObjectInfo>`.
    #[n(17)] BrowseObjects(#[n(0)] Browse),
    /// With the id of the last upload seen. Answer: `Browsed<UploadInfo>`.
    #[n(18)] BrowseUploads(#[n(0)] Browse, #[n(1)] Option<u64>),
    /// Answer: `(UploadInfo, Vec<ObjectInfo>)`, an upload and its parts past the number `after`.
    #[n(19)] Parts {
        #[n(0)] locker: String,
        #[n(1)] name: String,
        #[n(2)] upload: u64,
        #[n(3)] after: u32,
        #[n(4)] limit: u32,
    },
    /// Answer: `Groups`, of the table as it is, or as it was at `resume`.
    #[n(20)] Groups {
        #[n(0)] locker: String,
        #[n(1)] name: String,
        #[n(2)] wanted: Wanted,
        #[n(3)] resume: Option<ReadPoint>,
    },
}

/// The object that a change is to, and what must be true of it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Subject {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub condition: Condition,
}

/// A change.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum Change {
    /// Answer: `LockerInfo`.
    #[n(0)] CreateLocker { #[n(0)] name: String, #[n(1)] options: LockerOptions },
    /// Answer: `LockerInfo`.
    #[n(1)] UpdateLocker { #[n(0)] name: String, #[n(1)] options: LockerOptions },
    /// Answer: `()`.
    #[n(2)] DeleteLocker { #[n(0)] name: String, #[n(1)] force: bool },
    /// Answer: the key's id and its masked secret, `(String, ByteArray<32>)`.
    #[n(3)] CreateKey { #[n(0)] name: String, #[n(1)] grants: Vec<Grant> },
    /// By name or id. Answer: `()`.
    #[n(4)] RevokeKey(#[n(0)] String),
    /// Answer: the new epoch, a `u64`.
    #[n(5)] RotateCapabilityKey,
    /// For a locker, with its own chain or with that of one object in it. Answer: `LeaseId`.
    #[n(6)] OpenLease(#[n(0)] String, #[n(1)] Option<String>),
    /// Frees the lease's pieces that were not committed. Answer: `()`.
    #[n(7)] CloseLease(#[n(0)] LeaseId),
    /// Adds pieces to the end of a draft, which is new if `None`. Answer: `LayoutId`.
    #[n(8)] Stage { #[n(0)] subject: Subject, #[n(1)] draft: Option<LayoutId>, #[n(2)] pieces: Vec<Written> },
    /// Frees a draft. Answer: `()`.
    #[n(9)] Abandon(#[n(0)] LayoutId),
    /// Makes the object of the draft's pieces and then these. Answer: `ObjectInfo`.
    #[n(10)] Put {
        #[n(0)] subject: Subject,
        #[n(1)] draft: Option<LayoutId>,
        #[n(2)] pieces: Vec<Written>,
        #[n(3)] attributes: Attributes,
        #[n(4)] s3: Option<(Labels, Digest)>,
        #[n(5)] schema: Option<Box<Schema>>,
    },
    /// Writes at `offset`, or at the end if `None`. Answer: `(u64, ObjectInfo)`, the offset first.
    #[n(11)] Splice { #[n(0)] subject: Subject, #[n(1)] offset: Option<u64>, #[n(2)] pieces: Vec<Written> },
    /// Answer: `ObjectInfo`.
    #[n(12)] Truncate { #[n(0)] subject: Subject, #[n(1)] size: u64 },
    /// Answer: `()`.
    #[n(13)] Delete(#[n(0)] Subject),
    /// Answer: `(ObjectInfo, bool)`, true if this call created it.
    #[n(14)] GetOrCreate { #[n(0)] locker: String, #[n(1)] name: String },
    /// Answer: `()`.
    #[n(15)] EditAttributes(#[n(0)] Target, #[n(1)] AttributeEdit),
    /// Answer: `(CollectionInfo, bool)`, true if this call created it.
    #[n(16)] GetOrCreateCollection(#[n(0)] CollectionName),
    /// Answer: `()`.
    #[n(17)] DestroyCollection(#[n(0)] CollectionName),
    /// Answer: how many were not members before, a `u64`.
    #[n(18)] ListInsert { #[n(0)] locker: String, #[n(1)] list: String, #[n(2)] objects: Vec<String> },
    /// Answer: how many were members, a `u64`.
    #[n(19)] ListRemove { #[n(0)] locker: String, #[n(1)] list: String, #[n(2)] objects: Vec<String> },
    /// Acts on one page of members. Answer: `(u64, Cursor)`, how many and where to go on.
    #[n(20)] EachMember {
        #[n(0)] locker: String,
        #[n(1)] list: String,
        #[n(2)] action: MemberAction,
        #[n(3)] cursor: Cursor,
    },
    /// Puts `list` under `key`, or removes the key. Answer: `Option<String>`, the list before.
    #[n(21)] MapSet {
        #[n(0)] locker: String,
        #[n(1)] map: String,
        #[n(2)] key: String,
        #[n(3)] list: Option<String>,
    },
    /// Has the disk with this id measure itself again. Answer: `()`.
    #[n(22)] MeasureDisk(#[n(0)] String),
    /// With `alone`, in place of all others. The leader takes the calls out, and logs them with their
    /// secrets sealed. Answer: `()`.
    #[n(23)] Attach { #[n(0)] target: Target, #[n(1)] calls: Vec<(Call, Trigger)>, #[n(2)] alone: bool },
    /// By the function's name. Answer: `()`.
    #[n(24)] Detach(#[n(0)] Target, #[n(1)] String),
    /// Trusts a signer under a name, or with `None` no longer. Answer: `()`.
    #[n(25)] Trust(#[n(0)] String, #[n(1)] Option<PublicKey>),
    /// Starts to empty the disk with this id, or with `false` stops. Answer: `()`.
    #[n(26)] DrainDisk(#[n(0)] String, #[n(1)] bool),
    /// Answer: `()`.
    #[n(27)] ForgetDisk(#[n(0)] String),
    /// In place of any that is under way. Answer: its number, a `u64`.
    #[n(28)] StartScrub { #[n(0)] free_orphans: bool },
    /// Replaces an object's headers, its tags or both. Answer: `ObjectInfo`.
    #[n(29)] Relabel { #[n(0)] subject: Subject, #[n(1)] headers: Option<Pairs>, #[n(2)] tags: Option<Pairs> },
    /// Answer: its id, a `u64`.
    #[n(30)] BeginUpload {
        #[n(0)] subject: Subject,
        #[n(1)] labels: Labels,
        #[n(2)] checksum: Option<(Algorithm, bool)>,
    },
    /// As `Put`, for a part of an upload. Answer: `ObjectInfo`.
    #[n(31)] PutPart {
        #[n(0)] subject: Subject,
        #[n(1)] upload: u64,
        #[n(2)] number: u32,
        #[n(3)] draft: Option<LayoutId>,
        #[n(4)] pieces: Vec<Written>,
        #[n(5)] digest: Digest,
    },
    /// Takes a step towards an object of the parts with these numbers and versions. Answer:
    /// `Option<ObjectInfo>`, which is `None` if it must be sent again.
    #[n(32)] CompleteUpload {
        #[n(0)] subject: Subject,
        #[n(1)] upload: u64,
        #[n(2)] parts: Vec<(u32, u64)>,
        #[n(3)] digest: Digest,
    },
    /// Answer: `()`.
    #[n(33)] AbortUpload(#[n(0)] Subject, #[n(1)] u64),
    /// Appends or updates a table's records. Fails with `Busy` if the pieces to replace are no
    /// longer there. Answer: `ObjectInfo`.
    #[n(34)] SpliceRows { #[n(0)] subject: Subject, #[n(1)] splice: RowSplice, #[n(2)] pieces: Vec<Written> },
}

impl Change {
    /// The version that must be active before it may enter the log, and what in it needs that.
    pub fn needs(&self) -> Option<(Version, String)> {
        let of_digest =
            |digest: &Digest| digest.checksums.iter().map(|checksum| checksum.algorithm).max();
        let algorithm = match self {
            Self::Put { s3: Some((_, digest)), .. }
            | Self::PutPart { digest, .. }
            | Self::CompleteUpload { digest, .. } => of_digest(digest)?,
            Self::BeginUpload { checksum: Some((algorithm, _)), .. } => *algorithm,
            _ => return None,
        };
        let version = algorithm.since();
        (version > Version::FIRST).then(|| (version, format!("the checksum {algorithm}")))
    }
}
