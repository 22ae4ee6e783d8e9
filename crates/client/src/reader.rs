//! An open read: of an object's bytes, or of what filters make of them.

use std::ops::Range;
use std::sync::Arc;

use berth_protocol::metadata::query;
use berth_protocol::read::{Located, Reading};
use berth_types::error::require;
use berth_types::function::Call;
use berth_types::object::ObjectInfo;
use berth_types::s3::Labels;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::download::{Download, Version};
use crate::filtering::Filtering;
use crate::local::LocalRun;

/// How to read an object, for [`Object::open_with`](crate::Object::open_with).
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    functions: Vec<Call>,
    raw: bool,
    unless_busy: bool,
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
        Self { unless_busy: true, ..self }
    }
}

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
/// It holds at most 16 MiB and one stripe, or 64 MiB of filters' output. It never mixes versions: it
/// goes on with the old bytes if the object is appended to, replaced or deleted, or else fails with
/// [`ErrorKind::Changed`]. It ends with `None` only if every function has ended well.
pub struct ObjectReader {
    info: ObjectInfo,
    labels: Labels,
    range: Range<u64>,
    raw: bool,
    source: Source,
}

enum Source {
    Stored(Box<Download>),
    Filtered(Box<Filtering>),
}

impl ObjectReader {
    pub(crate) async fn open(
        cluster: Arc<Cluster>,
        locker: String,
        name: String,
        range: Range<u64>,
        ReadOptions { functions, raw, unless_busy }: ReadOptions,
    ) -> Result<Self> {
        require(!raw || functions.is_empty(), || "a raw read goes through no function".into())?;
        let reading = if raw { Reading::Raw } else { Reading::Filtered(functions) };
        Self::locate(cluster, locker, name, range, reading, unless_busy).await
    }

    pub(crate) async fn locate(
        cluster: Arc<Cluster>,
        locker: String,
        name: String,
        range: Range<u64>,
        reading: Reading,
        unless_busy: bool,
    ) -> Result<Self> {
        let raw = matches!(reading, Reading::Raw);
        let query = query::Locate {
            locker: locker.clone(),
            name: name.clone(),
            range: range.clone(),
            resume: None,
            reading,
        };
        let asked = Instant::now();
        let mut located: Located = cluster.query(query).await?;
        let (info, labels) = (located.info.take(), located.labels.take().unwrap_or_default());
        let info = info.ok_or_else(|| ErrorKind::Other.because("the answer lacks the object"))?;
        let range = range.start.min(info.size)..range.end.min(info.size);
        let version = Version { cluster, locker, name, point: located.point };
        let source = if located.filter_capability.is_some() {
            Source::Filtered(
                Filtering::new(version, range.clone(), located, asked, unless_busy)?.into(),
            )
        } else {
            let mut download = Download::new(version, range.clone(), raw);
            download.accept(located, asked);
            Source::Stored(download.into())
        };
        Ok(Self { info, labels, range, raw, source })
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
        (!self.raw && matches!(self.source, Source::Stored(_)))
            .then(|| self.range.end - self.range.start)
    }

    /// The next bytes or hole, or `None` at the end.
    pub async fn next_part(&mut self) -> Result<Option<Part>> {
        match &mut self.source {
            Source::Stored(download) => download.next(u64::MAX).await,
            Source::Filtered(filtering) => Ok(filtering.next().await?.map(Part::Data)),
        }
    }

    /// The next bytes, with holes as zeros, or `None` at the end.
    pub async fn next_bytes(&mut self) -> Result<Option<Bytes>> {
        match &mut self.source {
            Source::Stored(download) => download.next_bytes().await,
            Source::Filtered(filtering) => filtering.next().await,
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
        let (known, mut all) = (self.known_len(), Vec::new());
        while let Some(bytes) = self.next_bytes().await? {
            if Some(bytes.len() as u64) == known {
                return Ok(bytes);
            }
            let more = known.filter(|_| all.is_empty()).unwrap_or(bytes.len() as u64);
            if usize::try_from(more).map_or(true, |more| all.try_reserve(more).is_err()) {
                let message = "the bytes do not fit in memory: read them as a stream";
                return Err(ErrorKind::Invalid.because(message));
            }
            all.extend_from_slice(&bytes);
        }
        Ok(all.into())
    }

    /// For the S3 gateway. It is no part of the API.
    #[doc(hidden)]
    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    /// For the S3 gateway: fetches at most `bytes` ahead, unless it has filters. It is no part of the API.
    #[doc(hidden)]
    pub fn limit_window(&mut self, bytes: u32) {
        if let Source::Stored(download) = &mut self.source {
            download.limit_bytes = bytes.max(1);
        }
    }

    /// What `berth get --at client` needs to run the filters itself. It is no part of the API.
    #[doc(hidden)]
    pub fn local_run(&self) -> Option<LocalRun> {
        if let Source::Filtered(filtering) = &self.source {
            Some(filtering.local_run())
        } else {
            None
        }
    }
}
