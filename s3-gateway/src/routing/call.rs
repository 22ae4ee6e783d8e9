//! The calls that the gateway serves, under S3's names for them.

use berth_policy::Action;

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr)]
pub enum Call {
    ListBuckets,
    CreateBucket,
    HeadBucket,
    DeleteBucket,
    GetBucketLocation,
    GetBucketVersioning,
    PutBucketVersioning,
    GetObjectLockConfiguration,
    PutObjectLockConfiguration,
    GetBucketAcl,
    PutBucketAcl,
    GetBucketPolicy,
    PutBucketPolicy,
    DeleteBucketPolicy,
    GetBucketPolicyStatus,
    GetPublicAccessBlock,
    PutPublicAccessBlock,
    DeletePublicAccessBlock,
    GetBucketEncryption,
    PutBucketEncryption,
    DeleteBucketEncryption,
    GetBucketCors,
    PutBucketCors,
    DeleteBucketCors,
    GetBucketTagging,
    PutBucketTagging,
    DeleteBucketTagging,
    GetBucketLifecycleConfiguration,
    PutBucketLifecycleConfiguration,
    DeleteBucketLifecycle,
    /// A read of any setting in `absent_settings`.
    GetBucketSetting,
    ListObjects,
    ListObjectsV2,
    ListObjectVersions,
    ListMultipartUploads,
    DeleteObjects,
    GetObject,
    HeadObject,
    PutObject,
    /// An upload from a browser's form.
    PostObject,
    CopyObject,
    RenameObject,
    DeleteObject,
    GetObjectAttributes,
    GetObjectAcl,
    PutObjectAcl,
    GetObjectTagging,
    PutObjectTagging,
    DeleteObjectTagging,
    GetObjectRetention,
    PutObjectRetention,
    GetObjectLegalHold,
    PutObjectLegalHold,
    CreateMultipartUpload,
    UploadPart,
    UploadPartCopy,
    ListParts,
    CompleteMultipartUpload,
    AbortMultipartUpload,
}

impl Call {
    /// Its name in metrics, logs and errors.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether it lists the names under a prefix.
    pub fn is_a_listing(self) -> bool {
        use Call::*;
        matches!(self, ListObjects | ListObjectsV2 | ListObjectVersions | ListMultipartUploads)
    }

    /// Its action in policies, if it answers from a query that other calls make too.
    pub fn shows(self) -> Option<Action> {
        Some(match self {
            Self::CreateBucket => Action::CreateBucket,
            Self::HeadBucket => Action::ListBucket,
            Self::GetBucketLocation | Self::GetBucketSetting => Action::GetBucketLocation,
            Self::GetBucketVersioning => Action::GetBucketVersioning,
            Self::GetObjectLockConfiguration => Action::GetBucketObjectLockConfiguration,
            Self::GetBucketEncryption => Action::GetEncryptionConfiguration,
            Self::GetBucketCors => Action::GetBucketCors,
            Self::GetBucketTagging => Action::GetBucketTagging,
            Self::GetObjectAttributes => Action::GetObjectAttributes,
            Self::GetObjectAcl | Self::PutObjectAcl => Action::GetObjectAcl,
            Self::GetObjectTagging => Action::GetObjectTagging,
            Self::GetObjectRetention => Action::GetObjectRetention,
            Self::GetObjectLegalHold => Action::GetObjectLegalHold,
            Self::ListParts => Action::ListMultipartUploadParts,
            _ => return None,
        })
    }
}
