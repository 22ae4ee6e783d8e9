//! How a locker keeps its large pieces, and which ways a run uses.

use berth_client::{Client, Erasure, LockerInfo, LockerOptions};

use crate::LOCKER;
use crate::history::WORD_BYTES;

/// The length from which a piece is promised to be coded.
pub(crate) const LARGE_BYTES: u32 = 256 << 10;
pub(crate) const LARGE_WORDS: u32 = LARGE_BYTES / WORD_BYTES as u32;

/// Whether a run has coded lockers, and so pieces that are large enough for those.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Coding {
    /// Every locker has replicas.
    #[default]
    Off,
    /// Some writes are large, and the locker mostly has a scheme.
    On,
}

/// How a locker keeps its large pieces.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// As so many copies.
    Replicas(u8),
    /// As the shards of a scheme.
    Shards(Erasure),
}

/// The scheme with these numbers of shards.
pub fn scheme(data: u8, parity: u8) -> Erasure {
    Erasure::new(data, parity).expect("the runs name only valid schemes")
}

impl Coding {
    /// The form in which a simulation's lockers end. In both, every piece has a multiple of three
    /// copies or shards, which three zones share evenly.
    pub fn last_form(self) -> Form {
        match self {
            Self::Off => Form::Replicas(3),
            Self::On => Form::Shards(scheme(4, 2)),
        }
    }
}

impl Form {
    /// The form that a locker's settings name.
    pub(crate) fn of(locker: &LockerInfo) -> Self {
        locker.erasure.map_or(Self::Replicas(locker.replicas), Self::Shards)
    }

    /// How many disks hold a part of each large piece.
    pub(crate) fn disks(self) -> u8 {
        match self {
            Self::Replicas(replicas) => replicas,
            Self::Shards(scheme) => scheme.shards(),
        }
    }

    pub(crate) fn options(self) -> LockerOptions {
        match self {
            Self::Replicas(replicas) => LockerOptions::new().erasure(None).replicas(replicas),
            Self::Shards(scheme) => LockerOptions::new().erasure(Some(scheme)),
        }
    }

    /// Gives the workload's locker this form.
    pub async fn set(self, client: &Client) -> berth_client::Result<()> {
        client.update_locker(LOCKER, self.options()).await.map(drop)
    }
}
