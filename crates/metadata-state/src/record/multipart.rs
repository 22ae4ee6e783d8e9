//! An unfinished multipart upload, and where the parts of a finished one lie.

use berth_types::id::ClusterTime;
use berth_types::s3::{Algorithm, Checksum, Labels, PartSpan, UploadInfo};
use minicbor::bytes::ByteArray;
use minicbor::{Decode, Encode};

use super::{JobId, Lock};

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Upload {
    #[n(0)] pub header: UploadHeader,
    /// The headers and tags that the object will have.
    #[n(1)] pub labels: Labels,
    /// It is given up when no part has come for this long.
    #[n(2)] pub life_ms: u64,
    #[n(3)] pub expires: ClusterTime,
    /// The job that checks `expires`.
    #[n(4)] pub expiry_job: JobId,
    /// Set once a completion has taken a step and not finished.
    #[n(5)] pub completion: Option<Completion>,
    /// The name of the key that began it, unless that is the admin's.
    #[n(6)] pub key_name: Option<String>,
    /// From format version 2: true if a part was noted for repair. Its pieces may have moved before
    /// repair takes that note, so the completion notes the object.
    #[n(7)] pub needs_repair: Option<bool>,
    /// From format version 2: when it began, in the cluster's time.
    #[n(8)] pub began_at: Option<ClusterTime>,
    /// From format version 2: the lock that the object will have.
    #[n(9)] pub lock: Option<Lock>,
}

/// What is fixed when an upload begins.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct UploadHeader {
    /// The name of the object that it will make.
    #[n(0)] pub name: String,
    #[n(1)] pub id: u64,
    #[n(2)] pub created_unix_ms: u64,
    /// The checksum that its writer asked for, and whether that is composite.
    #[n(3)] pub checksum: Option<(Algorithm, bool)>,
}

impl Upload {
    /// As the API shows it.
    pub fn into_info(self) -> UploadInfo {
        let UploadHeader { name, id, created_unix_ms, checksum } = self.header;
        let storage_class = self.labels.storage_class();
        UploadInfo {
            name,
            id,
            created_unix_ms,
            checksum,
            storage_class,
            expiry: None,
            encrypted: self.labels.encrypted,
        }
    }
}

/// How far the completion of an upload has come.
#[derive(Clone, Copy, Encode, Decode)]
#[rustfmt::skip]
pub struct Completion {
    /// The hash of the list of parts. Each step brings the list again, and it must be the same.
    #[n(0)] pub parts_hash: ByteArray<32>,
    #[n(1)] pub parts_done: u32,
}

/// Where one part of a finished upload lies in its object.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct StoredPartSpan {
    #[n(0)] pub offset: u64,
    #[n(1)] pub size: u64,
    #[n(2)] pub checksum: Option<Checksum>,
}

impl From<StoredPartSpan> for PartSpan {
    fn from(StoredPartSpan { offset, size, checksum }: StoredPartSpan) -> Self {
        Self { offset, size, checksum }
    }
}
