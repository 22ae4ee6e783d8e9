//! What the metadata keeps for S3 beside an object's bytes, and its multipart uploads.

// A type's own line describes its plain fields.
#![allow(missing_docs)]

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use crate::Result;
use crate::access::Acl;
use crate::history::{ObjectVersion, VersionId};
use crate::lifecycle::Expiry;
use crate::limits::check_count;
use crate::object::ObjectInfo;
use crate::version::FormatVersion;

/// The highest number of a part.
pub const PARTS_MAX: u32 = 10_000;
/// The most bytes in a part, or in an object that is put whole.
pub const PART_MAX_BYTES: u64 = 5 << 30;
/// The attribute of a locker that holds its bucket's tags, as XML.
pub const TAGS_ATTRIBUTE: &str = "s3.tags";
/// The attribute of a locker that holds its bucket's CORS rules, as XML.
pub const CORS_ATTRIBUTE: &str = "s3.cors";
/// From format version 2 on, each of those two attributes may be this large, apart from the cap on
/// the others. That is more than S3's limits need.
pub const SETTING_MAX_BYTES: usize = 128 << 10;
/// The header that holds an object's storage class. It is left out for `STANDARD`.
pub const STORAGE_CLASS: &str = "x-amz-storage-class";
/// The header under which an object keeps the token of the rename that gave it its name.
pub const RENAME_TOKEN: &str = "x-amz-client-token";
const LABELS_MAX_BYTES: usize = 32 << 10;
const FIRST_LABELS_MAX_BYTES: usize = 16 << 10;
const DIGEST_MAX_BYTES: usize = 128;

/// A way to compute a checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Algorithm {
    #[n(0)]
    Crc32 = 0,
    #[n(1)]
    Crc32c = 1,
    #[n(2)]
    Crc64Nvme = 2,
    #[n(3)]
    Sha1 = 3,
    #[n(4)]
    Sha256 = 4,
    #[n(5)]
    Md5 = 5,
    #[n(6)]
    Sha512 = 6,
    #[n(7)]
    XxHash64 = 7,
    #[n(8)]
    XxHash3 = 8,
    #[n(9)]
    XxHash128 = 9,
}

impl_words!(Algorithm, "a checksum algorithm");

impl Algorithm {
    /// The first version that knows it.
    pub fn since(self) -> FormatVersion {
        if self <= Self::Sha256 { FormatVersion::FIRST } else { FormatVersion(2) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct Checksum {
    #[n(0)] pub algorithm: Algorithm,
    #[n(1)] pub value: ByteVec,
    /// Whether it was computed over the parts' checksums, and not over the bytes.
    #[n(2)] pub composite: bool,
}

/// What the writer computed of an object's or a part's bytes. Any change to them removes it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct Digest {
    /// The MD5 of the bytes, or for a multipart upload that of the parts' MD5s. A part that shares
    /// another object's pieces may have a stand-in here, and no checksum.
    #[cbor(n(0), with = "minicbor::bytes")] pub md5: [u8; 16],
    /// An object has one checksum. A part has the one that its upload asked for, followed by any
    /// other that came with it.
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

/// How a [`Digest`] is encoded in an answer. A client of version 1 cannot decode a later algorithm,
/// so it finds only the checksums that it knows, and a field that it skips has them all.
pub(crate) mod answered {
    use minicbor::{Decode, Decoder, Encode, Encoder};

    use super::{Checksum, Digest, FormatVersion};

    #[derive(Encode, Decode)]
    #[rustfmt::skip]
    struct Answered {
        #[cbor(n(0), with = "minicbor::bytes")] md5: [u8; 16],
        #[n(1)] known_to_all: Vec<Checksum>,
        #[n(2)] upload: Option<(u64, u32)>,
        #[n(3)] all: Option<Vec<Checksum>>,
    }

    pub fn encode<C, W: minicbor::encode::Write>(
        digest: &Option<Digest>,
        encoder: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        let is_known = |checksum: &Checksum| checksum.algorithm.since() == FormatVersion::FIRST;
        let Some(digest) = digest.as_ref().filter(|digest| !digest.checksums.iter().all(is_known))
        else {
            return digest.encode(encoder, context);
        };
        let Digest { md5, checksums, upload } = digest.clone();
        let known_to_all =
            checksums.iter().filter(|checksum| is_known(checksum)).cloned().collect();
        Answered { md5, known_to_all, upload, all: Some(checksums) }.encode(encoder, context)
    }

    pub fn decode<C>(
        decoder: &mut Decoder<'_>,
        context: &mut C,
    ) -> Result<Option<Digest>, minicbor::decode::Error> {
        let answered = Option::<Answered>::decode(decoder, context)?;
        Ok(answered.map(|Answered { md5, known_to_all, upload, all }| Digest {
            md5,
            checksums: all.unwrap_or(known_to_all),
            upload,
        }))
    }
}

pub type Pairs = Vec<(String, String)>;

/// An object's S3 headers and tags. They last until the object is replaced.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct Labels {
    /// Content headers and user metadata, as they are sent.
    #[n(0)] pub headers: Pairs,
    #[n(1)] pub tags: Pairs,
    /// From format version 2: its ACL, unless that is private.
    #[n(2)] pub acl: Option<Acl>,
    /// From format version 2: true if all its bytes are encrypted on the disks, or are to be.
    #[n(3)] pub encrypted: Option<bool>,
}

impl Labels {
    pub fn check(&self, active: FormatVersion) -> Result<()> {
        let pairs = self.headers.iter().chain(&self.tags);
        let bytes = pairs.map(|(name, value)| 4 + name.len() + value.len()).sum();
        let most =
            if active > FormatVersion::FIRST { LABELS_MAX_BYTES } else { FIRST_LABELS_MAX_BYTES };
        check_count("bytes of headers and tags", bytes, most)
    }

    pub fn is_encrypted(&self) -> bool {
        self.encrypted == Some(true)
    }

    /// Whether it has what only format version 2 stores.
    pub fn has_acl_or_encryption(&self) -> bool {
        self.acl.is_some() || self.encrypted.is_some()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub fn storage_class(&self) -> Option<String> {
        self.header(STORAGE_CLASS).map(Into::into)
    }

    /// Gives `None` for empty labels. Most objects have none, and their records leave the field
    /// out.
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
    /// The storage class among the upload's labels. Only a response has it.
    #[n(4)] pub storage_class: Option<String>,
    /// When a lifecycle rule will abort it. Only the response that lists its parts has this.
    #[n(5)] pub expiry: Option<Expiry>,
    /// True if its parts are encrypted. Only a response has it.
    #[n(6)] pub encrypted: Option<bool>,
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

/// The items that a [`Browse`] found, and the prefixes that names were rolled up to.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Browsed<T> {
    #[n(0)] pub items: Vec<T>,
    #[n(1)] pub prefixes: Vec<String>,
    /// The last name or prefix, if more follow it.
    #[n(2)] pub next: Option<String>,
}

/// A page of versions and delete markers.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct BrowsedVersions {
    #[n(0)] pub page: Browsed<ObjectVersion>,
    /// Where the next page starts among the versions of `page.next`, unless that is a prefix.
    #[n(1)] pub next_version: Option<VersionId>,
}
