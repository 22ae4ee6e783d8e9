//! Requests to an osd-node. Each variant names the type of its answer.

use std::ops::Range;

use minicbor::{Decode, Encode};

use crate::capability::{Capability, Fingerprint};
use crate::function::Portion;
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
    /// Run filters. Answer: [`Output`], with bytes as payload.
    #[n(5)]
    Run(#[n(0)] Box<Run>),
    /// The next output of this connection's stream, which ends with the connection. Answer: as `Run`.
    #[n(6)]
    Pull,
    /// Keeps the connection open. Answer: `()`.
    #[n(7)]
    Ping,
    /// From the leader: fetch a whole piece as it is stored, and keep it here. Answer: `()`.
    #[n(8)]
    Copy {
        /// The new copy.
        #[n(0)]
        at: PieceAt,
        /// The piece.
        #[n(1)]
        source: Readable,
    },
    /// From the leader. Answer: the `Vec<PieceId>` that the disk lacks, or holds other bytes for.
    #[n(9)]
    Check {
        /// A disk of this node.
        #[n(0)]
        disk: DiskId,
        /// The pieces as they are stored.
        #[n(1)]
        pieces: Vec<Fingerprint>,
        /// Reads them. Otherwise only the disk's index is asked.
        #[n(2)]
        read: bool,
    },
    /// From the leader. Answer: `Vec<(PieceId, u32)>`, some of the disk's next pieces and their lengths.
    #[n(10)]
    Inventory {
        /// A disk of this node.
        #[n(0)]
        disk: DiskId,
        /// The least id.
        #[n(1)]
        from: PieceId,
    },
    /// Query a row group. Answer: the result as payload, and `Scanned`.
    #[n(11)]
    Scan {
        /// The copy.
        #[n(0)]
        at: PieceAt,
        /// Which of its records.
        #[n(1)]
        rows: Range<u32>,
        /// The query.
        #[n(2)]
        plan: minicbor::bytes::ByteVec,
    },
}

/// Filters to run, and over what.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Run {
    /// The filters and the object.
    #[n(0)]
    pub warrant: Capability,
    /// The bytes.
    #[n(1)]
    pub portion: Portion,
    /// All extents within `located`, which spare the node from asking the leader.
    #[n(2)]
    pub extents: Vec<Readable>,
    /// The range that `extents` is complete for.
    #[n(3)]
    pub located: Range<u64>,
    /// Fail with `Busy`, and do not queue, if the node has much to run.
    #[n(4)]
    pub unless_busy: bool,
}

/// What follows the payload of a run's answer. The number is the payload's CRC32C.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub enum Output {
    /// Nothing: every filter has ended well.
    #[n(0)]
    Last(#[n(0)] u32),
    /// More, which `Pull` gives.
    #[n(1)]
    More(#[n(0)] u32),
    /// The input cannot be cut after this stripe, or the output is too long for one answer. The
    /// rest, from this stripe on, must run as one stream.
    #[n(2)]
    Unsplit,
}
