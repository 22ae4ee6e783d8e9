//! Reads and checks the frames of a backup.

use berth_buffer::crc32c;
use berth_types::codec::decode;
use berth_types::error::require;
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::{Frame, HEAD_BYTES, MAGIC};

/// A frame has to fit a request.
const FRAME_MAX_BYTES: u32 = (2 << 20) - 1024;

impl Frame {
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
            require(FormatVersion(head[8]) <= FormatVersion::NEWEST, || {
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
