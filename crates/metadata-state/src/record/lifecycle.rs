//! What the state and the log hold for lifecycle rules, and for the transitions that they make.

use berth_types::id::LockerId;
use berth_types::lifecycle::LifecycleRule;
use berth_types::locker::Tier;
use minicbor::{Decode, Encode};

use super::Deadline;

/// What a locker's record says of its rules, which have a record of their own.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct RulesInForce {
    /// Other rules have another serial number.
    #[n(0)] pub serial: u64,
    #[n(1)] pub count: u32,
    /// If an enabled one has a transition: the fastest and the slowest tier of those classes.
    #[n(2)] pub transitions: Option<(Tier, Tier)>,
    #[n(3)] pub set_at: Deadline,
}

/// Names one thing that a rule can act on. A pass meets them in the order of these variants.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub enum Position {
    #[n(0)] Object(#[n(0)] String),
    /// An old version or a delete marker, by its sequence number.
    #[n(1)] Version(#[n(0)] String, #[n(1)] u64),
    #[n(2)] Upload(#[n(0)] String, #[n(1)] u64),
}

impl Position {
    pub fn name(&self) -> &str {
        match self {
            Self::Object(name) | Self::Version(name, _) | Self::Upload(name, _) => name,
        }
    }
}

/// How far the latest pass of a locker's rules over its contents has come.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct LifecyclePass {
    #[n(0)] pub began_unix_ms: u64,
    /// Where it goes on, unless it has ended.
    #[n(1)] pub next: Option<Position>,
}

impl LifecyclePass {
    pub fn beginning_at(began_unix_ms: u64) -> Self {
        Self { began_unix_ms, next: Some(Position::Object(String::new())) }
    }
}

/// Some things that the leader has found due. The state judges each again before it acts.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct LifecycleStep {
    #[n(0)] pub locker: LockerId,
    /// That of the rules which the leader went by.
    #[n(1)] pub serial: u64,
    #[n(2)] pub day_ms: u64,
    /// The rules that something is due under, so that no member has to read all the others.
    #[n(3)] pub rules: Vec<LifecycleRule>,
    /// Each thing, with the index of its rule among those.
    #[n(4)] pub due: Vec<(Position, usize)>,
    /// The pass once all those are done.
    #[n(5)] pub then: LifecyclePass,
}

/// What one step did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct LifecycleTally {
    #[n(0)] pub expired_objects: u64,
    #[n(1)] pub expired_versions: u64,
    #[n(2)] pub expired_markers: u64,
    #[n(3)] pub aborted_uploads: u64,
    /// Objects and versions that got another storage class.
    #[n(4)] pub transitions: u64,
    /// The bytes of the pieces that repair has been asked to move, before replication.
    #[n(5)] pub moving_bytes: u64,
}

/// The tier that a transition has given an object. Its class is among its labels.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Transitioned {
    #[n(0)] pub tier: Tier,
    #[n(1)] pub marking: Marking,
}

/// How many of an object's pieces have been marked with its tier.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub enum Marking {
    /// Some may not have been, so the next pass goes through them all.
    #[n(0)] Pending,
    /// A pass has come to this offset. If it has left any out, it ends as `Pending`.
    #[n(1)] UpTo { #[n(0)] offset: u64, #[n(1)] has_left_any: bool },
    #[n(2)] Done,
}

impl Transitioned {
    /// Notes that the object may have new pieces, which are on its locker's own tier.
    pub(crate) fn note_write(&mut self) {
        self.marking = match self.marking {
            Marking::UpTo { offset, .. } => Marking::UpTo { offset, has_left_any: true },
            Marking::Pending | Marking::Done => Marking::Pending,
        };
    }
}

/// The holders of something shared that have had a transition, each with its tier. A piece's holder
/// is named by the number of its reference, and that of extent records by the id of its map.
pub type Consents = Vec<(u64, Tier)>;
