//! A backup of the metadata: a magic, a version byte, and frames of length (u32, little-endian),
//! CRC32C (likewise) and CBOR. It is written and read as a stream.

#[cfg(feature = "backup-file")]
mod read;

use berth_buffer::crc32c;
use berth_types::codec::encode;
use berth_types::id::ClusterId;
use berth_types::version::FormatVersion;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

const MAGIC: &[u8; 8] = b"BERTHBAK";
/// A backup starts with the magic and a byte for its version.
pub const HEAD_BYTES: usize = MAGIC.len() + 1;

/// A key and its value. `None` takes back an earlier one.
pub type Record = (ByteVec, Option<ByteVec>);

/// One part of a backup.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Frame {
    /// Counts from 0.
    #[n(0)]
    pub number: u64,
    /// Records of the state machine.
    #[n(1)]
    pub records: Vec<Record>,
    /// The cluster, in the last frame alone.
    #[n(2)]
    pub last_of: Option<ClusterId>,
    /// The version of the records, in the first frame alone, and only if it is later than 1.
    #[n(3)]
    pub version: Option<FormatVersion>,
}

impl Frame {
    /// As the file holds it, which for the first frame is behind the head.
    pub fn to_bytes(&self) -> Vec<u8> {
        let head = match self.number {
            0 => [&MAGIC[..], &[self.version.unwrap_or(FormatVersion::FIRST).0]].concat(),
            _ => Vec::new(),
        };
        let body = encode(self);
        [&head, &(body.len() as u32).to_le_bytes()[..], &crc32c(&body).to_le_bytes(), &body]
            .concat()
    }
}
