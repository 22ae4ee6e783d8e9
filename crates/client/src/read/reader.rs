//! An open read: of an object's bytes, or of what filters make of them.

use std::ops::Range;
use std::sync::Arc;

use berth_protocol::metadata::query;
use berth_protocol::read::{ONE_FETCH_MAX_BYTES, Reading};
use berth_types::error::require;
use berth_types::function::Call;
use berth_types::object::ObjectInfo;
use berth_types::s3::Labels;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use super::fetcher::{Fetcher, Form, Part};
use super::filter_runner::{FilterRunner, IfBusy};
use super::local_run::LocalRun;
use super::locator::Locator;
use crate::connection::Cluster;

/// How to read an object, for [`Object::open_with`](crate::Object::open_with).
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    functions: Vec<Call>,
    raw: bool,
    if_busy: IfBusy,
}

impl ReadOptions {
    /// A plain read, through the functions that are attached.
    pub fn new() -> Self {
        Self::default()
    }

    /// Through one more function, after those that are attached. It runs on the osd-nodes.
    pub fn function(mut self, call: Call) -> Self {
        self.functions.push(call);
        self
    }

    /// The bytes as they are stored, through no function. A piece that went through a codec is
    /// given whole, for each run of the range that lies in it.
    pub fn raw(self) -> Self {
        Self { raw: true, ..self }
    }

    /// If the read has filters and their first node has more to run than threads, asking for the
    /// first bytes fails with [`ErrorKind::Busy`] and does not wait. Asking again waits.
    pub fn unless_busy(self) -> Self {
        Self { if_busy: IfBusy::Fail, ..self }
    }
}

/// A range of one version of an object, from [`Object::open`](crate::Object::open).
///
/// It holds at most 16 MiB and one stripe, or 64 MiB of filters' output. It never mixes versions:
/// it goes on with the old bytes if the object is changed or deleted, or else fails with
/// [`ErrorKind::Changed`]. The cluster keeps those bytes until it ends or is dropped, or has not
/// been read from for ten minutes. It ends with `None` only if every function has ended well.
pub struct ObjectReader {
    info: ObjectInfo,
    labels: Labels,
    range: Range<u64>,
    source: Source,
}

enum Source {
    Stored(Box<Fetcher>),
    Filtered(Box<FilterRunner>),
}

impl ObjectReader {
    pub(crate) async fn open(
        cluster: Arc<Cluster>,
        locker: String,
        name: String,
        range: Range<u64>,
        ReadOptions { functions, raw, if_busy }: ReadOptions,
    ) -> Result<Self> {
        require(!raw || functions.is_empty(), || "a raw read goes through no function".into())?;
        let reading = if raw { Reading::Raw } else { Reading::Filtered(functions) };
        Self::open_as(cluster, locker, name, range, reading, if_busy).await
    }

    /// Has the leader locate the start of `range`, which fixes the version that is read.
    pub(crate) async fn open_as(
        cluster: Arc<Cluster>,
        locker: String,
        name: String,
        range: Range<u64>,
        reading: Reading,
        if_busy: IfBusy,
    ) -> Result<Self> {
        let form = if matches!(reading, Reading::Raw) { Form::Raw } else { Form::Decoded };
        let query = query::Locate {
            locker: locker.clone(),
            name: name.clone(),
            range: range.clone(),
            resume: None,
            reading,
        };
        let asked = Instant::now();
        let mut located = cluster.query(query).await?;
        let missing = || ErrorKind::Other.because("the answer lacks the object");
        let info = located.info.take().ok_or_else(missing)?;
        let labels = located.labels.take().unwrap_or_default();
        let range = range.start.min(info.size)..range.end.min(info.size);
        let mut locator = Locator { cluster, locker, name, point: located.point, keep_alive: None };
        if range.end.saturating_sub(range.start) > ONE_FETCH_MAX_BYTES || located.extents.len() > 1
        {
            locator.keep_version(asked, located.valid_ms);
        }
        let source = if located.filter_capability.is_some() {
            let runner = FilterRunner::new(locator, range.clone(), located, asked, if_busy)?;
            Source::Filtered(runner.into())
        } else {
            let mut fetcher = Fetcher::new(locator, range.clone(), form);
            fetcher.accept(located, asked);
            Source::Stored(fetcher.into())
        };
        Ok(Self { info, labels, range, source })
    }

    /// The object as it was when opened.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// The range of the object that this reads: the one asked for, cut to the object's size.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// How many bytes it gives in all, unless it is raw or has filters.
    pub fn known_len(&self) -> Option<u64> {
        match &self.source {
            Source::Stored(fetcher) if fetcher.form() == Form::Decoded => {
                Some(self.range.end - self.range.start)
            }
            _ => None,
        }
    }

    /// The next bytes or hole, or `None` at the end.
    pub async fn next_part(&mut self) -> Result<Option<Part>> {
        match &mut self.source {
            Source::Stored(fetcher) => fetcher.next_part(u64::MAX).await,
            Source::Filtered(runner) => Ok(runner.next_bytes().await?.map(Part::Data)),
        }
    }

    /// The next bytes, with holes as zeros, or `None` at the end.
    pub async fn next_bytes(&mut self) -> Result<Option<Bytes>> {
        match &mut self.source {
            Source::Stored(fetcher) => fetcher.next_bytes().await,
            Source::Filtered(runner) => runner.next_bytes().await,
        }
    }

    /// Writes the rest to `writer` and flushes it. Returns how many bytes that was.
    pub async fn copy_to(&mut self, mut writer: impl AsyncWrite + Unpin) -> Result<u64> {
        let failed = |error| ErrorKind::Io.because(format!("cannot write the output: {error}"));
        let mut written = 0;
        while let Some(bytes) = self.next_bytes().await? {
            writer.write_all(&bytes).await.map_err(failed)?;
            written += bytes.len() as u64;
        }
        writer.flush().await.map_err(failed)?;
        Ok(written)
    }

    /// All the rest, in memory.
    pub async fn into_bytes(mut self) -> Result<Bytes> {
        let known = self.known_len();
        let mut all = Vec::new();
        while let Some(bytes) = self.next_bytes().await? {
            if Some(bytes.len() as u64) == known {
                return Ok(bytes);
            }
            // Room for all is taken at once if the length is known.
            let more = known.filter(|_| all.is_empty()).unwrap_or(bytes.len() as u64);
            if usize::try_from(more).map_or(true, |more| all.try_reserve(more).is_err()) {
                let message = "the bytes do not fit in memory: read them as a stream";
                return Err(ErrorKind::Invalid.because(message));
            }
            all.extend_from_slice(&bytes);
        }
        Ok(all.into())
    }

    /// The object's S3 headers and tags, for the gateway. It is no part of the API.
    #[doc(hidden)]
    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    /// Fetches at most `bytes` ahead from now on. It is for the S3 gateway, and no part of the API.
    #[doc(hidden)]
    pub fn limit_window(&mut self, bytes: u32) {
        match &mut self.source {
            Source::Stored(fetcher) => fetcher.limit_bytes = bytes.max(1),
            Source::Filtered(runner) => runner.limit_window(bytes as usize),
        }
    }

    /// Keeps its version however long it is not read from. It is for the S3 gateway, and no part
    /// of the API.
    #[doc(hidden)]
    pub fn keep_while_open(&self) {
        let locator = match &self.source {
            Source::Stored(fetcher) => &fetcher.locator,
            Source::Filtered(runner) => &runner.locator,
        };
        if let Some(keep_alive) = &locator.keep_alive {
            keep_alive.never_idle();
        }
    }

    /// The most that it has fetched ahead. It is for the S3 gateway, and no part of the API.
    #[doc(hidden)]
    pub fn bytes_ahead(&self) -> usize {
        match &self.source {
            Source::Stored(fetcher) => fetcher.bytes_ahead() as usize,
            Source::Filtered(runner) => runner.bytes_ahead(),
        }
    }

    /// What `berth get --at client` needs to run the filters itself. It is no part of the API.
    #[doc(hidden)]
    pub fn local_run(&self) -> Option<LocalRun> {
        if let Source::Filtered(runner) = &self.source { Some(runner.local_run()) } else { None }
    }
}
