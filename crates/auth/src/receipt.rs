//! Proofs that a client carries from a disk back to the metadata server.

use berth_types::erasure::Erasure;
use berth_types::id::{DiskId, PieceId};
use minicbor::{Decode, Encode};

use crate::secret::Mac;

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
    ///
    /// If the disk holds the piece encrypted, the CRC32C of those bytes follows the proof. That is
    /// no field of its own, as a released client would drop it on its way to the leader.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub mac: Vec<u8>,
}

impl Receipt {
    /// The CRC32C of what the disk holds, if that is encrypted.
    pub fn encrypted_crc(&self) -> Option<u32> {
        self.mac.get(size_of::<Mac>()..)?.try_into().ok().map(u32::from_be_bytes)
    }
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

/// The shards that a piece was cut into, on the word of the node that did that.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ShardSums {
    /// The scheme.
    #[n(0)]
    pub scheme: Erasure,
    /// The CRC32C of each shard.
    #[n(1)]
    pub crcs: Vec<u32>,
    /// The proof. The leader empties it once it is checked.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub mac: Vec<u8>,
}
