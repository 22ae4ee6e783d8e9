//! How osd-nodes and the leader keep a locker's uncommitted pieces within its overhead allowance.
//!
//! The state sees a piece only when it is committed. So a node counts the bytes that clients write
//! through it under each lease, the leader takes off what has been committed, and its response says
//! how much more the node may take for each locker.

use berth_types::id::{LeaseId, LockerId, PieceId, SessionId};
use minicbor::{Decode, Encode};

/// A lease has this many piece ids, and starts at a multiple of it.
pub const LEASE_PIECES: u64 = 4096;
/// A piece takes a whole number of these on a disk.
const BLOCK_BYTES: u64 = 4096;

/// What a piece of `len` bytes takes on one disk.
pub fn padded_bytes(len: u32) -> u64 {
    u64::from(len).next_multiple_of(BLOCK_BYTES)
}

/// The lease that gave out `piece`.
pub fn lease_of(piece: PieceId) -> LeaseId {
    LeaseId(piece.0 / LEASE_PIECES * LEASE_PIECES)
}

/// What clients have written through one node under one lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct LeaseWrites {
    /// The lease's locker.
    #[n(0)]
    pub locker: LockerId,
    /// The session that owns it.
    #[n(1)]
    pub session: SessionId,
    /// The lease.
    #[n(2)]
    pub lease: LeaseId,
    /// All its pieces so far, padded. A report that is lost or repeated therefore does no harm.
    #[n(3)]
    pub bytes: u64,
}

/// How much more one node may take for a locker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Room {
    /// This many bytes, beyond those that it has reported.
    #[n(0)]
    Bytes(#[n(0)] u64),
    /// Nothing, until pieces that are about to be freed are gone.
    #[n(1)]
    Freeing,
    /// Nothing, until the locker's clients commit, give up or delete something.
    #[n(2)]
    Full,
}

/// The leader's response to a node's [`LeaseWrites`].
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct WriteRoom {
    /// The room of each locker in the report.
    #[n(0)]
    pub lockers: Vec<(LockerId, Room)>,
    /// The leases in the report that have ended, and need not be reported again.
    #[n(1)]
    pub closed: Vec<LeaseId>,
}
