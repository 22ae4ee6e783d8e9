//! A backup of the metadata: a magic, a version byte, and frames of length (u32, little-endian),
//! CRC32C (likewise) and CBOR. It is written and read as a stream.

use berth_buffer::crc32c;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::codec::{decode, encode};
use crate::error::require;
use crate::id::ClusterId;
use crate::version::Version;
use crate::{ErrorKind, Result};

const MAGIC: &[u8; 8] = b"BERTHBAK";
/// A backup starts with the magic and a byte for its version.
pub const HEAD_BYTES: usize = MAGIC.len() + 1;
/// A frame has to fit a request.
const FRAME_MAX_BYTES: u32 = (2 << 20) - 1024;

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
    pub version: Option<Version>,
}

impl Frame {
    /// As the file holds it, which for the first frame is behind the head.
    pub fn to_bytes(&self) -> Vec<u8> {
        let head = match self.number {
            0 => [&MAGIC[..], &[self.version.unwrap_or(Version::FIRST).0]].concat(),
            _ => Vec::new(),
        };
        let body = encode(self);
        [&head, &(body.len() as u32).to_le_bytes()[..], &crc32c(&body).to_le_bytes(), &body]
            .concat()
    }

    /// Reads the frame with this number, and before the first the head.
    pub async fn read(from: &mut (impl AsyncRead + Unpin), number: u64) -> Result<Self> {
        let failed = |error: std::io::Error| match error.kind() {
            std::io::ErrorKind::UnexpectedEof => {
                ErrorKind::Invalid.because("the backup is cut short")
            }
            _ => ErrorKind::Io.because(format!("cannot read the backup: {error}")),
        };
        if number == 0 {
            let mut head = [0; HEAD_BYTES];
            from.read_exact(&mut head).await.map_err(failed)?;
            require(head.starts_with(MAGIC) && head[8] != 0, || {
                "this is not a file that `berth backup` wrote".into()
            })?;
            require(Version(head[8]) <= Version::NEWEST, || {
                format!("the backup has format {}: use a newer version of Berth", head[8])
            })?;
        }
        let damaged = || format!("the backup is damaged in its frame {number}");
        let len = from.read_u32_le().await.map_err(failed)?;
        let crc = from.read_u32_le().await.map_err(failed)?;
        require(len <= FRAME_MAX_BYTES, damaged)?;
        let mut body = vec![0; len as usize];
        from.read_exact(&mut body).await.map_err(failed)?;
        require(crc32c(&body) == crc, damaged)?;
        let frame: Self = decode(&body)?;
        require(frame.number == number, damaged).map(|()| frame)
    }
}
