//! Changes to objects, and the leases and drafts through which their pieces are written.

use berth_types::attribute::{AttributeEdit, Attributes, Target};
use berth_types::id::{ExtentMapId, LeaseId};
use berth_types::s3::{Digest, Labels, Pairs};
use berth_types::table::Schema;
use minicbor::{Decode, Encode};

use crate::write::{RowSplice, Subject, Written};

/// Opens a lease for writes through the locker's chain of functions, or through that of `object`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct OpenLease {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub object: Option<String>,
}

/// Frees those of a lease's pieces that were not committed.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CloseLease {
    #[n(0)]
    pub lease: LeaseId,
}

/// Adds pieces to the end of a draft, or starts a draft with them. The response is the draft.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Stage {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub draft: Option<ExtentMapId>,
    #[n(2)]
    pub pieces: Vec<Written>,
}

/// Frees a draft.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Abandon {
    #[n(0)]
    pub draft: ExtentMapId,
}

/// Creates or replaces an object. Its bytes are the draft's pieces, followed by `pieces`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Put {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub draft: Option<ExtentMapId>,
    #[n(2)]
    pub pieces: Vec<Written>,
    #[n(3)]
    pub attributes: Attributes,
    #[n(4)]
    pub s3: Option<(Labels, Digest)>,
    #[n(5)]
    pub schema: Option<Box<Schema>>,
}

/// Writes at `offset`, or at the object's end if there is none. The response starts with the
/// offset.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Splice {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub offset: Option<u64>,
    #[n(2)]
    pub pieces: Vec<Written>,
}

/// Cuts an object to `size`, or extends it with a hole.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Truncate {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub size: u64,
}

/// Deletes an object.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Delete {
    #[n(0)]
    pub subject: Subject,
}

/// Creates an empty object unless it exists. The response says whether this request created it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct GetOrCreate {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub name: String,
}

/// Sets and removes attributes of one thing.
#[derive(Clone, Debug, Encode, Decode)]
pub struct EditAttributes {
    #[n(0)]
    pub target: Target,
    #[n(1)]
    pub edit: AttributeEdit,
}

/// Replaces an object's S3 headers, its tags or both.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Relabel {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub headers: Option<Pairs>,
    #[n(2)]
    pub tags: Option<Pairs>,
}

/// Appends or updates a table's records. It fails with `Busy` if the pieces to replace are gone.
#[derive(Clone, Debug, Encode, Decode)]
pub struct SpliceRows {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub splice: RowSplice,
    #[n(2)]
    pub pieces: Vec<Written>,
}
