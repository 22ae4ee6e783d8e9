//! The types with which openraft is instantiated.

use std::fmt;
use std::sync::Arc;

use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias;

use crate::storage::state_machine::StateMachine;

openraft::declare_raft_types!(pub(crate) Types: D = Batch, R = Vec<Vec<u8>>);

pub(crate) type Raft = openraft::Raft<Types, StateMachine>;
pub(crate) type Entry = alias::EntryOf<Types>;
pub(crate) type LogId = openraft::LogId<LeaderId<u64, u64>>;
pub(crate) type Vote = openraft::Vote<LeaderId<u64, u64>>;
pub(crate) type Membership = openraft::Membership<u64, openraft::BasicNode>;
pub(crate) type Metrics = openraft::RaftMetrics<Types>;
pub(crate) type Snapshot = alias::SnapshotOf<Types, std::fs::File>;
pub(crate) type SnapshotMeta = alias::SnapshotMetaOf<Types>;

/// The commands that share one log entry.
#[derive(Clone)]
pub(crate) struct Batch(pub Arc<[Vec<u8>]>);

impl Batch {
    /// Marks a place in the log at which every member takes the checksum of its state.
    pub fn checkpoint() -> Self {
        Self(Arc::new([]))
    }

    pub fn is_checkpoint(&self) -> bool {
        self.0.is_empty()
    }

    /// The commands' bytes, with an allowance for the framing of each.
    pub fn size_bytes(&self) -> usize {
        self.0.iter().map(|command| command.len() + 8).sum()
    }
}

// Commands may hold secrets, so logs show their number only.
impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} commands", self.0.len())
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
