//! Changes to multipart uploads.

use std::ops::Range;

use berth_types::id::ExtentMapId;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Algorithm, Digest, Labels};
use minicbor::{Decode, Encode};

use crate::write::{Subject, Written};

/// Begins a multipart upload. The response is its id.
#[derive(Clone, Debug, Encode, Decode)]
pub struct BeginUpload {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub labels: Labels,
    #[n(2)]
    pub checksum: Option<(Algorithm, bool)>,
}

/// Does what [`Stage`](super::Stage) does, for one part of a multipart upload. It names the part,
/// so one that is sent again needs no room in the quota beside the one that it replaces. Since
/// format version 2.
#[derive(Clone, Debug, Encode, Decode)]
pub struct StagePart {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub upload: u64,
    #[n(2)]
    pub number: u32,
    #[n(3)]
    pub draft: Option<ExtentMapId>,
    #[n(4)]
    pub pieces: Vec<Written>,
}

/// Does what [`Put`](super::Put) does, for one part of a multipart upload.
#[derive(Clone, Debug, Encode, Decode)]
pub struct PutPart {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub upload: u64,
    #[n(2)]
    pub number: u32,
    #[n(3)]
    pub draft: Option<ExtentMapId>,
    #[n(4)]
    pub pieces: Vec<Written>,
    #[n(5)]
    pub digest: Digest,
}

/// Takes one step in making `range` of `source` a part of an upload, and moves no bytes. The
/// condition of `source` must name a version. Since format version 2.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CopyPart {
    #[n(0)]
    pub source: Subject,
    #[n(1)]
    pub range: Range<u64>,
    #[n(2)]
    pub subject: Subject,
    #[n(3)]
    pub upload: u64,
    #[n(4)]
    pub number: u32,
    #[n(5)]
    pub digest: Digest,
    /// What the step before gave, unless this is the first.
    #[n(6)]
    pub resumes: Option<ExtentMapId>,
}

impl CopyPart {
    /// The most extents that the step copies. It follows from the request alone, so that the leader
    /// can charge for them beforehand.
    pub fn step_extents(&self) -> usize {
        let mebibytes = self.range.end.saturating_sub(self.range.start) >> 20;
        (4 + mebibytes).min(64) as usize
    }
}

/// What a [`CopyPart`] came to.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub enum PartCopy {
    /// The pieces cannot be shared, and nothing was done. The caller may copy the bytes.
    #[n(0)] Unlike,
    /// The request must be sent again, with this in `resumes`.
    #[n(1)] Unfinished(#[n(0)] ExtentMapId),
    #[n(2)] Done(#[n(0)] Box<ObjectInfo>),
}

/// Takes one step in joining the parts with these numbers and versions into the object. The request
/// must be sent again until its response holds the object.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CompleteUpload {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub upload: u64,
    #[n(2)]
    pub parts: Vec<(u32, u64)>,
    #[n(3)]
    pub digest: Digest,
}

/// Gives up a multipart upload, and frees its parts.
#[derive(Clone, Debug, Encode, Decode)]
pub struct AbortUpload {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub upload: u64,
}
