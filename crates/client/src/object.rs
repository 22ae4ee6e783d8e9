//! The calls on one object.

use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use berth_protocol::metadata::change;
use berth_protocol::metadata::query;
use berth_protocol::write::Subject;
use berth_rpc::backoff::Backoff;
use berth_types::attribute::{Attributes, Target};
use berth_types::error::require;
use berth_types::limits::check_name;
use berth_types::object::{Condition, ObjectInfo};
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::io::AsyncRead;

use crate::cluster::Cluster;
use crate::upload::{self, Committed, Goal};
use crate::{Attachments, AttributePages, ObjectReader, ReadOptions};

/// An object's name in a locker, from [`Locker::object`](crate::Locker::object). The object need
/// not exist. Each change is atomic: readers see all of it or none.
#[derive(Clone)]
pub struct Object {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) subject: Subject,
}

impl Object {
    pub(crate) fn new(cluster: Arc<Cluster>, locker: String, name: String) -> Self {
        Self { cluster, subject: Subject { locker, name, condition: Condition::Always } }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.subject.name
    }

    /// Makes each put, write, append, truncate and delete through this handle depend on
    /// `condition`. They fail with [`ErrorKind::AlreadyExists`] or [`ErrorKind::VersionMismatch`].
    pub fn only_if(mut self, condition: Condition) -> Self {
        self.subject.condition = condition;
        self
    }

    /// Looks it up. Fails with [`ErrorKind::NotFound`] if it does not exist.
    pub async fn stat(&self) -> Result<ObjectInfo> {
        let Subject { locker, name, .. } = self.subject.clone();
        self.cluster.query(query::Stat { locker, name }).await
    }

    /// Looks it up, or creates it empty. Of racing callers, exactly one gets `true`.
    pub async fn get_or_create(&self) -> Result<(ObjectInfo, bool)> {
        let Subject { locker, name, .. } = self.subject.clone();
        self.cluster.change(change::GetOrCreate { locker, name }).await
    }

    /// All its bytes, in memory.
    pub async fn get(&self) -> Result<Bytes> {
        self.read(..).await
    }

    /// A range of its bytes, in memory. The range is cut to the object's size.
    pub async fn read(&self, range: impl RangeBounds<u64>) -> Result<Bytes> {
        self.open(range).await?.into_bytes().await
    }

    /// A range of its bytes, as a stream. The range is cut to the object's size.
    pub async fn open(&self, range: impl RangeBounds<u64>) -> Result<ObjectReader> {
        self.open_with(range, ReadOptions::new()).await
    }

    /// As [`open`](Self::open), through functions or raw. The range is of the functions' input.
    pub async fn open_with(
        &self,
        range: impl RangeBounds<u64>,
        options: ReadOptions,
    ) -> Result<ObjectReader> {
        let range = half_open(range)?;
        let Subject { locker, name, .. } = self.subject.clone();
        ObjectReader::open(self.cluster.clone(), locker, name, range, options).await
    }

    /// Creates or replaces it. A replaced object loses its attributes and stays in its lists.
    pub async fn put(&self, bytes: impl Into<Bytes>) -> Result<ObjectInfo> {
        self.put_with(bytes, Attributes::new()).await
    }

    /// As [`put`](Self::put), and sets `attributes` in the same step.
    pub async fn put_with(
        &self,
        bytes: impl Into<Bytes>,
        attributes: Attributes,
    ) -> Result<ObjectInfo> {
        attributes.check()?;
        Ok(self.upload(Goal::Put(attributes, None), bytes.into()).await?.1)
    }

    /// As [`put_with`](Self::put_with), from a stream of any length, in bounded memory.
    pub async fn put_from(
        &self,
        reader: impl AsyncRead + Unpin,
        attributes: Attributes,
    ) -> Result<ObjectInfo> {
        attributes.check()?;
        Ok(self.upload_from(Goal::Put(attributes, None), reader).await?.1)
    }

    /// Overwrites the bytes at `offset`, creating or growing the object as needed. A gap before
    /// them is a hole. At most 4,096 stripes.
    pub async fn write_at(&self, offset: u64, bytes: impl Into<Bytes>) -> Result<ObjectInfo> {
        Ok(self.upload(Goal::Splice(Some(offset)), bytes.into()).await?.1)
    }

    /// As [`write_at`](Self::write_at), from a stream.
    pub async fn write_at_from(
        &self,
        offset: u64,
        reader: impl AsyncRead + Unpin,
    ) -> Result<ObjectInfo> {
        Ok(self.upload_from(Goal::Splice(Some(offset)), reader).await?.1)
    }

    /// Adds bytes at the end, creating the object as needed, and returns the offset at which they
    /// landed. Concurrent appends never interleave. At most 4,096 stripes.
    pub async fn append(&self, bytes: impl Into<Bytes>) -> Result<(u64, ObjectInfo)> {
        self.upload(Goal::Splice(None), bytes.into()).await
    }

    /// As [`append`](Self::append), from a stream.
    pub async fn append_from(&self, reader: impl AsyncRead + Unpin) -> Result<(u64, ObjectInfo)> {
        self.upload_from(Goal::Splice(None), reader).await
    }

    /// Cuts it to `size`, or grows it with a hole.
    pub async fn truncate(&self, size: u64) -> Result<ObjectInfo> {
        let change = || change::Truncate { subject: self.subject.clone(), size };
        when_settled(&self.cluster, || self.cluster.change(change())).await
    }

    /// Deletes it, and takes it out of every list.
    pub async fn delete(&self) -> Result<()> {
        self.cluster.change(change::Delete { subject: self.subject.clone() }).await
    }

    /// Its attributes.
    pub fn attributes(&self) -> AttributePages {
        let Subject { locker, name, .. } = self.subject.clone();
        AttributePages::new(self.cluster.clone(), Target::Object(locker, name))
    }

    /// The functions attached to it. They stay when it is replaced.
    pub fn attachments(&self) -> Attachments {
        let Subject { locker, name, .. } = self.subject.clone();
        Attachments::new(self.cluster.clone(), Target::Object(locker, name))
    }

    async fn upload(&self, goal: Goal, bytes: Bytes) -> Result<Committed> {
        check_name(self.name())?;
        upload::from_bytes(&self.cluster, &self.subject, goal, bytes).await
    }

    async fn upload_from(&self, goal: Goal, reader: impl AsyncRead + Unpin) -> Result<Committed> {
        check_name(self.name())?;
        upload::from_reader(&self.cluster, &self.subject, goal, reader).await
    }
}

pub(crate) fn half_open(range: impl RangeBounds<u64>) -> Result<Range<u64>> {
    let start = match range.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(end) => end.saturating_add(1),
        Bound::Excluded(end) => *end,
        Bound::Unbounded => u64::MAX,
    };
    require(start <= end, || format!("the range starts at {start}, after its end"))?;
    Ok(start..end)
}

/// Repeats a change while the cluster is still trimming the object after a large truncation.
pub(crate) async fn when_settled<T, F: Future<Output = Result<T>>>(
    cluster: &Cluster,
    change: impl Fn() -> F,
) -> Result<T> {
    let mut backoff = Backoff::new(cluster.timeout);
    loop {
        match change().await {
            Err(error) if error.kind() == ErrorKind::Busy => backoff.wait(error).await?,
            outcome => return outcome,
        }
    }
}
