//! Pieces and extent maps that several objects may hold.

use berth_types::id::{ExtentMapId, LockerId};
use minicbor::{Decode, Encode};

use super::{Consents, ExtentMap, JobId, Piece};

/// Where a shared piece is kept. The extents that refer to it name no disk.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct SharedPiece {
    /// Its `row_group` stays in the extents.
    #[n(0)] pub piece: Piece,
    /// The locker that it was written to, which may be gone. That locker and its borrowers decide
    /// how many copies the piece has.
    #[n(1)] pub home: LockerId,
    /// How many references are in extents, or in jobs that wait for reads to end.
    #[n(2)] pub references: u64,
    #[n(3)] pub consents: Option<Consents>,
    #[n(4)] pub is_row_group: Option<bool>,
}

/// Extent records that several maps may use. Only the last of those may change them.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct SharedMap {
    /// As for a [`SharedPiece`], it stands for the pieces that are not shared themselves.
    #[n(0)] pub home: LockerId,
    /// How many maps use them, with those that a job has yet to release.
    #[n(1)] pub references: u64,
    #[n(2)] pub consents: Option<Consents>,
}

/// The extent records that a map uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct MapStorage {
    /// The id in their keys.
    #[n(0)] pub id: ExtentMapId,
    /// Whether they have a [`SharedMap`].
    #[n(1)] pub is_shared: bool,
}

/// A copy of an object's extent records, which is made in steps so that the object can be changed.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Duplicate {
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub name: String,
    /// The object's `rewritten`. Once that has risen, the copy is of no use.
    #[n(2)] pub rewritten: u64,
    #[n(3)] pub map: ExtentMap,
    /// It has the object's extents up to this offset.
    #[n(4)] pub copied_to: u64,
    /// Set once it has them all. Its job then drops it, unless a write has taken it first.
    #[n(5)] pub is_ready: bool,
    #[n(6)] pub job: Option<JobId>,
}
