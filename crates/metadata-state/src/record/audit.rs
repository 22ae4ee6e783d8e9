//! The stored history of the audit log.
//!
//! The leader commits events in *batches*. A batch has a chunk for each *stream* that it has events
//! of, and a stream is one kind of event of one tenant.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

/// Events to add to the history, and old ones to forget.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct AuditBatch {
    /// It has the events of the changes whose numbers are past `after`, up to `through`. It is
    /// refused unless the last batch ended at `after`.
    #[n(0)] pub after: u64,
    #[n(1)] pub through: u64,
    /// By stream.
    #[n(2)] pub chunks: Vec<(u64, AuditChunk)>,
    /// Streams, each with the bytes that it may keep. One batch forgets only so much.
    #[n(3)] pub trims: Vec<(u64, u64)>,
}

/// Events that the state does not look into.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct AuditChunk {
    /// An array of `AuditEvent`s in CBOR, compressed by zstd.
    #[n(0)] pub packed: ByteVec,
    #[n(1)] pub unpacked_bytes: u32,
}

#[derive(Default, Encode, Decode)]
#[rustfmt::skip]
pub struct AuditTotals {
    /// What the chunks of all streams count for.
    #[n(0)] pub bytes: u64,
    /// A batch's number is its time in milliseconds since 1970, or else the last one's and 1.
    #[n(1)] pub last_batch: u64,
}
