//! The write path of PutObject, UploadPart and the copies: store the pieces, check, and commit.

use berth_client::s3::{Algorithm, Checksum, Digest, Entry, Goal, Labels, Staging};
use berth_client::{Attributes, Object, ObjectInfo};

use super::WINDOW_BYTES;
use super::inflow::{Inflow, Source};
use crate::admission::memory::{FLOOR_BYTES, MemoryShare};
use crate::context::Context;
use crate::error::Result;

/// What the bytes of a write become.
pub enum Destination {
    /// The whole object, with these headers and tags.
    Object(Labels),
    /// A part of a multipart upload.
    Part { upload: u64, number: u32 },
    /// The end of the object.
    Append,
}

impl Destination {
    /// Whether a long write hands its pieces over before the commit, and what they will replace.
    fn staging(&self) -> Staging {
        match *self {
            Self::Object(_) => Staging::Object,
            Self::Part { upload, number } => Staging::Part { upload, number },
            Self::Append => Staging::Never,
        }
    }

    /// The change that commits bytes with this digest. An append keeps none, as it would cover only
    /// the end of the object.
    fn into_goal(self, digest: Digest) -> Goal {
        match self {
            Self::Object(labels) => Goal::Put(Attributes::new(), Some((labels, digest))),
            Self::Part { upload, number } => Goal::Part(upload, number, digest),
            Self::Append => Goal::Append,
        }
    }
}

pub struct Stored {
    /// The object or the part after the write.
    pub info: ObjectInfo,
    /// The checksum of the bytes that were written, by the first of the algorithms.
    pub checksum: Option<Checksum>,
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
    let mut inflow = Inflow::new(source, algorithms);
    let is_append = matches!(destination, Destination::Append);
    // This also fails for a key that may not write here, before it gets a share of memory.
    let stripe_bytes = if len == 0 { 0 } else { entry.stripe_bytes().await? };
    let needs_share = len > FLOOR_BYTES as u64;
    let share = needs_share.then(|| context.shared.memory.join(&context.request.bucket));
    let mut pacer = Pacer { left: len, stripe_bytes, share, is_append };

    let mut step = pacer.next_step();
    if pacer.left == 0 {
        // The bytes are one piece, which the client can send again if its lease has ended.
        let bytes = inflow.piece(step.piece_bytes).await?;
        let digest = inflow.finish().await?;
        let checksum = digest.checksums.first().cloned();
        let info = entry.write(destination.into_goal(digest), bytes).await?;
        return Ok(Stored { info, checksum });
    }

    // This is boxed, so that a small write does not pay for the size of its future.
    Box::pin(async {
        let mut writer = entry.writer(destination.staging()).await?;
        loop {
            writer.settle_to(step.in_flight_max_bytes).await?;
            writer.send(inflow.piece(step.piece_bytes).await?).await?;
            if pacer.left == 0 {
                break;
            }
            step = pacer.next_step();
        }
        let digest = inflow.finish().await?;
        let checksum = digest.checksums.first().cloned();
        let info = writer.finish(destination.into_goal(digest)).await?.info;
        Ok(Stored { info, checksum })
    })
    .await
}

/// Sizes the pieces of a write, so that those on their way fit in its share of memory.
struct Pacer {
    /// The bytes that no step has covered yet.
    left: u64,
    stripe_bytes: usize,
    /// A small write has none, as it needs no more than every transfer gets.
    share: Option<MemoryShare>,
    is_append: bool,
}

/// How to send the next piece.
struct Step {
    piece_bytes: usize,
    /// The piece is read only once no more than this is still on its way to the disks.
    in_flight_max_bytes: usize,
}

impl Pacer {
    fn next_step(&mut self) -> Step {
        let wanted = self.left.min(WINDOW_BYTES.max(self.stripe_bytes as u64)) as usize;
        let window = self.share.as_mut().map_or(wanted, |share| share.renew(wanted));
        // When memory is short the pieces shrink, but never those of an append: they all go into
        // one commit, which has room for few.
        let piece_bytes =
            if window == wanted || self.is_append { wanted } else { 1 << window.ilog2() };
        let piece_bytes = piece_bytes.min(self.stripe_bytes);
        // Near the end the window shrinks to what is left. There is no need to wait then, as what
        // is on its way was within the window before.
        let is_near_the_end = window as u64 == self.left;
        let in_flight_max_bytes =
            if is_near_the_end { usize::MAX } else { window.saturating_sub(piece_bytes) };
        self.left -= piece_bytes as u64;
        Step { piece_bytes, in_flight_max_bytes }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::admission::memory::MemoryPool;

    const MIB: usize = 1 << 20;

    /// The pieces of a write of 9 MiB in stripes of 4 MiB, beside `others` in the same bucket.
    fn pieces(others: usize, is_append: bool) -> Vec<usize> {
        let pool = Arc::new(MemoryPool::default());
        let _others: Vec<_> = (0..others).map(|_| pool.join("b")).collect();
        let share = Some(pool.join("b"));
        let mut pacer = Pacer { left: 9 << 20, stripe_bytes: 4 * MIB, share, is_append };
        std::iter::from_fn(|| (pacer.left > 0).then(|| pacer.next_step().piece_bytes)).collect()
    }

    #[test]
    fn pieces_shrink_when_memory_is_short_unless_they_are_appended() {
        assert_eq!(pieces(0, false), [4 * MIB, 4 * MIB, MIB]);
        assert_eq!(pieces(63, false), [MIB; 9]);
        assert_eq!(pieces(63, true), [4 * MIB, 4 * MIB, MIB]);
    }
}
