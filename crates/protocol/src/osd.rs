//! Requests to an osd-node.

// A request's own sentence describes its fields.
#![allow(missing_docs)]

use std::ops::Range;

use berth_auth::capability::Capability;
use berth_auth::receipt::{Fingerprint, Receipt};
use berth_types::Result;
use berth_types::erasure::Role;
use berth_types::id::{DiskId, PieceId};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use crate::read::Readable;
use crate::write::Written;

requests! {
    /// A request to an osd-node, as it crosses the wire.
    pub enum Message {
        0 => Write -> Written,
        1 => Replicate -> Receipt,
        2 => Read -> u32,
        3 => Merge -> Written,
        4 => Probe -> (),
        5 => Run -> Output,
        6 => Pull -> Output,
        7 => Ping -> (),
        8 => Copy -> (),
        9 => Check -> Vec<PieceId>,
        10 => Inventory -> Vec<(PieceId, u32)>,
        11 => Scan -> Scanned,
        12 => ReadShard -> u32,
        13 => GatherShard -> u32,
        14 => Recode -> Recoded,
        15 => Find -> Vec<(PieceId, Role, u32)>,
    }
}

/// Stores the payload on the capability's disks, as replicas or as shards. `crc` is its CRC32C.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Write {
    #[n(0)]
    pub at: PieceAt,
    #[n(1)]
    pub crc: u32,
}

/// Stores the payload here only. Another node sends it, for a [`Write`].
#[derive(Clone, Debug, Encode, Decode)]
pub struct Replicate {
    #[n(0)]
    pub at: PieceAt,
    #[n(1)]
    pub crc: u32,
}

/// Reads a range of a piece. The bytes come as the payload, and the response is their CRC32C.
/// The holder of one shard gathers what it needs of the others.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Read {
    #[n(0)]
    pub at: PieceAt,
    #[n(1)]
    pub range: Range<u32>,
}

/// Reads a range of this disk's shard, of a piece that is neither encoded nor encrypted. It is
/// answered as [`Read`] is.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ReadShard {
    #[n(0)]
    pub at: PieceAt,
    #[n(1)]
    pub range: Range<u32>,
}

/// [`ReadShard`] of any piece. Another node sends it, for a [`Read`] that has been paid for.
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(transparent)]
pub struct GatherShard(#[n(0)] pub ReadShard);

/// Joins extents into one new piece, and stores that as [`Write`] does. The leader sends it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Merge {
    #[n(0)]
    pub at: PieceAt,
    #[n(1)]
    pub sources: Vec<Readable>,
}

/// Checks the payload and drops it. A node sends it to itself, to time its threads.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Probe {
    #[n(0)]
    pub crc: u32,
}

/// Runs filters. Their output comes as the payload.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Run {
    #[n(0)]
    pub job: Box<FilterJob>,
}

/// Asks for the next output of this connection's stream, which ends with the connection.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Pull;

/// Keeps the connection open.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Ping;

/// Fetches a whole piece as it is stored, and keeps it here. The leader sends it, in a repair.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Copy {
    #[n(0)]
    pub at: PieceAt,
    #[n(1)]
    pub source: Readable,
}

/// Fetches a whole piece as it is stored, and gives each of the capability's disks its replica or
/// its shard. The leader sends it, in a repair.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Recode {
    #[n(0)]
    pub at: PieceAt,
    #[n(1)]
    pub source: Readable,
}

/// What came of a [`Recode`].
#[derive(Clone, Debug, Encode, Decode)]
pub struct Recoded {
    /// The CRC32C of the shard at every position, if the piece was cut into shards.
    #[n(0)]
    pub crcs: Vec<u32>,
    /// For each of the capability's disks, whether it now holds its part.
    #[n(1)]
    pub outcomes: Vec<Result<()>>,
}

/// Asks in which roles a disk holds these pieces, and with which CRC32C. The leader sends it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Find {
    #[n(0)]
    pub disk: DiskId,
    #[n(1)]
    pub pieces: Vec<PieceId>,
}

/// Asks which of these pieces a disk lacks, or holds other bytes for. Without `read`, only the
/// disk's index is consulted. The leader sends it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Check {
    #[n(0)]
    pub disk: DiskId,
    #[n(1)]
    pub pieces: Vec<Fingerprint>,
    #[n(2)]
    pub read: bool,
}

/// Asks for some of a disk's pieces and their lengths, from this id on. The leader sends it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Inventory {
    #[n(0)]
    pub disk: DiskId,
    #[n(1)]
    pub from: PieceId,
}

/// Runs the query in `plan` over some records of a row group. The result comes as the payload.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Scan {
    #[n(0)]
    pub at: PieceAt,
    #[n(1)]
    pub rows: Range<u32>,
    #[n(2)]
    pub plan: ByteVec,
}

/// One copy of a piece, and the right to touch it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct PieceAt {
    /// A capability that names the piece and the disk.
    #[n(0)]
    pub capability: Capability,
    /// The piece.
    #[n(1)]
    pub piece: PieceId,
    /// A disk of the node that gets the request.
    #[n(2)]
    pub disk: DiskId,
}

/// Filters to run, and over what.
#[derive(Clone, Debug, Encode, Decode)]
pub struct FilterJob {
    /// The filters and the object.
    #[n(0)]
    pub filter_capability: Capability,
    /// The bytes.
    #[n(1)]
    pub portion: Portion,
    /// All extents within `located`, which spare the node from asking the leader.
    #[n(2)]
    pub extents: Vec<Readable>,
    /// The range that `extents` is complete for.
    #[n(3)]
    pub located: Range<u64>,
    /// Whether to fail with `Busy`, rather than queue, if the node has much to run.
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

/// Which bytes one run is over.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Portion {
    /// The input of the whole read.
    #[n(0)]
    pub whole: Range<u64>,
    /// Where this run's part starts, before that is moved to a record's start.
    #[n(1)]
    pub start: u64,
    /// Whether the part is all the rest, and its output a stream. Otherwise it is one stripe.
    #[n(2)]
    pub rest: bool,
}

/// What comes with the payload of a scan's answer.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Scanned {
    /// The payload's CRC32C.
    #[n(0)]
    pub crc: u32,
    /// The bytes that the device read.
    #[n(1)]
    pub disk_bytes: u64,
    /// How many requests the device took for that.
    #[n(2)]
    pub disk_reads: u64,
}
