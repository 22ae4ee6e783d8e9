//! Reads a range of an object in order, with the next extents already on their way.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use berth_protocol::metadata::query;
use berth_protocol::read::{Located, Readable, Reading};
use berth_rpc::backoff::Backoff;
use berth_rpc::fetch::fetch;
use berth_types::object::ReadPoint;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::time::Instant;

use crate::Part;
use crate::cluster::Cluster;
use crate::task::Task;

const WINDOW_BYTES: u64 = 16 << 20;
const WINDOW_EXTENTS: usize = 64;
/// A raw read gets a whole piece for each extent, however short that is.
const WINDOW_RAW_EXTENTS: usize = 4;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// One version of an object, and the way to it.
#[derive(Clone)]
pub struct Version {
    pub cluster: Arc<Cluster>,
    pub locker: String,
    pub name: String,
    pub point: ReadPoint,
}

impl Version {
    pub async fn locate(&self, range: Range<u64>, reading: Reading) -> Result<Located> {
        let (locker, name, resume) = (self.locker.clone(), self.name.clone(), Some(self.point));
        self.cluster.query(query::Locate { locker, name, range, resume, reading }).await
    }
}

/// The extents and holes of a range.
pub struct Download {
    version: Version,
    raw: bool,
    range: Range<u64>,
    /// All before this has been returned.
    position: u64,
    fetching: VecDeque<(Range<u64>, Task<Bytes>)>,
    /// Known and not yet fetched. With `fetching`, these are all extents up to `located_to`.
    located: VecDeque<Readable>,
    located_to: u64,
    /// When the capabilities in `located` are too near their end to use.
    stale: Instant,
    /// No more than this is fetched at once, even of one extent.
    pub limit_bytes: u32,
}

impl Download {
    pub fn new(version: Version, range: Range<u64>, raw: bool) -> Self {
        Self {
            version,
            raw,
            position: range.start,
            fetching: VecDeque::new(),
            located: VecDeque::new(),
            located_to: range.start,
            stale: Instant::now(),
            limit_bytes: u32::MAX,
            range,
        }
    }

    /// What has yet to be returned.
    pub fn rest(&self) -> Range<u64> {
        self.position..self.range.end
    }

    /// The next bytes, with holes as zeros.
    pub async fn next_bytes(&mut self) -> Result<Option<Bytes>> {
        Ok(self.next(ZEROS.len() as u64).await?.map(|part| match part {
            Part::Data(bytes) => bytes,
            Part::Hole(len) => Bytes::from_static(&ZEROS[..len as usize]),
        }))
    }

    pub async fn next(&mut self, hole_max: u64) -> Result<Option<Part>> {
        let mut backoff = Backoff::new(self.version.cluster.timeout);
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
        let Self { version: Version { locker, name, .. }, position, .. } = self;
        kind.because(format!("cannot read {locker}/{name} at byte {position}: {error}"))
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
        let whole =
            |extent: &&Readable| u64::from(extent.len) == rest && extent.len <= self.limit_bytes;
        let Some(extent) = self.located.front().filter(whole) else { return Ok(None) };
        let Cluster { cache, disks, .. } = &*self.version.cluster;
        let bytes = match cache {
            Some(cache) => cache.fetch(disks, extent).await?,
            None => fetch(disks, extent).await?,
        };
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
            let next = reader.located.front().map_or(1, |next| next.len.min(reader.limit_bytes));
            bytes < WINDOW_BYTES
                && bytes + u64::from(next) <= reader.limit_bytes.into()
                && reader.fetching.len()
                    < if reader.raw { WINDOW_RAW_EXTENTS } else { WINDOW_EXTENTS }
        };
        if self.located.is_empty() && self.located_to < self.range.end && room(self) {
            let asked = Instant::now();
            let reading = if self.raw { Reading::Raw } else { Reading::Decoded };
            let located = self.version.locate(self.located_to..self.range.end, reading).await?;
            self.accept(located, asked);
        }
        while room(self)
            && let Some(mut extent) = self.located.pop_front()
        {
            let cut = extent.offset + u64::from(self.limit_bytes);
            if let Some(rest) = extent.within(&(cut..u64::MAX)) {
                extent.len = self.limit_bytes;
                self.located.push_front(rest);
            }
            let at = extent.offset..extent.end();
            let cluster = self.version.cluster.clone();
            let work = async move { fetch(&cluster.disks, &extent).await };
            self.fetching.push_back((at, Task::spawn(work)));
        }
        Ok(())
    }

    pub fn accept(&mut self, located: Located, asked: Instant) {
        self.located = located.extents.into();
        self.located_to = located.end.clamp(self.range.start, self.range.end);
        self.stale = asked + Duration::from_millis(located.valid_ms / 3);
    }
}
