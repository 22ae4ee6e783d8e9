//! Proofs that a client carries from a disk back to the metadata server.

use berth_types::id::{DiskId, PieceId};
use minicbor::{Decode, Encode};

/// The bytes that a disk was asked to store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Fingerprint {
    /// The piece.
    #[n(0)]
    pub id: PieceId,
    /// Its length.
    #[n(1)]
    pub len: u32,
    /// Its CRC32C.
    #[n(2)]
    pub crc: u32,
}

/// A disk's proof that it holds a piece durably.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Receipt {
    /// The disk.
    #[n(0)]
    pub disk: DiskId,
    /// The proof. The leader empties it once it is checked, to keep the Raft log small.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub mac: Vec<u8>,
}

/// What a stored piece decodes to, on the word of the node that encoded it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Plain {
    /// Its length.
    #[n(0)]
    pub len: u32,
    /// Its CRC32C.
    #[n(1)]
    pub crc: u32,
    /// The proof. The leader empties it once it is checked.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub mac: Vec<u8>,
}
