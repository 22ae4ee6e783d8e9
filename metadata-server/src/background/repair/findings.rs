//! Counts of what is wrong with some pieces.

use std::iter::Sum;
use std::ops::{Add, Sub};

use berth_types::health::Margin;
use berth_types::limits::SHARDS_MAX;

use super::job::Job;

/// For each number of failures, how many pieces survive just so many.
type ByMargin = [u64; SHARDS_MAX as usize];

/// `RepairStatus` describes the fields that it shares with this.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Findings {
    pub short_pieces: u64,
    pub unreadable_pieces: u64,
    pub poorly_spread_pieces: u64,
    pub blocked_pieces: u64,
    /// Pieces that a working disk could take soon, and not yet.
    pub waiting_pieces: u64,
    pub remaining_pieces: u64,
    pub remaining_bytes: u64,
    pub converting_bytes: u64,
    /// These count only the pieces that something is wrong with.
    pub by_disks_survived: ByMargin,
    pub by_nodes_survived: ByMargin,
}

impl Findings {
    pub fn of(job: &Job) -> Self {
        let one_at = |survived: Option<u8>| {
            std::array::from_fn(|index| u64::from(survived == Some(index as u8)))
        };
        Self {
            short_pieces: job.short.into(),
            unreadable_pieces: (job.verdict.copies == 0).into(),
            poorly_spread_pieces: job.verdict.poorly_spread.into(),
            blocked_pieces: job.verdict.blocked.into(),
            waiting_pieces: job.verdict.waiting.into(),
            remaining_pieces: job.has_work().into(),
            remaining_bytes: job.bytes(),
            converting_bytes: if job.is_converting { job.owned.piece.len.into() } else { 0 },
            by_disks_survived: one_at(job.margin.map(|margin| margin.disks)),
            by_nodes_survived: one_at(job.margin.map(|margin| margin.nodes)),
        }
    }

    /// What all these pieces survive. With none, that is anything.
    pub fn margin(&self) -> Margin {
        let least = |counts: &ByMargin| {
            counts.iter().position(|count| *count > 0).map_or(u8::MAX, |survived| survived as u8)
        };
        Margin::new(least(&self.by_disks_survived), least(&self.by_nodes_survived))
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether another try may get further, though no disk has come or gone.
    pub fn is_worth_retrying(&self) -> bool {
        self.remaining_pieces + self.waiting_pieces > 0
    }

    /// Makes each count from this one's and `other`'s.
    pub fn combine(self, other: Self, count: fn(u64, u64) -> u64) -> Self {
        let each = |a: ByMargin, b: ByMargin| std::array::from_fn(|at| count(a[at], b[at]));
        Self {
            short_pieces: count(self.short_pieces, other.short_pieces),
            unreadable_pieces: count(self.unreadable_pieces, other.unreadable_pieces),
            poorly_spread_pieces: count(self.poorly_spread_pieces, other.poorly_spread_pieces),
            blocked_pieces: count(self.blocked_pieces, other.blocked_pieces),
            waiting_pieces: count(self.waiting_pieces, other.waiting_pieces),
            remaining_pieces: count(self.remaining_pieces, other.remaining_pieces),
            remaining_bytes: count(self.remaining_bytes, other.remaining_bytes),
            converting_bytes: count(self.converting_bytes, other.converting_bytes),
            by_disks_survived: each(self.by_disks_survived, other.by_disks_survived),
            by_nodes_survived: each(self.by_nodes_survived, other.by_nodes_survived),
        }
    }
}

impl Add for Findings {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

/// No count goes below zero. Repair may mend a piece that was written after it had counted.
impl Sub for Findings {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}

impl<'a> Sum<&'a Job> for Findings {
    fn sum<I: Iterator<Item = &'a Job>>(jobs: I) -> Self {
        jobs.map(Self::of).fold(Self::default(), Self::add)
    }
}
