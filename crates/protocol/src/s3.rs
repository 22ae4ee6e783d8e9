//! What the metadata keeps for S3 beside an object's bytes, and its multipart uploads.

// A type's own line describes its plain fields.
#![allow(missing_docs)]

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use crate::Result;
use crate::limits::check_count;
use crate::object::ObjectInfo;

/// The highest number of a part.
pub const PARTS_MAX: u32 = 10_000;
const LABELS_MAX_BYTES: usize = 16 << 10;
const DIGEST_MAX_BYTES: usize = 128;

coded_enum! {
    /// A way to compute a checksum.
    Algorithm, "a checksum algorithm" {
        Crc32 = 0 "crc32",
        Crc32c = 1 "crc32c",
        Crc64Nvme = 2 "crc64nvme",
        Sha1 = 3 "sha1",
        Sha256 = 4 "sha256",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct Checksum {
    #[n(0)] pub algorithm: Algorithm,
    #[n(1)] pub value: ByteVec,
    /// It is of the parts' checksums, and not of the bytes.
    #[n(2)] pub composite: bool,
}

/// What the writer computed of an object's or a part's bytes. Any change to them removes it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct Digest {
    /// Of the bytes, or of the parts' MD5s.
    #[cbor(n(0), with = "minicbor::bytes")] pub md5: [u8; 16],
    /// An object has one. A part has its upload's first, and then any other that came with it.
    #[n(1)] pub checksums: Vec<Checksum>,
    /// The upload that made the object, and the count of its parts.
    #[n(2)] pub upload: Option<(u64, u32)>,
}

impl Digest {
    pub fn check(&self) -> Result<()> {
        let bytes = self.checksums.iter().map(|checksum| 4 + checksum.value.len()).sum();
        check_count("bytes of checksums", bytes, DIGEST_MAX_BYTES)
    }
}

pub type Pairs = Vec<(String, String)>;

/// These last until the object is replaced.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct Labels {
    /// Content headers and user metadata, as they are sent.
    #[n(0)] pub headers: Pairs,
    #[n(1)] pub tags: Pairs,
}

impl Labels {
    pub fn check(&self) -> Result<()> {
        let pairs = self.headers.iter().chain(&self.tags);
        let bytes = pairs.map(|(name, value)| 4 + name.len() + value.len()).sum();
        check_count("bytes of headers and tags", bytes, LABELS_MAX_BYTES)
    }

    /// Most objects have none, and their records leave the field out.
    pub fn if_any(self) -> Option<Self> {
        (self != Self::default()).then_some(self)
    }
}

/// An unfinished multipart upload.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct UploadInfo {
    #[n(0)] pub name: String,
    #[n(1)] pub id: u64,
    #[n(2)] pub created_unix_ms: u64,
    /// The checksum that its writer asked for, and whether that is composite.
    #[n(3)] pub checksum: Option<(Algorithm, bool)>,
}

/// Where one part of a finished upload lies in its object.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct PartSpan {
    #[n(0)] pub offset: u64,
    #[n(1)] pub size: u64,
    #[n(2)] pub checksum: Option<Checksum>,
}

/// An object without its bytes, and the parts that were asked for.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Described {
    #[n(0)] pub info: ObjectInfo,
    #[n(1)] pub labels: Labels,
    #[n(2)] pub parts: Vec<PartSpan>,
}

/// A page of names that start with `prefix` and come after `after`.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Browse {
    #[n(0)] pub locker: String,
    #[n(1)] pub prefix: String,
    /// Unless it is empty, names that have it after the prefix are rolled up to there.
    #[n(2)] pub delimiter: String,
    #[n(3)] pub after: String,
    #[n(4)] pub limit: u32,
}

/// The things of a [`Browse`], and the names that were rolled up.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Browsed<T> {
    #[n(0)] pub items: Vec<T>,
    #[n(1)] pub prefixes: Vec<String>,
    /// The last name or prefix, if more follow it.
    #[n(2)] pub next: Option<String>,
}
