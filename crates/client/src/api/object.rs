//! The calls on one object.

use std::ops::RangeBounds;
use std::sync::Arc;

use berth_protocol::metadata::{change, query};
use berth_protocol::write::Subject;
use berth_types::attribute::{Attributes, Target};
use berth_types::history::VersionId;
use berth_types::limits::check_name;
use berth_types::object::{Condition, ObjectInfo};
use berth_types::snapshot::{At, ViewName};
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::io::AsyncRead;

use crate::connection::Cluster;
use crate::read::half_open;
use crate::write::{self, Committed, Goal};
use crate::{Attachments, AttributePages, ObjectReader, ReadOptions};

/// An object's name in a locker, from [`Locker::object`](crate::Locker::object). The object need
/// not exist. Each change is atomic: readers see all of it or none.
#[derive(Clone)]
pub struct Object {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) subject: Subject,
    /// The one version that this handle is on, if not whichever is current.
    pub(crate) version: Option<VersionId>,
    pub(crate) bypasses_governance: bool,
}

impl Object {
    pub(crate) fn new(cluster: Arc<Cluster>, locker: String, name: String) -> Self {
        let subject = Subject { locker, name, condition: Condition::Always };
        Self { cluster, subject, version: None, bypasses_governance: false }
    }

    /// What a read through this handle names.
    pub(crate) fn to_read(&self) -> Subject {
        let mut subject = self.subject.clone();
        if let Some(id) = self.version {
            subject.locker = ViewName { locker: &subject.locker, at: At::Version(id) }.to_string();
        }
        subject
    }

    /// What a change through this handle names.
    pub(crate) fn to_change(&self) -> Result<&Subject> {
        self.version.map_or(Ok(&self.subject), |id| Err(cannot_change(self.name(), id)))
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.subject.name
    }

    /// Makes each put, write, append, truncate, copy, move and delete through this handle
    /// depend on `condition`. They fail with [`ErrorKind::AlreadyExists`] or
    /// [`ErrorKind::VersionMismatch`].
    pub fn only_if(mut self, condition: Condition) -> Self {
        self.subject.condition = condition;
        self
    }

    /// Looks it up. Fails with [`ErrorKind::NotFound`] if it does not exist.
    pub async fn stat(&self) -> Result<ObjectInfo> {
        let Subject { locker, name, .. } = self.to_read();
        self.cluster.query(query::Stat { locker, name }).await
    }

    /// Looks it up, or creates it empty. Of racing callers, exactly one gets `true`.
    pub async fn get_or_create(&self) -> Result<(ObjectInfo, bool)> {
        let Subject { locker, name, .. } = self.to_change()?.clone();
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
        let Subject { locker, name, .. } = self.to_read();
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
        Ok(self.write_bytes(Goal::Put(attributes, None), bytes.into()).await?.info)
    }

    /// As [`put_with`](Self::put_with), from a stream of any length, in bounded memory.
    pub async fn put_from(
        &self,
        reader: impl AsyncRead + Unpin,
        attributes: Attributes,
    ) -> Result<ObjectInfo> {
        attributes.check()?;
        Ok(self.write_stream(Goal::Put(attributes, None), reader).await?.info)
    }

    /// Overwrites the bytes at `offset`, creating or growing the object as needed. A gap before
    /// them is a hole. At most 4,096 stripes.
    pub async fn write_at(&self, offset: u64, bytes: impl Into<Bytes>) -> Result<ObjectInfo> {
        Ok(self.write_bytes(Goal::WriteAt(offset), bytes.into()).await?.info)
    }

    /// As [`write_at`](Self::write_at), from a stream.
    pub async fn write_at_from(
        &self,
        offset: u64,
        reader: impl AsyncRead + Unpin,
    ) -> Result<ObjectInfo> {
        Ok(self.write_stream(Goal::WriteAt(offset), reader).await?.info)
    }

    /// Adds bytes at the end, creating the object as needed, and returns the offset at which they
    /// landed. Concurrent appends never interleave. At most 4,096 stripes.
    pub async fn append(&self, bytes: impl Into<Bytes>) -> Result<(u64, ObjectInfo)> {
        let Committed { offset, info } = self.write_bytes(Goal::Append, bytes.into()).await?;
        Ok((offset, info))
    }

    /// As [`append`](Self::append), from a stream.
    pub async fn append_from(&self, reader: impl AsyncRead + Unpin) -> Result<(u64, ObjectInfo)> {
        let Committed { offset, info } = self.write_stream(Goal::Append, reader).await?;
        Ok((offset, info))
    }

    /// Cuts it to `size`, or grows it with a hole.
    pub async fn truncate(&self, size: u64) -> Result<ObjectInfo> {
        let subject = self.to_change()?;
        let change = || change::Truncate { subject: subject.clone(), size };
        write::retry_while_busy(&self.cluster, || self.cluster.change(change())).await
    }

    /// Deletes it, and takes it out of every list. A locker with versioning keeps it, under a
    /// delete marker. A handle on [one version](Self::at_version) deletes that for good.
    pub async fn delete(&self) -> Result<()> {
        match self.version {
            Some(id) => self.delete_version(id).await.map(drop),
            None => self.cluster.change(change::Delete { subject: self.subject.clone() }).await,
        }
    }

    /// Its attributes.
    pub fn attributes(&self) -> AttributePages {
        let Subject { locker, name, .. } = self.to_read();
        AttributePages::new(self.cluster.clone(), Target::Object(locker, name))
    }

    /// The functions attached to it. They stay when it is replaced.
    pub fn attachments(&self) -> Attachments {
        let Subject { locker, name, .. } = self.to_read();
        Attachments::new(self.cluster.clone(), Target::Object(locker, name))
    }

    async fn write_bytes(&self, goal: Goal, bytes: Bytes) -> Result<Committed> {
        check_name(self.name())?;
        write::from_bytes(&self.cluster, self.to_change()?, goal, bytes).await
    }

    async fn write_stream(&self, goal: Goal, reader: impl AsyncRead + Unpin) -> Result<Committed> {
        check_name(self.name())?;
        write::from_reader(&self.cluster, self.to_change()?, goal, reader).await
    }
}

fn cannot_change(name: &str, id: VersionId) -> Error {
    ErrorKind::Invalid.because(format!(
        "version {id} of {name:?} can be read, copied, locked and deleted, and not changed"
    ))
}

/// `target`, unless it is from a handle on one version.
pub(super) fn changeable(target: &Target) -> Result<Target> {
    if let Target::Object(locker, name) = target
        && let Ok(ViewName { at: At::Version(id), .. }) = ViewName::parse(locker)
    {
        return Err(cannot_change(name, id));
    }
    Ok(target.clone())
}
