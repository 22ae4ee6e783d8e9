//! The object that a CopyObject or an UploadPartCopy reads.

use std::ops::Range;

use berth_client::s3::Entry;
use berth_client::{Condition, Object, ObjectReader};

use crate::calls::versions;
use crate::context::Context;
use crate::error::{Refusal, Result, bad_argument, unmet};
use crate::headers::conditions;
use crate::http::request::{Request, check_names, check_version, decode};
use crate::transfer::{Outflow, Source};

const HEADER: &str = "x-amz-copy-source";

/// A source that is open, and meets the request's conditions on it.
pub struct CopySource {
    bucket: String,
    key: String,
    pub reader: ObjectReader,
}

impl CopySource {
    /// The conditions are checked on the very version that is then read.
    pub async fn open(context: &Context, range: Range<u64>) -> Result<Self> {
        let (bucket, key) = parse(&context.request)?;
        if context.request.header(HEADER).is_some_and(|text| text.ends_with("?versionId=null")) {
            versions::require_unversioned(&context.client.locker(&bucket)).await?;
        }
        let object = context.client.locker(&bucket).object(&key);
        let reader = Entry(&object)
            .open_plain(range)
            .await
            .map_err(|error| Refusal::from(error).with("BucketName", &bucket).with("Key", &key))?;
        match conditions::unchanged_by(&context.request, &conditions::OF_SOURCE, reader.info())? {
            None => Ok(Self { bucket, key, reader }),
            Some(condition) => Err(unmet(condition)),
        }
    }

    /// Whether the request copies this object onto itself.
    pub fn is_the_target(&self, request: &Request) -> bool {
        self.bucket == request.bucket && self.key == request.key
    }

    /// The source, on the condition that it is still the version that was opened.
    pub fn as_opened(&self, context: &Context) -> Object {
        let object = context.client.locker(&self.bucket).object(&self.key);
        object.only_if(Condition::Version(self.reader.info().version))
    }

    pub async fn into_bytes(self, context: &Context) -> Result<Source<'static>> {
        Ok(Source::Copy(Outflow::new(context, self.reader).await?))
    }
}

/// The source's bucket and key.
fn parse(request: &Request) -> Result<(String, String)> {
    let text = request.header(HEADER).unwrap_or_default();
    let (path, version) =
        text.split_once("?versionId=").map_or((text, None), |(path, id)| (path, Some(id)));
    check_version("versionId", version)?;
    let path = decode(&path.replace('+', " "))?;
    match path.strip_prefix('/').unwrap_or(&path).split_once('/') {
        Some((bucket, key)) if !key.is_empty() => {
            check_names(bucket, key)?;
            Ok((bucket.into(), key.into()))
        }
        _ => Err(bad_argument(HEADER, text, "is BUCKET/KEY")),
    }
}
