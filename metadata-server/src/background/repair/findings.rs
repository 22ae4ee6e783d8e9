//! Counts of what is wrong with some pieces.

use std::iter::Sum;
use std::ops::{Add, Sub};

use super::plan::Job;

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
}

impl Findings {
    pub fn of(job: &Job) -> Self {
        Self {
            short_pieces: job.short.into(),
            unreadable_pieces: (job.verdict.copies == 0).into(),
            poorly_spread_pieces: job.verdict.poorly_spread.into(),
            blocked_pieces: job.verdict.blocked.into(),
            waiting_pieces: job.verdict.waiting.into(),
            remaining_pieces: job.has_work().into(),
            remaining_bytes: job.bytes(),
        }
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
        Self {
            short_pieces: count(self.short_pieces, other.short_pieces),
            unreadable_pieces: count(self.unreadable_pieces, other.unreadable_pieces),
            poorly_spread_pieces: count(self.poorly_spread_pieces, other.poorly_spread_pieces),
            blocked_pieces: count(self.blocked_pieces, other.blocked_pieces),
            waiting_pieces: count(self.waiting_pieces, other.waiting_pieces),
            remaining_pieces: count(self.remaining_pieces, other.remaining_pieces),
            remaining_bytes: count(self.remaining_bytes, other.remaining_bytes),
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
