//! The object or the version that a CopyObject or an UploadPartCopy reads.

use std::ops::Range;

use berth_client::s3::Entry;
use berth_client::{Condition, Object, ObjectReader, VersionId};
use s3s::S3ErrorCode as Code;

use crate::calls::versions;
use crate::context::Context;
use crate::error::{Refusal, Result, bad_argument, because, unmet};
use crate::headers::{conditions, version};
use crate::http::request::{Request, check_names, decode};
use crate::transfer::{Outflow, Source};

const HEADER: &str = "x-amz-copy-source";

/// A source that is open, and meets the request's conditions on it.
pub struct CopySource {
    name: SourceName,
    pub reader: ObjectReader,
}

impl CopySource {
    /// The conditions are checked on the very version that is then read.
    pub async fn open(context: &Context, range: Range<u64>) -> Result<Self> {
        let name = SourceName::parse(&context.request)?;
        let reader = match Entry(&name.object(context)).open_plain(range).await {
            Ok(reader) => reader,
            Err(error) => return Err(name.explain(context, error.into()).await),
        };
        match conditions::unchanged_by(&context.request, &conditions::OF_SOURCE, reader.info())? {
            None => Ok(Self { name, reader }),
            Some(condition) => Err(unmet(condition)),
        }
    }

    /// Whether its bucket has versioning, even if that is suspended.
    pub fn has_versioning(&self) -> bool {
        self.reader.info().version_id.is_some()
    }

    /// Whether the request copies the current object onto itself. One that names a version brings
    /// that back, whatever is current.
    pub fn is_the_target(&self, request: &Request) -> bool {
        let SourceName { bucket, key, version } = &self.name;
        let is_current = version.is_none() || !self.has_versioning();
        is_current && *bucket == request.bucket && *key == request.key
    }

    /// The header with which the answer names the version that was copied.
    pub fn version_header(&self) -> version::Header {
        self.reader.info().version_id.map(|id| ("x-amz-copy-source-version-id", id.to_string()))
    }

    /// The source, on the condition that it is still the version that was opened.
    pub fn as_opened(&self, context: &Context) -> Object {
        self.name.object(context).only_if(Condition::Version(self.reader.info().version))
    }

    pub async fn into_bytes(self, context: &Context) -> Result<Source<'static>> {
        Ok(Source::Copy(Outflow::new(context, self.reader).await?))
    }
}

struct SourceName {
    bucket: String,
    key: String,
    version: Option<VersionId>,
}

impl SourceName {
    fn parse(request: &Request) -> Result<Self> {
        let text = request.header(HEADER).unwrap_or_default();
        let (path, version) = text.split_once("?versionId=").unwrap_or((text, ""));
        let version = version::parse("versionId", Some(version))?;
        let path = decode(&path.replace('+', " "))?;
        match path.strip_prefix('/').unwrap_or(&path).split_once('/') {
            Some((bucket, key)) if !key.is_empty() => {
                check_names(bucket, key)?;
                Ok(Self { bucket: bucket.into(), key: key.into(), version })
            }
            _ => Err(bad_argument(HEADER, text, "is BUCKET/KEY")),
        }
    }

    fn object(&self, context: &Context) -> Object {
        let object = context.client.locker(&self.bucket).object(&self.key);
        self.version.into_iter().fold(object, Object::at_version)
    }

    /// Makes a refusal name the source. It has no marker, whose headers would be the target's.
    async fn explain(&self, context: &Context, refusal: Refusal) -> Refusal {
        let refusal = match self.version {
            Some(_) if refusal.marker.is_some() => {
                because(Code::InvalidRequest, "the source's version is a delete marker")
            }
            Some(id) => {
                versions::explain(&context.client.locker(&self.bucket), &self.key, id, refusal)
                    .await
            }
            None => Refusal { marker: None, ..refusal },
        };
        refusal.with("BucketName", &self.bucket).with("Key", &self.key)
    }
}
