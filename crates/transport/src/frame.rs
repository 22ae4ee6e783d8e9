//! A frame is a 20-byte prefix, an encoded header, and a payload that is never encoded.

use std::io;

use berth_buffer::{AlignedBuf, crc32c};
use berth_types::limits::{INLINE_MAX_BYTES, STRIPE_MAX_BYTES};
use bytes::{Buf, BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt};

pub const PREFIX_BYTES: usize = 20;
/// The largest header that a client may send.
pub const CLIENT_HEADER_MAX_BYTES: usize = 2 << 20;
/// The largest header from a server: Raft's messages travel in one.
pub const SERVER_HEADER_MAX_BYTES: usize = 9 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request = 1,
    Answer = 2,
    Failure = 3,
    /// The server is alive, and still at work on this connection's requests.
    Working = 4,
    /// A request whose payload is only announced, and waits in the caller for credit.
    Offer = 5,
    /// The server has room for an offer's payload.
    Credit = 6,
    Payload = 7,
    /// The caller no longer wants a request. It is dropped if it has not been admitted.
    Withdraw = 8,
}

pub struct Frame {
    pub kind: Kind,
    pub id: u64,
    pub header: Bytes,
    pub payload: Bytes,
}

impl Frame {
    pub fn new(kind: Kind, id: u64, header: impl Into<Bytes>) -> Self {
        Self { kind, id, header: header.into(), payload: Bytes::new() }
    }

    /// A frame that is its prefix alone.
    pub fn signal(kind: Kind, id: u64) -> Self {
        Self::new(kind, id, Bytes::new())
    }

    /// What follows the header.
    pub fn body(&self) -> &[u8] {
        if self.kind == Kind::Offer { &[] } else { &self.payload }
    }

    /// Writes all but the body.
    pub fn put_head(&self, out: &mut Vec<u8>) {
        out.put_u8(self.kind as u8);
        out.put_uint(self.header.len() as u64, 3);
        out.put_u32(self.payload.len() as u32);
        out.put_u64(self.id);
        out.put_u32(crc32c(&self.header));
        out.put_slice(&self.header);
    }
}

#[derive(Debug)]
pub struct Prefix {
    pub kind: Kind,
    pub header_len: usize,
    pub payload_len: usize,
    pub id: u64,
    header_crc: u32,
}

pub fn malformed(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

impl Prefix {
    /// Reads a prefix, and refuses lengths past the caps before any memory is taken for them.
    pub async fn read(from: &mut (impl AsyncRead + Unpin), header_max: usize) -> io::Result<Self> {
        let mut bytes = [0; PREFIX_BYTES];
        from.read_exact(&mut bytes).await?;
        let mut bytes = &bytes[..];
        let kind = match bytes.get_u8() {
            1 => Kind::Request,
            2 => Kind::Answer,
            3 => Kind::Failure,
            4 => Kind::Working,
            5 => Kind::Offer,
            6 => Kind::Credit,
            7 => Kind::Payload,
            8 => Kind::Withdraw,
            other => return Err(malformed(format!("{other} is not a kind of frame"))),
        };
        let header_len = bytes.get_uint(3) as usize;
        let payload_len = bytes.get_u32() as usize;
        let (header_max, payload_max) = match kind {
            Kind::Request => (header_max, INLINE_MAX_BYTES),
            Kind::Offer | Kind::Answer => (header_max, STRIPE_MAX_BYTES as usize),
            Kind::Failure => (header_max, 0),
            Kind::Payload => (0, STRIPE_MAX_BYTES as usize),
            Kind::Working | Kind::Credit | Kind::Withdraw => (0, 0),
        };
        if header_len > header_max || payload_len > payload_max {
            return Err(malformed(format!(
                "a frame of {header_len} + {payload_len} bytes is too large"
            )));
        }
        Ok(Self { kind, header_len, payload_len, id: bytes.get_u64(), header_crc: bytes.get_u32() })
    }

    pub async fn header(&self, from: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
        let mut header = vec![0; self.header_len];
        from.read_exact(&mut header).await?;
        if crc32c(&header) != self.header_crc {
            return Err(malformed("a frame's header fails its checksum"));
        }
        Ok(header)
    }

    pub async fn payload(&self, from: &mut (impl AsyncRead + Unpin)) -> io::Result<Bytes> {
        if self.payload_len == 0 {
            return Ok(Bytes::new());
        }
        let mut payload = AlignedBuf::new(self.payload_len);
        from.read_exact(&mut payload).await?;
        Ok(payload.freeze())
    }

    pub async fn skip_payload(&self, from: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        let mut payload = from.take(self.payload_len as u64);
        tokio::io::copy(&mut payload, &mut tokio::io::sink()).await.map(drop)
    }
}
