//! Requests to an osd-node. Each variant names the type of its answer.

use std::ops::Range;

use minicbor::{Decode, Encode};

use crate::capability::Capability;
use crate::id::{DiskId, PieceId};
use crate::object::Readable;

/// One copy of a piece, and the right to touch it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct PieceAt {
    /// Must name the piece and the disk.
    #[n(0)]
    pub capability: Capability,
    /// The piece.
    #[n(1)]
    pub piece: PieceId,
    /// A disk of the node that gets the request.
    #[n(2)]
    pub disk: DiskId,
}

/// A request to an osd-node.
#[derive(Clone, Debug, Encode, Decode)]
pub enum Request {
    /// Store the payload here and on the capability's other replicas. Answer: `Written`.
    #[n(0)]
    Write {
        /// The first copy.
        #[n(0)]
        at: PieceAt,
        /// The payload's CRC32C.
        #[n(1)]
        crc: u32,
    },
    /// From another node: store the payload here only. Answer: `Receipt`.
    #[n(1)]
    Replicate {
        /// The copy.
        #[n(0)]
        at: PieceAt,
        /// The payload's CRC32C.
        #[n(1)]
        crc: u32,
    },
    /// Answer: the bytes as payload, and their CRC32C as a `u32`.
    #[n(2)]
    Read {
        /// The copy.
        #[n(0)]
        at: PieceAt,
        /// Which of its bytes.
        #[n(1)]
        range: Range<u32>,
    },
    /// From the leader: join extents into one new piece, and store it as `Write` does.
    /// Answer: `Written`.
    #[n(3)]
    Merge {
        /// The new piece's first copy.
        #[n(0)]
        at: PieceAt,
        /// The extents, in order.
        #[n(1)]
        sources: Vec<Readable>,
    },
    /// From the node itself, to time its threads: check the payload and drop it. Answer: `()`.
    #[n(4)]
    Probe {
        /// The payload's CRC32C.
        #[n(0)]
        crc: u32,
    },
}
