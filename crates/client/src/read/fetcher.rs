//! Fetches a range of an object in order, with the next extents already on their way.

use std::collections::VecDeque;
use std::ops::Range;

use berth_protocol::read::{Located, Readable, Reading};
use berth_rpc::backoff::Backoff;
use berth_rpc::fetch::fetch;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::time::Instant;

use super::locator::{Locator, renewal_time};
use crate::task::Task;

/// The window: one read has about this many bytes on their way at once, in at most so many extents.
const WINDOW_BYTES: u64 = 16 << 20;
const WINDOW_EXTENTS: usize = 64;
/// A raw read has fewer, because it gets a whole piece for each extent, however short that is.
const WINDOW_RAW_EXTENTS: usize = 4;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// The next stretch of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// Bytes that passed their checksum.
    Data(Bytes),
    /// This many zeros, which no disk holds.
    Hole(u64),
}

/// The form in which stored bytes are fetched.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// As they were written, with any codec undone.
    Decoded,
    /// As the disks hold them.
    Raw,
}

/// Gives the extents and holes of a range.
///
/// The bytes before `position` have been returned. The extents from there to `located_to` are first
/// those in `fetching`, and then those in `waiting`. The rest of the range has yet to be located.
pub struct Fetcher {
    pub locator: Locator,
    form: Form,
    range: Range<u64>,
    position: u64,
    fetching: VecDeque<(Range<u64>, Task<Bytes>)>,
    waiting: VecDeque<Readable>,
    located_to: u64,
    /// When the extents in `waiting` must be located again, for fresh capabilities.
    renew_at: Instant,
    /// No more than this is fetched at once, even of one extent.
    pub limit_bytes: u32,
}

impl Fetcher {
    pub fn new(locator: Locator, range: Range<u64>, form: Form) -> Self {
        Self {
            locator,
            form,
            position: range.start,
            fetching: VecDeque::new(),
            waiting: VecDeque::new(),
            located_to: range.start,
            renew_at: Instant::now(),
            limit_bytes: u32::MAX,
            range,
        }
    }

    /// Takes the next extents, which the leader was asked for at `asked`.
    pub fn accept(&mut self, located: Located, asked: Instant) {
        self.waiting = located.extents.into();
        self.located_to = located.end.clamp(self.range.start, self.range.end);
        self.renew_at = renewal_time(asked, located.valid_ms);
    }

    pub fn form(&self) -> Form {
        self.form
    }

    /// What has yet to be returned.
    pub fn rest(&self) -> Range<u64> {
        self.position..self.range.end
    }

    /// The next bytes, with holes as zeros.
    pub async fn next_bytes(&mut self) -> Result<Option<Bytes>> {
        Ok(self.next_part(ZEROS.len() as u64).await?.map(|part| match part {
            Part::Data(bytes) => bytes,
            Part::Hole(len) => Bytes::from_static(&ZEROS[..len as usize]),
        }))
    }

    /// The next bytes, or up to `hole_max` bytes of a hole. It retries until the timeout.
    pub async fn next_part(&mut self, hole_max: u64) -> Result<Option<Part>> {
        let mut backoff = Backoff::new(self.locator.cluster.timeout);
        self.locator.note_progress();
        while self.position < self.range.end {
            let attempted = Instant::now();
            let error = match self.attempt(hole_max).await {
                Ok(part) => {
                    if self.position == self.range.end {
                        self.locator.keep_alive = None;
                    }
                    return Ok(Some(part));
                }
                Err(error) => error,
            };
            backoff.forgive(&error, attempted);
            // Locating the rest again renews the capabilities, and finds pieces that have moved.
            self.fetching.clear();
            self.waiting.clear();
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

    async fn attempt(&mut self, hole_max: u64) -> Result<Part> {
        if let Some(bytes) = self.fetch_if_one_extent().await? {
            return Ok(Part::Data(bytes));
        }
        self.fill_window().await?;
        if let Some((extent, task)) = self.fetching.front_mut()
            && extent.start == self.position
        {
            let bytes = task.await?;
            self.position = extent.end;
            self.fetching.pop_front();
            return Ok(Part::Data(bytes));
        }
        // No extent starts here, so there is a hole up to the next.
        let next_data = self.fetching.front().map_or(self.located_to, |(extent, _)| extent.start);
        let len = (next_data - self.position).min(hole_max);
        self.position += len;
        Ok(Part::Hole(len))
    }

    /// Fetches the rest of the range if that is one extent, as a small read is. It needs no task,
    /// and may come from the cache.
    async fn fetch_if_one_extent(&mut self) -> Result<Option<Bytes>> {
        let rest = self.range.end - self.position;
        let is_all =
            |extent: &&Readable| u64::from(extent.len) == rest && extent.len <= self.limit_bytes;
        let Some(extent) = self.waiting.front().filter(is_all) else { return Ok(None) };
        let cache = &self.locator.cluster.cache;
        let disks = &self.locator.cluster.disks;
        let bytes = match cache {
            Some(cache) => cache.fetch(disks, extent).await?,
            None => fetch(disks, extent).await?,
        };
        self.position = self.range.end;
        Ok(Some(bytes))
    }

    /// Starts to fetch extents until the window is full. It locates more first if none is waiting.
    async fn fill_window(&mut self) -> Result<()> {
        if Instant::now() >= self.renew_at
            && let Some(first) = self.waiting.front()
        {
            self.located_to = first.offset;
            self.waiting.clear();
        }
        if self.waiting.is_empty() && self.located_to < self.range.end && self.window_has_room() {
            let reading = match self.form {
                Form::Decoded => Reading::Decoded,
                Form::Raw => Reading::Raw,
            };
            let asked = Instant::now();
            let located = self.locator.locate(self.located_to..self.range.end, reading).await?;
            self.accept(located, asked);
        }
        while self.window_has_room()
            && let Some(mut extent) = self.waiting.pop_front()
        {
            let cut = extent.offset + u64::from(self.limit_bytes);
            if let Some(over_limit) = extent.within(&(cut..u64::MAX)) {
                extent.len = self.limit_bytes;
                self.waiting.push_front(over_limit);
            }
            let range = extent.offset..extent.end();
            let cluster = self.locator.cluster.clone();
            let task = Task::spawn(async move { fetch(&cluster.disks, &extent).await });
            self.fetching.push_back((range, task));
        }
        Ok(())
    }

    /// The bytes that are on their way, or have come and wait to be returned.
    pub fn bytes_ahead(&self) -> u64 {
        self.fetching.iter().map(|(range, _)| range.end - range.start).sum()
    }

    fn window_has_room(&self) -> bool {
        let bytes = self.bytes_ahead();
        let next_len = self.waiting.front().map_or(1, |next| next.len.min(self.limit_bytes));
        let max_extents = match self.form {
            Form::Decoded => WINDOW_EXTENTS,
            Form::Raw => WINDOW_RAW_EXTENTS,
        };
        bytes < WINDOW_BYTES
            && bytes + u64::from(next_len) <= self.limit_bytes.into()
            && self.fetching.len() < max_extents
    }

    fn explain(&self, kind: ErrorKind, error: &Error) -> Error {
        let Locator { locker, name, .. } = &self.locator;
        kind.because(format!("cannot read {locker}/{name} at byte {}: {error}", self.position))
    }
}
