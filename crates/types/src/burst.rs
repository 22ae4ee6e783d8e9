//! Whether the bursts of a locker with a size and a deadline ended in time.

use minicbor::{Decode, Encode};

/// A locker's bursts, as this leader has counted them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Bursts {
    /// How many met their deadline.
    #[n(0)]
    pub met: u64,
    /// How many missed it.
    #[n(1)]
    pub missed: u64,
    /// The last few, with the newest at the end.
    #[n(2)]
    pub latest: Vec<Burst>,
}

/// A run of reads and writes, which ends at the reserved size or at a pause.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Burst {
    /// When it began, in milliseconds since 1970.
    #[n(0)]
    pub began_unix_ms: u64,
    /// Its bytes. One that has missed its deadline may still be adding to them.
    #[n(1)]
    pub bytes: u64,
    /// The time that those took at the disks, to about half a second.
    #[n(2)]
    pub took_ms: u64,
    /// Whether it ended by its deadline.
    #[n(3)]
    pub met: bool,
    /// Why it did not.
    #[n(4)]
    pub cause: Option<MissCause>,
}

/// Why a burst missed its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[non_exhaustive]
pub enum MissCause {
    /// Its reservation was not fully booked.
    #[n(0)]
    Degraded,
    /// It used a disk that was slow.
    #[n(1)]
    SlowDisk,
    /// It kept the disks busy, and they gave less than they were counted on for.
    #[n(2)]
    Overbooked,
    /// Its requests were much shorter than the stripe that its time is booked for.
    #[n(3)]
    SmallRequests,
    /// The disks were waiting for its requests.
    #[n(4)]
    Client,
}

impl MissCause {
    /// Every cause.
    pub const ALL: &[Self] =
        &[Self::Degraded, Self::SlowDisk, Self::Overbooked, Self::SmallRequests, Self::Client];

    /// Its name in JSON and in metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Degraded => "degraded",
            Self::SlowDisk => "slow-disk",
            Self::Overbooked => "overbooked",
            Self::SmallRequests => "small-requests",
            Self::Client => "client",
        }
    }

    /// What happened, for people to read.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Degraded => "its reservation was not fully booked",
            Self::SlowDisk => "one of its disks was slow",
            Self::Overbooked => "the disks gave less than they were counted on for",
            Self::SmallRequests => "its requests were much shorter than a stripe",
            Self::Client => "the disks were waiting for its requests",
        }
    }
}
