//! Reads a range of an object in order, with the next extents already on their way.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use berth_protocol::fetch::fetch;
use berth_protocol::leader::Backoff;
use berth_protocol::metadata::Query;
use berth_protocol::object::{Located, ObjectInfo, ReadPoint, Readable};
use berth_protocol::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::task::Task;

const WINDOW_BYTES: u64 = 16 << 20;
const WINDOW_EXTENTS: usize = 64;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// The next stretch of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// Bytes that passed their checksum.
    Data(Bytes),
    /// This many zeros, which no disk holds.
    Hole(u64),
}

/// A range of one version of an object, from [`Object::open`](crate::Object::open).
///
/// It holds at most 16 MiB and one stripe. It never mixes versions: it goes on with the old bytes if
/// the object is appended to, replaced or deleted, or else fails with [`ErrorKind::Changed`].
pub struct ObjectReader {
    cluster: Arc<Cluster>,
    locker: String,
    info: ObjectInfo,
    point: ReadPoint,
    range: Range<u64>,
    /// All before this has been returned.
    position: u64,
    fetching: VecDeque<(Range<u64>, Task<Bytes>)>,
    /// Known and not yet fetched. With `fetching`, these are all extents up to `located_to`.
    located: VecDeque<Readable>,
    located_to: u64,
    /// When the capabilities in `located` are too near their end to use.
    stale: Instant,
}

impl ObjectReader {
    pub(crate) async fn open(
        cluster: Arc<Cluster>,
        locker: String,
        name: String,
        range: Range<u64>,
    ) -> Result<Self> {
        let asked = Instant::now();
        let query =
            Query::Locate { locker: locker.clone(), name, range: range.clone(), resume: None };
        let mut located: Located = cluster.query(query).await?;
        let info = located.info.take();
        let info = info.ok_or_else(|| ErrorKind::Other.because("the answer lacks the object"))?;
        let range = range.start.min(info.size)..range.end.min(info.size);
        let mut reader = Self {
            cluster,
            locker,
            info,
            point: located.point,
            position: range.start,
            fetching: VecDeque::new(),
            located: VecDeque::new(),
            located_to: range.start,
            stale: asked,
            range,
        };
        reader.accept(located, asked);
        Ok(reader)
    }

    /// The object as it was when opened.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// The range that this reads: the one asked for, cut to the object's size.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// The next bytes or hole, or `None` at the end.
    pub async fn next_part(&mut self) -> Result<Option<Part>> {
        self.next(u64::MAX).await
    }

    /// The next bytes, with holes as zeros, or `None` at the end.
    pub async fn next_bytes(&mut self) -> Result<Option<Bytes>> {
        Ok(self.next(ZEROS.len() as u64).await?.map(|part| match part {
            Part::Data(bytes) => bytes,
            Part::Hole(len) => Bytes::from_static(&ZEROS[..len as usize]),
        }))
    }

    /// Writes the rest to `writer` and flushes it. Returns how many bytes that was.
    pub async fn copy_to(&mut self, mut writer: impl AsyncWrite + Unpin) -> Result<u64> {
        let failed = |error| ErrorKind::Io.because(format!("cannot write the output: {error}"));
        let start = self.position;
        while let Some(bytes) = self.next_bytes().await? {
            writer.write_all(&bytes).await.map_err(failed)?;
        }
        writer.flush().await.map_err(failed)?;
        Ok(self.position - start)
    }

    pub(crate) async fn into_bytes(mut self) -> Result<Bytes> {
        let len = self.range.end - self.position;
        let mut all = Vec::new();
        while let Some(bytes) = self.next_bytes().await? {
            if bytes.len() as u64 == len {
                return Ok(bytes);
            }
            if all.is_empty() && usize::try_from(len).map_or(true, |n| all.try_reserve(n).is_err())
            {
                let message = format!("{len} bytes do not fit in memory: read them as a stream");
                return Err(ErrorKind::Invalid.because(message));
            }
            all.extend_from_slice(&bytes);
        }
        Ok(all.into())
    }

    async fn next(&mut self, hole_max: u64) -> Result<Option<Part>> {
        let mut backoff = Backoff::new(self.cluster.timeout);
        while self.position < self.range.end {
            let attempted = Instant::now();
            let error = match self.attempt(hole_max).await {
                Ok(part) => return Ok(Some(part)),
                Err(error) => error,
            };
            backoff.forgive(&error, attempted);
            // Asking again renews the capabilities, and finds disks that have moved.
            self.fetching.clear();
            self.located.clear();
            self.located_to = self.position;
            match error.kind() {
                ErrorKind::Expired | ErrorKind::Unavailable => {
                    backoff.wait(self.explain(ErrorKind::Unavailable, &error)).await?;
                }
                ErrorKind::Corrupt => return Err(self.explain(ErrorKind::Corrupt, &error)),
                _ => return Err(error),
            }
        }
        Ok(None)
    }

    fn explain(&self, kind: ErrorKind, error: &Error) -> Error {
        let Self { locker, info, position, .. } = self;
        kind.because(format!("cannot read {locker}/{} at byte {position}: {error}", info.name))
    }

    async fn attempt(&mut self, hole_max: u64) -> Result<Part> {
        if let Some(bytes) = self.fetch_if_alone().await? {
            return Ok(Part::Data(bytes));
        }
        self.look_ahead().await?;
        if let Some((extent, task)) = self.fetching.front_mut()
            && extent.start == self.position
        {
            let bytes = task.await?;
            self.position = extent.end;
            self.fetching.pop_front();
            return Ok(Part::Data(bytes));
        }
        let next_data = self.fetching.front().map_or(self.located_to, |(extent, _)| extent.start);
        let len = (next_data - self.position).min(hole_max);
        self.position += len;
        Ok(Part::Hole(len))
    }

    /// A small read is one extent, and needs no task.
    async fn fetch_if_alone(&mut self) -> Result<Option<Bytes>> {
        let rest = self.range.end - self.position;
        let whole = |extent: &&Readable| u64::from(extent.len) == rest;
        let Some(extent) = self.located.front().filter(whole) else { return Ok(None) };
        let bytes = fetch(&self.cluster.disks, extent).await?;
        self.position = self.range.end;
        Ok(Some(bytes))
    }

    async fn look_ahead(&mut self) -> Result<()> {
        if Instant::now() >= self.stale
            && let Some(first) = self.located.front()
        {
            self.located_to = first.offset;
            self.located.clear();
        }
        let room = |reader: &Self| {
            let bytes: u64 = reader.fetching.iter().map(|(at, _)| at.end - at.start).sum();
            bytes < WINDOW_BYTES && reader.fetching.len() < WINDOW_EXTENTS
        };
        if self.located.is_empty() && self.located_to < self.range.end && room(self) {
            let asked = Instant::now();
            let query = Query::Locate {
                locker: self.locker.clone(),
                name: self.info.name.clone(),
                range: self.located_to..self.range.end,
                resume: Some(self.point),
            };
            let located = self.cluster.query(query).await?;
            self.accept(located, asked);
        }
        while room(self)
            && let Some(extent) = self.located.pop_front()
        {
            let at = extent.offset..extent.offset + u64::from(extent.len);
            let cluster = self.cluster.clone();
            let work = async move { fetch(&cluster.disks, &extent).await };
            self.fetching.push_back((at, Task::spawn(work)));
        }
        Ok(())
    }

    fn accept(&mut self, located: Located, asked: Instant) {
        self.located = located.extents.into();
        self.located_to = located.end.clamp(self.range.start, self.range.end);
        self.stale = asked + Duration::from_millis(located.valid_ms / 3);
    }
}
