//! Whether the data is safe, and what repair and scrub are doing about it.

use minicbor::{Decode, Encode};

/// The state of all stored data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Safety {
    /// Something has changed, and the leader has yet to look through the records.
    #[n(0)]
    Checking = 0,
    /// Every piece has all its copies on working disks.
    #[n(1)]
    Safe = 1,
    /// Every piece can be read, and some have too few copies.
    #[n(2)]
    Degraded = 2,
    /// Some piece has no good copy on a working disk, or too few good shards.
    #[n(3)]
    Unreadable = 3,
}

impl_words!(Safety, "a state of the data");

/// What the leader's last look through the records found, less what it has repaired since.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[non_exhaustive]
pub struct RepairStatus {
    /// Whether anything has changed since that look.
    #[n(0)]
    pub stale: bool,
    /// Pieces with fewer good copies or shards on working disks than their locker asks for.
    #[n(1)]
    pub short_pieces: u64,
    /// Those of them that cannot be read.
    #[n(2)]
    pub unreadable_pieces: u64,
    /// Pieces that need a copy or a move, and that no disk can take now.
    #[n(3)]
    pub blocked_pieces: u64,
    /// Pieces that are yet to be copied, moved or thinned.
    #[n(4)]
    pub remaining_pieces: u64,
    /// The bytes that those will write.
    #[n(5)]
    pub remaining_bytes: u64,
    /// The bytes written since repair was last idle.
    #[n(6)]
    pub copied_bytes: u64,
    /// How long the rest will take at the rate so far.
    #[n(7)]
    pub seconds_left: Option<u64>,
    /// Pieces that have all their copies, but in fewer zones than the cluster could give them. They
    /// do not change [`safety`](Self::safety), which counts only copies.
    #[n(8)]
    #[cbor(default)]
    pub poorly_spread_pieces: u64,
    /// The bytes of the pieces that are yet to be coded, given another scheme, or made replicas
    /// again. They are as safe as before meanwhile.
    #[cbor(n(9), default)]
    pub converting_bytes: u64,
    /// How much more may fail before any data cannot be read, once the leader has looked.
    #[n(10)]
    pub may_fail: Option<Margin>,
}

/// How many more disks, or else how many more nodes, may fail at once, whichever they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Margin {
    /// The disks.
    #[n(0)]
    pub disks: u8,
    /// The nodes, with all their disks.
    #[n(1)]
    pub nodes: u8,
}

impl Margin {
    /// For the servers. It is no part of the API.
    #[doc(hidden)]
    pub fn new(disks: u8, nodes: u8) -> Self {
        Self { disks, nodes }
    }

    /// The margin of two sets of data together. It is no part of the API.
    #[doc(hidden)]
    pub fn least(self, other: Self) -> Self {
        Self { disks: self.disks.min(other.disks), nodes: self.nodes.min(other.nodes) }
    }
}

impl RepairStatus {
    /// In one word.
    pub fn safety(&self) -> Safety {
        match self {
            Self { unreadable_pieces: 1.., .. } => Safety::Unreadable,
            Self { short_pieces: 1.., .. } => Safety::Degraded,
            Self { stale: true, .. } => Safety::Checking,
            _ => Safety::Safe,
        }
    }
}

/// The most objects that a [`ScrubReport`] names.
pub const NAMED_OBJECTS_MAX: usize = 1000;

/// What a scrub has found.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Rises with each scrub. 0 before the first.
    #[n(0)]
    pub number: u64,
    /// Whether it is still under way.
    #[n(1)]
    pub running: bool,
    /// The copies that it has read.
    #[n(2)]
    pub copies: u64,
    /// Their bytes.
    #[n(3)]
    pub bytes: u64,
    /// The copies that it could not read, as their disks are down.
    #[n(4)]
    pub unchecked_copies: u64,
    /// The copies that were missing or corrupt.
    #[n(5)]
    pub damaged_copies: u64,
    /// Those that still were at its end.
    #[n(6)]
    pub unmended_copies: u64,
    /// The objects with a piece that has no good copy on a working disk.
    #[n(7)]
    pub unreadable_objects: u64,
    /// The first 1,000 of those, as `LOCKER/NAME`.
    #[n(8)]
    pub unreadable_names: Vec<String>,
    /// Copies on the disks that no record refers to, as after a restore.
    #[n(9)]
    pub orphans: u64,
    /// Their bytes.
    #[n(10)]
    pub orphan_bytes: u64,
    /// Whether it was asked to free those.
    #[n(11)]
    pub frees_orphans: bool,
    /// When it ended, in milliseconds since 1970.
    #[n(12)]
    pub ended_unix_ms: u64,
}
