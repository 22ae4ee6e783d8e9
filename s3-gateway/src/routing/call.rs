//! The calls that the gateway serves, under S3's names for them.

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr)]
pub enum Call {
    ListBuckets,
    CreateBucket,
    HeadBucket,
    DeleteBucket,
    GetBucketLocation,
    GetBucketVersioning,
    GetBucketAcl,
    PutBucketAcl,
    GetBucketCors,
    PutBucketCors,
    DeleteBucketCors,
    GetBucketTagging,
    PutBucketTagging,
    DeleteBucketTagging,
    /// A read of any setting in `absent_settings`.
    GetBucketSetting,
    /// GetObjectRetention or GetObjectLegalHold.
    GetObjectLock,
    ListObjects,
    ListObjectsV2,
    ListObjectVersions,
    ListMultipartUploads,
    DeleteObjects,
    GetObject,
    HeadObject,
    PutObject,
    CopyObject,
    DeleteObject,
    GetObjectAttributes,
    GetObjectAcl,
    PutObjectAcl,
    GetObjectTagging,
    PutObjectTagging,
    DeleteObjectTagging,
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
}
