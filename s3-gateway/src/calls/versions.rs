//! S3's calls on versions are served only for a bucket that has none but `null`.

use berth_client::{Locker, LockerInfo};

use crate::error::{Result, refuse};

/// Refuses a request that names or lists versions, if its bucket has versioning. The answer would
/// be about the current objects, which need not be the `null` versions there.
pub async fn require_unversioned(locker: &Locker) -> Result<()> {
    check_unversioned(&locker.info().await?)
}

/// As [`require_unversioned`], for a caller that has asked about the bucket already.
pub fn check_unversioned(bucket: &LockerInfo) -> Result<()> {
    if bucket.versioning.is_some() {
        refuse!(NotImplemented, "this bucket's versions cannot be reached through S3");
    }
    Ok(())
}
