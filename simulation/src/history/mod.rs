//! The calls that clients made and the answers that they got, and whether a correct store could
//! have given those answers. Nothing here talks to a cluster.

mod content;
mod linearizability;
mod list_order;
mod model;

pub use content::{Content, Payload, WORD_BYTES};
pub use linearizability::is_linearizable;
pub use list_order::{Listing, is_in_insertion_order};

/// A call on one object. Offsets and sizes count words of [`WORD_BYTES`].
#[derive(Clone, Copy, Debug, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Call {
    Get,
    Put(Payload),
    PutIf(Expected, Payload),
    Append(Payload),
    WriteAt {
        offset: u32,
        payload: Payload,
    },
    Truncate {
        size: u32,
    },
    /// A multipart upload that is completed.
    Upload(Payload),
    /// A multipart upload that is aborted, and so must leave the object as it was.
    AbortUpload(Payload),
    Delete,
    /// Inserts the object into its list.
    ListInsert,
    ListRemove,
    /// Reads the object's list, and looks for the object in it.
    ListMembers,
}

/// What a conditional put expects to find.
#[derive(Clone, Copy, Debug)]
pub enum Expected {
    Absent,
    Version(u64),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    /// The object does not exist.
    Absent,
    Read {
        version: u64,
        content: Content,
    },
    /// The object's version and size after the change.
    Written {
        version: u64,
        size: u32,
    },
    ConditionFailed,
    Aborted,
    Deleted,
    /// The object was not in its list, and has been inserted.
    Inserted,
    /// The object was in its list, and has been removed.
    Removed,
    /// An insertion found the object in its list.
    AlreadyMember,
    /// The list showed the object, at this version.
    Member {
        version: u64,
    },
    NotMember,
    /// No answer came. The call takes effect at any time from its start on, or never.
    Unknown,
}

/// A call and its answer. The times come from one counter that all clients share.
#[derive(Clone, Debug)]
pub struct Event {
    pub start: u64,
    pub end: u64,
    pub call: Call,
    pub answer: Answer,
}

impl Event {
    /// The time by which the call has taken effect, if it ever does.
    fn deadline(&self) -> u64 {
        if self.answer == Answer::Unknown { u64::MAX } else { self.end }
    }
}
