//! What the calls share that name a version, or make one.

use std::time::Duration;

use berth_client::{Locker, VersionId};
use hyper::header::ALLOW;
use s3s::S3ErrorCode as Code;

use crate::error::{Refusal, bad_argument, because};
use crate::http::answer::SILENCE_MAX;

/// Most clients and proxies give up on a silent request after a minute.
const VERSIONED_SILENCE_MAX: Duration = Duration::from_secs(50);

/// Corrects the refusal of a call on the version `id` of `key`. The cluster has one error for all
/// that it does not find, and S3 has three.
pub async fn explain(locker: &Locker, key: &str, id: VersionId, refusal: Refusal) -> Refusal {
    if refusal.marker.is_some() {
        let not_allowed = because(Code::MethodNotAllowed, "this version is a delete marker")
            .with("ResourceType", "DeleteMarker")
            .with_header(ALLOW, "DELETE".into());
        return Refusal { marker: refusal.marker, ..not_allowed };
    }
    if !refusal.is(Code::NoSuchKey) {
        return refusal;
    }
    if id != VersionId::NULL && locker.info().await.is_ok_and(|info| info.versioning.is_none()) {
        return bad_argument("versionId", id, "can only be null in a bucket without versioning");
    }
    because(Code::NoSuchVersion, "the version does not exist")
        .with("Key", key)
        .with("VersionId", id)
}

/// Ends when the answer to a long write must start. The new version's id is in a header, and is
/// known only at the end, so in a bucket with versioning that is as late as clients allow.
pub async fn silence(locker: Locker) {
    tokio::time::sleep(SILENCE_MAX).await;
    let until_known_unversioned = async {
        if locker.info().await.is_ok_and(|info| info.versioning.is_some()) {
            std::future::pending().await
        }
    };
    _ = tokio::time::timeout(VERSIONED_SILENCE_MAX - SILENCE_MAX, until_known_unversioned).await;
}
