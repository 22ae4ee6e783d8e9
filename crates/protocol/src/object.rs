//! Objects, and how a client finds and commits their bytes.

use minicbor::{Decode, Encode};

use crate::capability::{Capability, Fingerprint, Plain, Receipt};
use crate::id::LayoutId;
use crate::s3::{Digest, Labels};
use crate::table::Group;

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

/// A piece that disks hold, ready to be committed.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Written {
    /// The piece.
    #[n(0)]
    pub piece: Fingerprint,
    /// One from each disk that holds it.
    #[n(1)]
    pub receipts: Vec<Receipt>,
    /// What it decodes to, if it went through a codec.
    #[n(2)]
    pub plain: Option<Plain>,
    /// What it holds, if it is a table's.
    #[n(3)]
    pub group: Option<Box<Group>>,
}

impl Written {
    /// The bytes that it adds to an object. None are left if a filter dropped them all.
    pub fn object_bytes(&self) -> u32 {
        self.decoded().map_or(self.piece.len, |(len, _)| len)
    }

    /// The length and the CRC32C of what a read gives, unless that is what the disks hold.
    pub fn decoded(&self) -> Option<(u32, u32)> {
        let of_codec = self.plain.as_ref().map(|plain| (plain.len, plain.crc));
        of_codec.or_else(|| self.group.as_ref()?.plain)
    }
}

/// The state of an object that a long read began on, and stays on.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct ReadPoint {
    /// The extent map.
    #[n(0)]
    pub layout: LayoutId,
    /// The version.
    #[n(1)]
    pub version: u64,
}

/// A run of an object's bytes, and the right to read it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Readable {
    /// Where it starts in the object.
    #[n(0)]
    pub offset: u64,
    /// Its length.
    #[n(1)]
    pub len: u32,
    /// Where it starts in its piece.
    #[n(2)]
    pub piece_offset: u32,
    /// The CRC32C of the whole piece, as its writer computed it.
    #[n(3)]
    pub piece_crc: u32,
    /// Names the piece and its replicas.
    #[n(4)]
    pub capability: Capability,
    /// The read is of the whole piece as it is stored, in place of the run.
    #[n(5)]
    pub raw: bool,
}

impl Readable {
    /// Where it ends in the object.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }

    /// The part within `range`, if any.
    pub fn within(&self, range: &std::ops::Range<u64>) -> Option<Self> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        (offset < end).then(|| Self {
            offset,
            len: (end - offset) as u32,
            piece_offset: self.piece_offset.saturating_add((offset - self.offset) as u32),
            ..self.clone()
        })
    }
}

/// The extents of the first part of a range. The gaps between them are holes.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Located {
    /// The object. Left out when a read resumes, as the object may be gone by then.
    #[n(0)]
    pub info: Option<ObjectInfo>,
    /// Where to resume.
    #[n(1)]
    pub point: ReadPoint,
    /// In order, and cut to the range.
    #[n(2)]
    pub extents: Vec<Readable>,
    /// The offset up to which `extents` is complete.
    #[n(3)]
    pub end: u64,
    /// How long the capabilities last.
    #[n(4)]
    pub valid_ms: u64,
    /// Given if the read has filters.
    #[n(5)]
    pub warrant: Option<Capability>,
    /// The object's, if it has any. Left out when a read resumes.
    #[n(6)]
    pub labels: Option<Labels>,
}
