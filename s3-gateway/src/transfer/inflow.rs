//! The bytes of a write on their way in, from a request's body or from another object.

use berth_client::s3::{Algorithm, Buffer, Digest};
use bytes::Bytes;

use super::outflow::Outflow;
use crate::admission::budget::READ_BUFFER_BYTES;
use crate::body::digest::Digester;
use crate::body::incoming::Body;
use crate::body::md5_lanes::Md5Lane;
use crate::error::{Result, refuse};

/// The most that one PutObject, part or copy writes, as in S3.
pub const WRITE_MAX_BYTES: u64 = berth_client::s3::PART_MAX_BYTES;
/// The most that is hashed without yielding. A request's body comes in parts no longer than this.
const HASHED_AT_ONCE_BYTES: usize = READ_BUFFER_BYTES;

/// Where the bytes of a write come from.
pub enum Source<'a> {
    Request(Body<'a>),
    Copy(Outflow),
}

impl Source<'_> {
    /// The number of bytes, unless that is unknown or too large for one write. A form's file may
    /// turn out to have fewer.
    pub fn len(&self) -> Result<u64> {
        let len = match self {
            Self::Request(body) => body.len,
            Self::Copy(outflow) => outflow.known_len(),
        };
        match (len, self) {
            (None, _) => refuse!(MissingContentLength, "the body's length must be stated"),
            (Some(len @ ..=WRITE_MAX_BYTES), _) => Ok(len),
            (Some(len), Self::Request(_)) => {
                refuse!(
                    EntityTooLarge { ProposedSize: len, MaxSizeAllowed: WRITE_MAX_BYTES },
                    "one request writes at most 5 GiB: use a multipart upload"
                )
            }
            (_, Self::Copy(_)) => {
                refuse!(InvalidRequest, "one request copies at most 5 GiB: copy it in parts")
            }
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        match self {
            Self::Request(body) => body.next().await,
            Self::Copy(outflow) => Ok(outflow.next().await?),
        }
    }
}

/// Cuts a source into pieces, and computes its digest on the way.
pub struct Inflow<'a> {
    source: Source<'a>,
    /// What the source has given beyond the last piece.
    unused: Bytes,
    digester: Digester,
    /// A large write may have its MD5 computed together with those of others.
    pub md5_lane: Option<Md5Lane>,
}

impl<'a> Inflow<'a> {
    pub fn new(source: Source<'a>, algorithms: impl IntoIterator<Item = Algorithm>) -> Self {
        Self { source, unused: Bytes::new(), digester: Digester::new(algorithms), md5_lane: None }
    }

    /// The next `len` bytes, or the rest of a form's file if that is shorter.
    pub async fn piece(&mut self, len: usize) -> Result<Bytes> {
        let shares_md5 = self.md5_lane.as_ref().is_some_and(Md5Lane::is_worth_it);
        let hash = if shares_md5 { Digester::update_checksums } else { Digester::update };
        let piece = self.receive(len, hash).await?;
        if let Some(lane) = self.md5_lane.as_ref().filter(|_| shares_md5) {
            Box::pin(self.digester.update_md5(lane, piece.clone())).await;
        }
        Ok(piece)
    }

    /// Gives each part of a piece to `hash` as it arrives. The piece is copied unless the source
    /// gives just that at once.
    async fn receive(&mut self, len: usize, hash: fn(&mut Digester, &[u8])) -> Result<Bytes> {
        let mut buffer = None;
        let mut filled = 0;
        while filled < len {
            let is_fresh = self.unused.is_empty();
            if is_fresh {
                let Some(bytes) = self.source.next().await? else {
                    if matches!(&self.source, Source::Request(body) if body.may_be_shorter()) {
                        break;
                    }
                    refuse!(IncompleteBody, "the body is shorter than its stated length");
                };
                self.unused = bytes;
            }
            let bytes = self.unused.split_to(self.unused.len().min(len - filled));
            for slice in bytes.chunks(HASHED_AT_ONCE_BYTES) {
                hash(&mut self.digester, slice);
                if matches!(self.source, Source::Copy(_)) {
                    tokio::task::yield_now().await;
                }
            }
            // Part of a larger buffer is copied too, or it would keep all of that alive.
            if bytes.len() == len && self.unused.is_empty() && is_fresh {
                return Ok(bytes);
            }
            let buffer = buffer.get_or_insert_with(|| Buffer::new(len));
            buffer[filled..][..bytes.len()].copy_from_slice(&bytes);
            filled += bytes.len();
        }
        let mut piece = buffer.map(Buffer::freeze).unwrap_or_default();
        piece.truncate(filled);
        Ok(piece)
    }

    /// Gives the digest of all pieces, if the source has ended and passes its checks.
    pub async fn finish(mut self) -> Result<Digest> {
        if !self.unused.is_empty() || self.source.next().await?.is_some() {
            refuse!(IncompleteBody, "the body is longer than its stated length");
        }
        let digest = self.digester.finish();
        if let Source::Request(body) = self.source {
            body.verify(&digest)?;
        }
        Ok(digest)
    }
}
