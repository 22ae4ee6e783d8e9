//! Moves an object's bytes in and out, within the transfer's share of memory.

use berth_client::s3::{Algorithm, Buffer, Digest, Entry, Goal, Staging};
use berth_client::{Object, ObjectInfo, ObjectReader};
use bytes::Bytes;

use crate::admission::memory::{FLOOR_BYTES, Grant};
use crate::body::incoming::{Body, Sums};
use crate::error::{Result, refuse};
use crate::gateway::Context;

/// Of one PutObject, part or copy, as in S3.
const WRITE_MAX_BYTES: u64 = 5 << 30;
const WINDOW_BYTES: u64 = 16 << 20;

/// An object's bytes on their way out.
pub struct Outflow {
    reader: ObjectReader,
    grant: Option<Grant>,
}

impl Outflow {
    pub fn new(context: &Context, bucket: &str, reader: ObjectReader) -> Self {
        let small = reader.known_len().is_some_and(|len| len <= FLOOR_BYTES as u64 / 2);
        Self { reader, grant: (!small).then(|| context.gateway.memory.join(bucket)) }
    }

    pub async fn next(&mut self) -> berth_client::Result<Option<Bytes>> {
        if let Some(grant) = &mut self.grant {
            // The bytes given last are still being sent while the next are fetched.
            let wanted = 2 * self.reader.known_len().unwrap_or(WINDOW_BYTES).min(WINDOW_BYTES);
            let window = grant.renew(wanted as usize) / 2;
            self.reader.limit_window(if window as u64 == wanted / 2 {
                window as u32
            } else {
                1 << window.ilog2()
            });
        }
        self.reader.next_bytes().await
    }
}

pub enum Source<'a> {
    Request(Body<'a>),
    Copy(Outflow),
}

impl Source<'_> {
    fn len(&self) -> Result<u64> {
        let len = match self {
            Self::Request(body) => body.len,
            Self::Copy(outflow) => outflow.reader.known_len(),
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

/// A source that is cut into pieces and summed.
struct Inflow<'a> {
    source: Source<'a>,
    unused: Bytes,
    sums: Sums,
}

impl Inflow<'_> {
    async fn piece(&mut self, len: usize) -> Result<Bytes> {
        let (mut buffer, mut filled) = (None, 0);
        while filled < len {
            if self.unused.is_empty() {
                let Some(bytes) = self.source.next().await? else {
                    refuse!(IncompleteBody, "the body is shorter than its stated length");
                };
                self.unused = bytes;
            }
            let bytes = self.unused.split_to(self.unused.len().min(len - filled));
            self.sums.update(&bytes);
            if bytes.len() == len {
                return Ok(bytes);
            }
            buffer.get_or_insert_with(|| Buffer::new(len))[filled..][..bytes.len()]
                .copy_from_slice(&bytes);
            filled += bytes.len();
        }
        Ok(buffer.map(Buffer::freeze).unwrap_or_default())
    }

    async fn finish(mut self) -> Result<Digest> {
        if self.source.next().await?.is_some() {
            refuse!(IncompleteBody, "the body is longer than its stated length");
        }
        let digest = self.sums.finish();
        if let Source::Request(body) = self.source {
            body.verify(&digest)?;
        }
        Ok(digest)
    }
}

/// Stores all of `source`, and commits it as `goal` only if it passes its checks. With no goal it is appended.
pub async fn store(
    context: &Context,
    object: &Object,
    source: Source<'_>,
    algorithms: Vec<Algorithm>,
    goal: Option<impl FnOnce(Digest) -> Goal>,
) -> Result<(ObjectInfo, Digest)> {
    let (entry, mut left, appends) = (Entry(object), source.len()?, goal.is_none());
    let goal = |digest: &Digest| goal.map_or(Goal::Append, |goal| goal(digest.clone()));
    let mut inflow = Inflow { source, unused: Bytes::new(), sums: Sums::new(algorithms) };
    let stripe = if left == 0 { 0 } else { entry.stripe_bytes().await? };
    let mut grant =
        (left > FLOOR_BYTES as u64).then(|| context.gateway.memory.join(&context.request.bucket));
    // The bytes that it may hold, and the next piece's part of them.
    let mut plan = |left: u64| {
        let wanted = left.min(WINDOW_BYTES.max(stripe as u64)) as usize;
        let window = grant.as_mut().map_or(wanted, |grant| grant.renew(wanted));
        // An append's pieces are one commit, which has room for few.
        let whole = window == wanted || appends;
        (window, if whole { wanted } else { 1 << window.ilog2() }.min(stripe))
    };
    if plan(left).1 as u64 == left {
        let bytes = inflow.piece(left as usize).await?;
        let digest = inflow.finish().await?;
        return Ok((entry.write(goal(&digest), bytes).await?, digest));
    }
    let streamed = async {
        let mut writer =
            entry.writer(if appends { Staging::Never } else { Staging::Object }).await?;
        while left > 0 {
            let (window, len) = plan(left);
            // Near the end less is wanted, and what is on its way was within the last window.
            writer
                .settle_to(if window as u64 == left {
                    usize::MAX
                } else {
                    window.saturating_sub(len)
                })
                .await?;
            writer.send(inflow.piece(len).await?).await?;
            left -= len as u64;
        }
        let digest = inflow.finish().await?;
        Ok((writer.finish(goal(&digest)).await?.info, digest))
    };
    Box::pin(streamed).await
}
