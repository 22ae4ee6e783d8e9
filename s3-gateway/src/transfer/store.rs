//! The write path of PutObject, UploadPart and the copies: store the pieces, check, and commit.

use berth_client::s3::{Algorithm, Checksum, Digest, Entry, Goal, Labels, Staging, Writer};
use berth_client::{Attributes, LockInfo, Object, ObjectInfo};
use berth_types::limits::{COMMIT_MAX_PIECES, STRIPE_DEFAULT_BYTES};
use bytes::Bytes;

use super::WINDOW_BYTES;
use super::inflow::{Inflow, Source};
use crate::admission::window::{FLOOR_BYTES, Window};
use crate::calls::needs::SMALL_BODY_BYTES;
use crate::context::Context;
use crate::error::Result;

/// A write of up to this size is read whole before it is stored, if its window allows that.
const WHOLE_MAX_BYTES: u64 = STRIPE_DEFAULT_BYTES as u64;
/// An append's pieces all go into one commit, so they shrink only as far as makes about so many.
const APPEND_PIECES: u64 = COMMIT_MAX_PIECES as u64 / 4;
/// What is kept of a piece until its commit.
const RECEIPTS_BYTES: usize = 1 << 10;

/// What the bytes of a write become.
pub struct Destination {
    staging: Staging,
    labels: Labels,
    lock: Option<LockInfo>,
}

impl Destination {
    /// The whole object, with these headers and tags, and any lock.
    pub fn object(labels: Labels, lock: Option<LockInfo>) -> Self {
        Self { staging: Staging::Object, labels, lock }
    }

    /// A part of a multipart upload.
    pub fn part(upload: u64, number: u32) -> Self {
        Self { staging: Staging::Part { upload, number }, labels: Labels::default(), lock: None }
    }

    /// The end of the object.
    pub fn append() -> Self {
        Self { staging: Staging::Never, labels: Labels::default(), lock: None }
    }

    /// The change that commits bytes with this digest. An append keeps none, as it would cover only
    /// the end of the object.
    fn into_goal(self, digest: Digest) -> Goal {
        match self.staging {
            Staging::Object => match self.lock {
                Some(lock) => Goal::Locked(self.labels, digest, lock),
                None => Goal::Put(Attributes::new(), Some((self.labels, digest))),
            },
            Staging::Part { upload, number } => Goal::Part(upload, number, digest),
            Staging::Never => Goal::Append,
        }
    }
}

pub struct Stored {
    /// The object or the part after the write.
    pub info: ObjectInfo,
    /// The checksum of the bytes that were written, by the first of the algorithms.
    pub checksum: Option<Checksum>,
}

/// The bytes of a write, between its source's end and its commit.
enum Received {
    /// They are in memory, so the client can send them again if its lease has ended.
    Whole(Bytes),
    /// They are on the disks, or on their way there.
    Streamed(Box<Writer>),
}

/// Stores all of `source`, with a checksum by each of `algorithms`. It commits only after the
/// source has passed its checks, so a write that fails leaves `object` as it was.
pub async fn store(
    context: &Context,
    object: &Object,
    source: Source<'_>,
    algorithms: impl IntoIterator<Item = Algorithm>,
    destination: Destination,
) -> Result<Stored> {
    let entry = Entry(object);
    let len = source.len()?;
    let staging = destination.staging;
    let mut inflow = Inflow::new(source, algorithms);
    let mut window = None;
    if len > SMALL_BODY_BYTES as u64 {
        window = Some(context.window(floor_bytes(len, staging)).await?);
        inflow.md5_lane =
            Some(context.shared.md5_groups.join(&context.key.name, &context.request.bucket));
    }
    let is_whole = len <= WHOLE_MAX_BYTES
        && window.as_mut().is_none_or(|window| window.renew(len as usize, 0) >= len as usize);

    // The streamed path is boxed, so that a small write does not pay for the size of its futures.
    let received = match &mut window {
        Some(window) if !is_whole => {
            let streaming = stream(context, &entry, &mut inflow, len, staging, window);
            Received::Streamed(Box::pin(streaming).await?.into())
        }
        _ => {
            if len > 0 {
                entry.require_writable().await?;
            }
            Received::Whole(inflow.piece(len as usize).await?)
        }
    };

    let digest = inflow.finish().await?;
    let checksum = digest.checksums.first().cloned();
    let goal = destination.into_goal(digest);
    let info = match received {
        Received::Whole(bytes) => entry.write(goal, bytes).await?,
        Received::Streamed(writer) => Box::pin(writer.finish(goal)).await?.info,
    };
    Ok(Stored { info, checksum })
}

/// Sends up to `len` bytes to the disks, in pieces that keep those on their way within the window.
async fn stream(
    context: &Context,
    entry: &Entry<'_>,
    inflow: &mut Inflow<'_>,
    len: u64,
    staging: Staging,
    window: &mut Window,
) -> Result<Writer> {
    let mut writer = entry.writer(staging).await?;
    let stripe_bytes = writer.stripe_bytes();
    let receipts_bytes = unstaged_pieces(len, staging, stripe_bytes) * RECEIPTS_BYTES;
    context.grant.grow(writer.extra_max_bytes() + receipts_bytes).await?;

    let wanted_bytes = len.min(WINDOW_BYTES) as usize;
    let mut window_bytes = 0;
    let mut left = len;
    while left > 0 {
        window_bytes = window.renew(wanted_bytes, window_bytes);
        let piece_bytes = piece_bytes(window_bytes, wanted_bytes, stripe_bytes).min(left as usize);
        writer.settle_to(window_bytes - piece_bytes).await?;
        let piece = inflow.piece(piece_bytes).await?;
        if piece.is_empty() {
            break;
        }
        left -= piece.len() as u64;
        writer.send(piece).await?;
    }
    Ok(writer)
}

/// The smallest window of a write, and so its smallest piece.
fn floor_bytes(len: u64, staging: Staging) -> usize {
    let floor = match staging {
        Staging::Never => len.div_ceil(APPEND_PIECES).next_power_of_two().min(WHOLE_MAX_BYTES),
        Staging::Object | Staging::Part { .. } => 0,
    };
    floor.max(FLOOR_BYTES as u64).min(len) as usize
}

/// The most pieces that a write keeps for its commit, unless it hands them over as it goes.
fn unstaged_pieces(len: u64, staging: Staging, stripe_bytes: usize) -> usize {
    if staging != Staging::Never {
        return 0;
    }
    (len as usize).div_ceil(floor_bytes(len, staging).min(stripe_bytes)).min(COMMIT_MAX_PIECES)
}

/// A piece is a whole stripe, unless memory is short.
fn piece_bytes(window_bytes: usize, wanted_bytes: usize, stripe_bytes: usize) -> usize {
    let most = if window_bytes >= wanted_bytes { wanted_bytes } else { 1 << window_bytes.ilog2() };
    most.min(stripe_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn pieces_shrink_when_memory_is_short() {
        assert_eq!(piece_bytes(9 * MIB, 9 * MIB, 4 * MIB), 4 * MIB);
        assert_eq!(piece_bytes(3 * MIB, 3 * MIB, 4 * MIB), 3 * MIB);
        assert_eq!(piece_bytes(3 * MIB, 9 * MIB, 4 * MIB), 2 * MIB);
    }

    #[test]
    fn an_appends_pieces_shrink_too_but_always_fit_in_one_commit() {
        assert_eq!(floor_bytes(64 << 20, Staging::Never), FLOOR_BYTES);
        for len in [300 << 10, 256 << 20, (1 << 30) + 1, 5 << 30] {
            let piece_bytes = piece_bytes(floor_bytes(len, Staging::Never), 16 * MIB, 4 * MIB);
            let pieces = (len as usize).div_ceil(piece_bytes);
            assert!(pieces <= 1280, "{len} bytes in {pieces} pieces");
            assert_eq!(unstaged_pieces(len, Staging::Never, 4 * MIB), pieces);
        }
    }
}
