//! What the S3 gateway needs beyond the API. It may change in any release.

use berth_buffer::AlignedBuf;
pub use berth_protocol::metadata::change::AccessEdit;
use berth_protocol::metadata::change::Deletion;
pub use berth_protocol::metadata::query::AccessPart;
use berth_protocol::metadata::{Change, change, query};
use berth_protocol::read::Reading;
use berth_protocol::write::Subject;
pub use berth_types::access::{AccessInfo, Acl, PublicAccessBlock};
use berth_types::history::listed_version;
pub use berth_types::s3::*;
use bytes::Bytes;

use crate::connection::LeaseFor;
pub use crate::read::FILTER_OUTPUT_MAX_BYTES;
use crate::read::IfBusy;
pub use crate::task::metered;
use crate::write;
pub use crate::write::{Committed, Goal, Staging, Writer};
use crate::{
    Error, ErrorKind, LockInfo, Locker, Object, ObjectInfo, ObjectReader, Result, VersionId,
};

/// A piece's memory, to be filled.
pub type Buffer = AlignedBuf;

/// The calls that S3 needs on one object's name, or on one version.
///
/// S3 calls each object of a locker without versioning the `null` version. That holds here too,
/// even in a cluster of format version 1, which takes no request that names a version.
pub struct Entry<'a>(pub &'a Object);

impl Entry<'_> {
    async fn change<C: berth_protocol::Request + Into<Change> + Clone>(
        &self,
        change: impl FnOnce(Subject) -> C,
    ) -> Result<C::Response> {
        self.0.cluster.change(change(self.0.to_change()?.clone())).await
    }

    async fn read<T, F: Future<Output = Result<T>>>(
        &self,
        read: impl Fn(Subject) -> F,
    ) -> Result<T> {
        let Object { cluster, subject, version, .. } = self.0;
        let refusal = match read(self.0.to_read()).await {
            // A leader of the first release takes the version for part of the locker's name.
            Err(error) if error.kind() == ErrorKind::Invalid => error,
            outcome => return outcome,
        };
        if *version != Some(VersionId::NULL) {
            return Err(refusal);
        }
        match cluster.query(query::Locker { name: subject.locker.clone() }).await?.versioning {
            Some(_) => Err(refusal),
            None => Box::pin(read(subject.clone())).await,
        }
    }

    /// Whether a change was refused as the cluster is at format version 1, and means the same
    /// there if it is made to the current object.
    fn falls_back(&self, error: &Error) -> bool {
        error.kind() == ErrorKind::Unsupported
            && self.0.version.is_none_or(|id| id == VersionId::NULL)
    }

    /// The object, with at most `count` of its parts, after the first `skip`.
    pub async fn describe(&self, skip: u32, count: u32) -> Result<Described> {
        self.read(|Subject { locker, name, .. }| {
            self.0.cluster.query(query::Describe { locker, name, parts: (skip, count) })
        })
        .await
    }

    /// Its bytes as they were written: through codecs, and no filter.
    pub async fn open_plain(&self, range: std::ops::Range<u64>) -> Result<ObjectReader> {
        self.read(|Subject { locker, name, .. }| {
            let cluster = self.0.cluster.clone();
            let range = range.clone();
            ObjectReader::open_as(cluster, locker, name, range, Reading::Decoded, IfBusy::Wait)
        })
        .await
    }

    /// Deletes it, and gives the id of the delete marker that this made or removed, if any. A locker
    /// with versioning gets a marker even if it has no such object.
    pub async fn delete(&self) -> Result<Option<VersionId>> {
        let outcome = match self.0.version {
            Some(id) => self.0.delete_version(id).await.map(|is_marker| is_marker.then_some(id)),
            None => self.delete_current().await,
        };
        match outcome {
            Err(error) if self.falls_back(&error) => {
                let subject = self.0.subject.clone();
                self.0.cluster.change(change::Delete { subject }).await.map(|()| None)
            }
            outcome => outcome,
        }
    }

    /// It first asks in the way that even a full locker accepts.
    async fn delete_current(&self) -> Result<Option<VersionId>> {
        let send =
            |marks_absent| self.change(move |subject| change::DeleteV2 { subject, marks_absent });
        let deletion = match send(false).await? {
            Deletion::Unmarked => send(true).await?,
            done => done,
        };
        Ok(if let Deletion::Marked(id) = deletion { Some(id) } else { None })
    }

    /// Replaces its tags.
    pub async fn set_tags(&self, tags: Pairs) -> Result<ObjectInfo> {
        let Object { cluster, subject, version, .. } = self.0;
        if let Some(version) = *version {
            let Subject { locker, name, .. } = subject.clone();
            let tags = tags.clone();
            match cluster.change(change::TagVersion { locker, name, version, tags }).await {
                Err(error) if self.falls_back(&error) => {}
                outcome => return outcome,
            }
        }
        let subject = subject.clone();
        cluster.change(change::Relabel { subject, headers: None, tags: Some(tags) }).await
    }

    /// Gives its name to `source`, which is in the same locker, if the conditions of both hold. The
    /// object keeps `token` as its header [`RENAME_TOKEN`].
    pub async fn rename_from(&self, source: &Object, token: Option<String>) -> Result<ObjectInfo> {
        let source = source.to_change()?.clone();
        let renamed = self.change(|target| change::MoveObject { source, target, token }).await?;
        renamed.ok_or_else(|| ErrorKind::Invalid.because("a rename is within one locker"))
    }

    /// Replaces its headers, its tags or both.
    pub async fn relabel(&self, headers: Option<Pairs>, tags: Option<Pairs>) -> Result<ObjectInfo> {
        self.change(|subject| change::Relabel { subject, headers, tags }).await
    }

    /// Makes it a copy of `source` that shares its pieces, if the conditions of both hold. `labels`
    /// take the place of the source's. If the two cannot share, nothing is done and this is `None`.
    pub async fn share_copy(
        &self,
        source: &Object,
        labels: Option<Labels>,
        lock: Option<LockInfo>,
    ) -> Result<Option<ObjectInfo>> {
        let source = source.to_read();
        match self.change(|target| change::CopyObject { source, target, labels, lock }).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
            outcome => outcome,
        }
    }

    /// Makes `range` of `source` a part of an upload, by sharing its pieces. The condition of
    /// `source` must name a version. If the two cannot share, this is `None`.
    pub async fn share_part(
        &self,
        source: &Object,
        range: std::ops::Range<u64>,
        upload: u64,
        number: u32,
        digest: Digest,
    ) -> Result<Option<ObjectInfo>> {
        let source = source.to_read();
        let subject = self.0.to_change()?.clone();
        let mut step =
            change::CopyPart { source, range, subject, upload, number, digest, resumes: None };
        loop {
            match self.0.cluster.change(step.clone()).await {
                Ok(change::PartCopy::Done(part)) => return Ok(Some(*part)),
                Ok(change::PartCopy::Unfinished(map)) => step.resumes = Some(map),
                Ok(change::PartCopy::Unlike) => return Ok(None),
                Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    /// Replaces its ACL. `None` is private.
    pub async fn set_acl(&self, acl: Option<Acl>) -> Result<ObjectInfo> {
        let Subject { locker, name, .. } = self.0.subject.clone();
        match self
            .0
            .cluster
            .change(change::SetObjectAcl { locker, name, version: self.0.version, acl })
            .await
        {
            // Under format version 1, all is private.
            Err(error) if error.kind() == ErrorKind::Unsupported && acl.is_none() => {
                Ok(self.describe(0, 0).await?.info)
            }
            outcome => outcome,
        }
    }

    /// Makes sure that the cluster knows what an ACL is. A leader of the first release would drop
    /// one from a write, and succeed.
    pub async fn require_acls(&self) -> Result<()> {
        let locker = self.0.subject.locker.clone();
        match self.0.cluster.query(query::WhoPays { locker }).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => Err(error),
            _ => Ok(()),
        }
    }

    /// Makes sure that this client's next writes to its locker are encrypted.
    pub async fn prepare_encryption(&self) -> Result<()> {
        let Object { cluster, subject: Subject { locker, .. }, .. } = self.0;
        if !cluster.lease(locker, LeaseFor::Locker).await?.encrypts() {
            cluster.change(change::PrepareEncryption { locker: locker.clone() }).await?;
            cluster.leases.forget(locker);
        }
        Ok(())
    }

    /// Fails unless the key may write in its locker.
    pub async fn require_writable(&self) -> Result<()> {
        let Object { cluster, subject, .. } = self.0;
        cluster.stripe_bytes(&subject.locker).await.map(drop)
    }

    /// Writes bytes that are all at hand.
    pub async fn write(&self, goal: Goal, bytes: Bytes) -> Result<ObjectInfo> {
        Ok(write::from_bytes(&self.0.cluster, self.0.to_change()?, goal, bytes).await?.info)
    }

    /// Starts a write whose bytes come in turn. Its goal is given at the end, and must be of the
    /// kind that `staging` names.
    pub async fn writer(&self, staging: Staging) -> Result<Writer> {
        Writer::open(&self.0.cluster, self.0.to_change()?, staging).await
    }

    /// Starts a multipart upload, and returns its id.
    pub async fn begin_upload(
        &self,
        labels: Labels,
        checksum: Option<(Algorithm, bool)>,
    ) -> Result<u64> {
        self.change(|subject| change::BeginUpload { subject, labels, checksum }).await
    }

    /// As [`begin_upload`](Self::begin_upload), for a version that will have `lock`.
    pub async fn begin_locked_upload(
        &self,
        labels: Labels,
        checksum: Option<(Algorithm, bool)>,
        lock: LockInfo,
    ) -> Result<u64> {
        let begin = change::BeginUpload { subject: self.0.to_change()?.clone(), labels, checksum };
        self.0.cluster.change(change::BeginLockedUpload { begin, lock }).await
    }

    /// An upload, and up to `limit` of its parts past the number `after`, named by their numbers.
    pub async fn parts(
        &self,
        upload: u64,
        after: u32,
        limit: u32,
    ) -> Result<(UploadInfo, Vec<ObjectInfo>)> {
        let Subject { locker, name, .. } = self.0.to_read();
        self.0.cluster.query(query::Parts { locker, name, upload, after, limit }).await
    }

    /// Makes the object of the parts with these numbers and versions.
    pub async fn complete_upload(
        &self,
        upload: u64,
        parts: &[(u32, u64)],
        digest: &Digest,
    ) -> Result<ObjectInfo> {
        loop {
            let parts = parts.to_vec();
            let digest = digest.clone();
            let step =
                self.change(|subject| change::CompleteUpload { subject, upload, parts, digest });
            if let Some(info) = step.await? {
                return Ok(info);
            }
        }
    }

    /// Gives an upload up.
    pub async fn abort_upload(&self, upload: u64) -> Result<()> {
        self.change(|subject| change::AbortUpload { subject, upload }).await
    }
}

/// The settings that open a locker to others.
pub async fn access(locker: &Locker, part: AccessPart) -> Result<AccessInfo> {
    locker.access(part).await
}

/// Replaces one of those.
pub async fn edit_access(locker: &Locker, edit: AccessEdit) -> Result<()> {
    locker.edit_access(edit).await
}

/// A page of a locker's objects.
pub async fn browse_objects(locker: &Locker, browse: Browse) -> Result<Browsed<ObjectInfo>> {
    locker.cluster.query(query::BrowseObjects { browse }).await
}

/// A page of a locker's versions and delete markers.
pub async fn browse_versions(
    locker: &Locker,
    browse: Browse,
    after_version: Option<VersionId>,
) -> Result<BrowsedVersions> {
    let query = query::BrowseVersions { browse: browse.clone(), after_version };
    match locker.cluster.query(query).await {
        // A leader of the first release has only null versions.
        Err(error) if error.kind() == ErrorKind::Unsupported => {}
        outcome => return outcome,
    }
    let Browsed { items, prefixes, next } = browse_objects(locker, browse).await?;
    let as_null = |info: ObjectInfo| {
        let mut version = listed_version(info.name.clone(), VersionId::NULL, info.modified_unix_ms);
        version.is_latest = true;
        version.object = Some(info);
        version
    };
    let next_version = next.as_ref().map(|_| VersionId::NULL);
    let page = Browsed { items: items.into_iter().map(as_null).collect(), prefixes, next };
    Ok(BrowsedVersions { page, next_version })
}

/// A page of a locker's unfinished uploads.
pub async fn browse_uploads(
    locker: &Locker,
    browse: Browse,
    after_id: Option<u64>,
) -> Result<Browsed<UploadInfo>> {
    locker.cluster.query(query::BrowseUploads { browse, after_id }).await
}
