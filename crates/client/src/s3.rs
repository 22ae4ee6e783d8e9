//! What the S3 gateway needs beyond the API. It may change in any release.

use berth_buffer::AlignedBuf;
use berth_protocol::metadata::Change;
use berth_protocol::metadata::admin;
use berth_protocol::metadata::change;
use berth_protocol::metadata::query;
use berth_protocol::read::Reading;
use berth_protocol::write::Subject;
pub use berth_types::s3::*;
use bytes::Bytes;

use crate::cache::Cache;
use crate::route::Route;
pub use crate::upload::Goal;
use crate::upload::{self, Upload};
use crate::{Config, Locker, Object, ObjectInfo, ObjectReader, Result};

/// A piece's memory, to be filled.
pub type Buffer = AlignedBuf;

/// Has all clients that are made from `config` share a cache of small reads.
pub fn with_cache(mut config: Config, capacity_bytes: usize) -> Config {
    config.cache = (capacity_bytes > 0).then(|| Cache::new(capacity_bytes).into());
    config
}

/// Tells the leader that a gateway runs this program, for `berth upgrade status` to show.
pub async fn announce_gateway(client: &crate::Client, name: &str, address: &str) -> Result<()> {
    let software = berth_types::version::Software::own();
    let request = admin::AnnounceGateway { name: name.into(), address: address.into(), software };
    client.0.administer(request).await
}

/// The calls on one name.
pub struct Entry<'a>(pub &'a Object);

impl<'a> Entry<'a> {
    async fn change<C: berth_protocol::Request + Into<Change> + Clone>(
        &self,
        change: impl FnOnce(Subject) -> C,
    ) -> Result<C::Response> {
        self.0.cluster.change(change(self.0.subject.clone())).await
    }

    /// With at most `count` of its parts, after the first `skip`.
    pub async fn describe(&self, skip: u32, count: u32) -> Result<Described> {
        let Subject { locker, name, .. } = self.0.subject.clone();
        self.0.cluster.query(query::Describe { locker, name, parts: (skip, count) }).await
    }

    /// Its bytes as they were written: through codecs, and no filter.
    pub async fn open_plain(&self, range: std::ops::Range<u64>) -> Result<ObjectReader> {
        let Subject { locker, name, .. } = self.0.subject.clone();
        ObjectReader::locate(self.0.cluster.clone(), locker, name, range, Reading::Decoded, false)
            .await
    }

    /// Replaces its headers, its tags or both.
    pub async fn relabel(&self, headers: Option<Pairs>, tags: Option<Pairs>) -> Result<ObjectInfo> {
        self.change(|subject| change::Relabel { subject, headers, tags }).await
    }

    /// The longest piece of its locker. Fails unless the key may write there.
    pub async fn stripe_bytes(&self) -> Result<usize> {
        let Object { cluster, subject } = self.0;
        Ok(cluster.leases.get(cluster, &subject.locker, None).await?.stripe_bytes())
    }

    /// Writes bytes that are all at hand.
    pub async fn write(&self, goal: Goal, bytes: Bytes) -> Result<ObjectInfo> {
        Ok(upload::from_bytes(&self.0.cluster, &self.0.subject, goal, bytes).await?.1)
    }

    /// Starts a write whose bytes come in turn. With `appends`, its goal must be a splice.
    pub async fn writer(&self, appends: bool) -> Result<Writer<'a>> {
        let Object { cluster, subject } = self.0;
        let goal = if appends { Goal::Splice(None) } else { Goal::Put(Default::default(), None) };
        let route = Route::find(cluster, subject, true).await?;
        Ok(Writer { upload: Upload::new(cluster, subject, goal), route, rest: Bytes::new() })
    }

    /// Gives the new upload's id.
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
        let Subject { locker, name, .. } = self.0.subject.clone();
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
            let (parts, digest) = (parts.to_vec(), digest.clone());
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

/// A write under way. Dropping it leaves the object as it was.
pub struct Writer<'a> {
    upload: Upload<'a>,
    route: Route,
    /// What waits for the end of its record.
    rest: Bytes,
}

impl Writer<'_> {
    /// Starts to store `bytes`.
    pub async fn send(&mut self, bytes: Bytes) -> Result<()> {
        self.upload.send_more(&self.route, &mut self.rest, bytes).await
    }

    /// Waits until at most `bytes` are on their way.
    pub async fn settle_to(&mut self, bytes: usize) -> Result<()> {
        self.upload.drain_to_bytes(bytes).await
    }

    /// Commits all that was sent.
    pub async fn finish(mut self, goal: Goal) -> Result<ObjectInfo> {
        self.upload.send_all(&self.route, &mut self.rest, 0).await?;
        self.upload.goal = goal;
        Ok(self.upload.commit().await?.1)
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
