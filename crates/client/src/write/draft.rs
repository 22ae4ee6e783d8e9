//! The pieces that a long write has handed to the leader ahead of its commit.
//!
//! Staging keeps a commit from growing with the object, and finds a failed condition or a full
//! quota early. Nobody sees a draft until it is committed.

use std::sync::Arc;

use berth_protocol::metadata::change;
use berth_types::id::ExtentMapId;

use crate::connection::Session;

/// Whether a write stages its pieces, and what they will replace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Staging {
    /// They are staged, to replace the whole object.
    Object,
    /// They are staged, to replace one part of a multipart upload.
    Part {
        /// The upload's id.
        upload: u64,
        /// The part's number.
        number: u32,
    },
    /// They all go into the commit, which splices them into an object.
    Never,
}

/// A draft in the cluster. Dropping it frees its pieces, unless it was committed.
pub struct Draft {
    pub session: Arc<Session>,
    pub id: ExtentMapId,
    committed: bool,
}

impl Draft {
    pub fn new(session: Arc<Session>, id: ExtentMapId) -> Self {
        Self { session, id, committed: false }
    }

    /// Leaves its pieces alone, because an object has them.
    pub fn mark_committed(mut self) {
        self.committed = true;
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.committed {
            self.session.release(change::Abandon { draft: self.id });
        }
    }
}
