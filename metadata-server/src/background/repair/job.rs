//! What is wrong with one piece, and what is to be done about it.

use berth_metadata_state::record::{Holding, OwnedPiece, Piece};
use berth_types::erasure::Erasure;
use berth_types::health::Margin;
use berth_types::id::DiskId;

/// A piece, and what is to be done about it.
#[derive(Clone)]
pub struct Job {
    pub owned: OwnedPiece,
    pub verdict: Verdict,
    /// It has fewer good copies or shards on working disks than it should.
    pub short: bool,
    /// It is to be coded, to get another scheme, or to be replicated again.
    pub is_converting: bool,
    /// The work, if that involves shards. The verdict then names no disks.
    pub recode: Option<Recode>,
    /// What it survives as it is, if anything is wrong with it.
    pub margin: Option<Margin>,
}

/// How one piece stands, and where its replicas are to be.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verdict {
    /// Its good copies on working disks. K good shards count as one, and so does each further one.
    pub copies: usize,
    /// It needs a copy that no disk can take now.
    pub blocked: bool,
    /// It has all its copies or shards, and they could be spread better.
    pub poorly_spread: bool,
    /// It needs a copy that a working disk may soon be able to take.
    pub waiting: bool,
    /// The copies that stay.
    pub kept: Vec<DiskId>,
    /// The disks that are to get a copy.
    pub targets: Vec<DiskId>,
    /// The copies to drop, once every target has its copy and the kept ones are confirmed.
    pub surplus: Vec<DiskId>,
}

/// What a piece that has shards, or is to get some, will be read from. Once all of that is there,
/// whatever else disks may hold of the piece is dropped.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Recode {
    /// Without one it gets replicas.
    pub scheme: Option<Erasure>,
    pub kept: Vec<Holding>,
    /// These are made from the whole piece.
    pub built: Vec<Holding>,
    /// These shards are good where they are now, and only change their disks.
    pub moved: Vec<Holding>,
    /// The piece as a scrub has found it on the disks, if its record names what is no longer there.
    pub found: Option<Box<Piece>>,
}

impl Recode {
    pub fn targets(&self) -> impl Iterator<Item = Holding> {
        self.built.iter().chain(&self.moved).copied()
    }

    pub fn afterwards(&self) -> impl Iterator<Item = Holding> {
        self.kept.iter().copied().chain(self.targets())
    }
}

impl Job {
    pub fn new(owned: OwnedPiece, verdict: Verdict, short: bool) -> Self {
        Self { owned, verdict, short, is_converting: false, recode: None, margin: None }
    }

    /// Whether anything is to be written or dropped.
    pub fn has_work(&self) -> bool {
        self.recode.is_some()
            || !self.verdict.targets.is_empty()
            || !self.verdict.surplus.is_empty()
    }

    /// Whether anything is wrong with the piece, even if nothing can be done about it now.
    pub fn is_troubled(&self) -> bool {
        self.has_work() || self.short || self.verdict.blocked || self.verdict.poorly_spread
    }

    /// The replicas and shards that it writes.
    pub fn targets(&self) -> impl Iterator<Item = Holding> {
        let replicas = self.verdict.targets.iter().copied().map(Holding::whole);
        replicas.chain(self.recode.iter().flat_map(Recode::targets))
    }

    /// Those of them that are not mended in place, and so take more room.
    pub fn gains(&self) -> impl Iterator<Item = Holding> {
        self.targets().filter(|target| self.owned.piece.holdings().all(|held| held != *target))
    }

    /// What reads count on now, and will not once it is done.
    pub fn losses(&self) -> impl Iterator<Item = Holding> {
        self.owned.piece.holdings().filter(|held| match &self.recode {
            Some(recode) => recode.afterwards().all(|stays| stays != *held),
            None => self.verdict.surplus.contains(&held.disk),
        })
    }

    pub fn len_of(&self, holding: Holding) -> u32 {
        holding.role.len_of(self.owned.piece.stored().len)
    }

    /// The bytes that it writes.
    pub fn bytes(&self) -> u64 {
        self.targets().map(|target| u64::from(self.len_of(target))).sum()
    }
}
