//! What the S3 gateway needs beyond the API. It may change in any release.

use berth_auth::secret::Secret;
use berth_buffer::AlignedBuf;
use berth_protocol::metadata::{Change, admin, change, query};
use berth_protocol::read::Reading;
use berth_protocol::write::Subject;
use berth_types::checkup::Vitals;
pub use berth_types::s3::*;
use berth_types::tenant::{Payer, TenantId};
use bytes::Bytes;

use crate::connection::Cache;
pub use crate::read::FILTER_OUTPUT_MAX_BYTES;
use crate::read::IfBusy;
pub use crate::task::metered;
use crate::write;
pub use crate::write::{Committed, Goal, Staging, Writer};
use crate::{
    AccessKey, Client, Config, ErrorKind, Locker, Object, ObjectInfo, ObjectReader, Result,
};

/// A piece's memory, to be filled.
pub type Buffer = AlignedBuf;

/// Has all clients that are made from `config` share a cache of small reads.
pub fn with_cache(mut config: Config, capacity_bytes: usize) -> Config {
    config.cache = (capacity_bytes > 0).then(|| Cache::new(capacity_bytes).into());
    config
}

/// A client for `key` that uses the connections of `admin`. It makes no call until it is used, and
/// the cluster holds it to that key's permissions.
pub fn as_key(admin: &Client, key: &AccessKey) -> Result<Client> {
    let secret = Secret::parse("the secret access key", key.secret())?;
    Ok(Client(admin.0.on_behalf_of(key.id(), secret)))
}

/// Who pays for the requests of `client` in `bucket`. A leader of format version 1 does not tell,
/// and then each key is a tenant of its own.
pub async fn payer(client: &Client, key_id: &str, bucket: &str) -> Result<Payer> {
    match client.0.query(query::WhoPays { locker: bucket.to_owned() }).await {
        Err(error) if error.kind() == ErrorKind::Unsupported => {
            Ok(Payer::tenant(TenantId::of_key(key_id)))
        }
        outcome => outcome,
    }
}

/// Tells the leader that a gateway runs this program, for `berth upgrade status` and `berth doctor`.
pub async fn announce_gateway(
    client: &Client,
    name: &str,
    address: &str,
    vitals: Vitals,
) -> Result<()> {
    let request = admin::AnnounceGateway {
        name: name.into(),
        address: address.into(),
        software: berth_types::version::Software::own(),
        vitals: Some(vitals),
    };
    client.0.administer(request).await
}

/// The calls that S3 needs on one object's name.
pub struct Entry<'a>(pub &'a Object);

impl Entry<'_> {
    async fn change<C: berth_protocol::Request + Into<Change> + Clone>(
        &self,
        change: impl FnOnce(Subject) -> C,
    ) -> Result<C::Response> {
        self.0.cluster.change(change(self.0.to_change()?.clone())).await
    }

    /// The object, with at most `count` of its parts, after the first `skip`.
    pub async fn describe(&self, skip: u32, count: u32) -> Result<Described> {
        let Subject { locker, name, .. } = self.0.to_read();
        self.0.cluster.query(query::Describe { locker, name, parts: (skip, count) }).await
    }

    /// Its bytes as they were written: through codecs, and no filter.
    pub async fn open_plain(&self, range: std::ops::Range<u64>) -> Result<ObjectReader> {
        let Subject { locker, name, .. } = self.0.to_read();
        let cluster = self.0.cluster.clone();
        ObjectReader::open_as(cluster, locker, name, range, Reading::Decoded, IfBusy::Wait).await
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
    ) -> Result<Option<ObjectInfo>> {
        let source = source.to_read();
        match self.change(|target| change::CopyObject { source, target, labels }).await {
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

/// A page of a locker's objects.
pub async fn browse_objects(locker: &Locker, browse: Browse) -> Result<Browsed<ObjectInfo>> {
    locker.cluster.query(query::BrowseObjects { browse }).await
}

/// A page of a locker's unfinished uploads.
pub async fn browse_uploads(
    locker: &Locker,
    browse: Browse,
    after_id: Option<u64>,
) -> Result<Browsed<UploadInfo>> {
    locker.cluster.query(query::BrowseUploads { browse, after_id }).await
}
