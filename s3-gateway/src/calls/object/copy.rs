//! CopyObject. The copy shares its source's pieces where the cluster allows that. Otherwise the bytes
//! pass through the gateway, and so through the target's functions.

use berth_client::ErrorKind::{Denied, NotFound, VersionMismatch};
use berth_client::s3::{Algorithm, Entry, Labels, Pairs, STORAGE_CLASS};
use berth_client::{Condition, LockInfo, Object, ObjectInfo};
use s3s::S3ErrorCode as Code;
use s3s::dto::{ETag, TimestampFormat};
use s3s::xml::SerResult;

use super::copy_source::CopySource;
use super::lock;
use crate::calls::versions;
use crate::context::Context;
use crate::error::{Result, bad_argument, refuse};
use crate::headers::{checksum, conditions, encryption, expiry, labels, version};
use crate::http::answer::{self, Answer, Done};
use crate::http::error_body::ErrorContext;
use crate::http::request::Request;
use crate::http::xml::{self, Writer};
use crate::transfer::{Destination, store};

/// What a request sets anew. The copy takes the rest from its source, but never its lock, its
/// ACL or its wish for encryption.
struct Replaced {
    headers: Option<Pairs>,
    tags: Option<Pairs>,
    algorithm: Option<Algorithm>,
    lock: Option<LockInfo>,
    /// Its ACL and its encryption.
    protection: Labels,
}

impl Replaced {
    async fn by(context: &Context) -> Result<Self> {
        let request = &context.request;
        let headers = replaces(request, "x-amz-metadata-directive")?;
        let headers = headers.then(|| labels::headers(request)).transpose()?;
        let tags = replaces(request, "x-amz-tagging-directive")?;
        let tags = tags.then(|| labels::tags(request)).transpose()?;
        let algorithm = checksum::asked_for(request)?;
        let protection = labels::protection(context).await?;
        Ok(Self { headers, tags, algorithm, lock: lock::of_write(context).await?, protection })
    }

    /// Whether it asks for a checksum that the source lacks, and that only the bytes can give.
    fn needs_the_bytes(&self, source: &CopySource) -> bool {
        self.algorithm.is_some() && self.algorithm != algorithm_of(source)
    }
}

fn replaces(request: &Request, directive: &str) -> Result<bool> {
    match request.filled_header(directive).map(str::to_ascii_uppercase).as_deref() {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(other) => Err(bad_argument(directive, other, "is COPY or REPLACE")),
    }
}

pub async fn copy(context: Context) -> Result<Answer> {
    let silence = versions::silence(context.locker());
    let error_context = ErrorContext::of(&context.request);
    answer::when_done_or(silence, context.witness("CopyObject"), error_context, async move {
        let replaced = Replaced::by(&context).await?;
        let source = CopySource::open(&context, 0..u64::MAX).await?;
        let source_version = source.version_header();
        let info = make_copy(&context, source, replaced).await?;
        let xml = result("CopyObjectResult", &info, |xml| {
            checksum::write_whole(xml, checksum::of_object(&info))
        });
        let done = Done::new(xml).with(source_version).with(version::of_write(&info));
        Ok(done.with(expiry::of_object(&info)).with(encryption::header(info.encrypted)))
    })
    .await
}

async fn make_copy(
    context: &Context,
    source: CopySource,
    replaced: Replaced,
) -> Result<ObjectInfo> {
    let request = &context.request;
    let object = context.object();
    let condition = conditions::of_write(request, &object).await?;
    if source.is_the_target(request) {
        return onto_itself(context, source, replaced, condition).await;
    }
    match share_or_rewrite(context, &object.clone().only_if(condition), source, replaced).await {
        Err(refusal) => Err(conditions::explain_race(request, &object, refusal).await),
        Ok(info) => Ok(info),
    }
}

async fn share_or_rewrite(
    context: &Context,
    target: &Object,
    source: CopySource,
    replaced: Replaced,
) -> Result<ObjectInfo> {
    let may_share = !replaced.needs_the_bytes(&source);
    let Replaced { headers, tags, algorithm, lock, protection } = replaced;
    let labels = Labels {
        headers: new_headers(&context.request, &source, headers)?,
        tags: tags.unwrap_or_else(|| source.reader.labels().tags.clone()),
        ..protection
    };
    if may_share {
        match Entry(target).share_copy(&source.as_opened(context), Some(labels.clone()), lock).await
        {
            Ok(Some(info)) => return Ok(info),
            Ok(None) if source.is_the_target(&context.request) => {
                require_plain(target, source.reader.info()).await?;
            }
            Ok(None) => {}
            // The source may have changed since it was opened, or have attributes that the key may
            // not copy. Its reader still has the bytes, and their write is judged anew.
            Err(error) if matches!(error.kind(), VersionMismatch | NotFound | Denied) => {}
            Err(error) => return Err(error.into()),
        }
    }
    let algorithm = algorithm.or(algorithm_of(&source)).unwrap_or(checksum::DEFAULT);
    let bytes = source.into_bytes(context).await?;
    Ok(store(context, target, bytes, [algorithm], Destination::object(labels, lock)).await?.info)
}

/// To write an object's bytes again in its own place must not lose what S3 cannot see.
async fn require_plain(object: &Object, info: &ObjectInfo) -> Result<()> {
    let attributes = object.attributes().get().await?;
    if info.records.is_some() || attributes.iter().any(|(key, _)| !key.is_read_only()) {
        refuse!(
            InvalidRequest,
            "this copy would write the object again, and lose its table's layout or its attributes: \
             copy it to another name with `berth cp`, and move that back"
        );
    }
    Ok(())
}

/// Changes an object's headers or tags. With versioning that makes a new version. Its bytes are
/// written again only for a new checksum, or to leave the class that a lifecycle rule has moved them to.
async fn onto_itself(
    context: &Context,
    source: CopySource,
    replaced: Replaced,
    condition: Condition,
) -> Result<ObjectInfo> {
    let request = &context.request;
    let makes_a_version = source.has_versioning();
    let sets_headers = replaced.headers.is_some() || request.filled_header(STORAGE_CLASS).is_some();
    let own = source.reader.labels();
    let asked = &replaced.protection;
    let changes_protection = asked.acl != own.acl || (asked.is_encrypted() && !own.is_encrypted());
    if !makes_a_version
        && !sets_headers
        && !asked.has_acl_or_encryption()
        && replaced.tags.is_none()
        && replaced.algorithm.is_none()
    {
        refuse!(InvalidRequest, "a copy of an object onto itself must change its metadata");
    }
    // The copy must not undo a write that came in between.
    let unchanged = Condition::Version(source.reader.info().version);
    if condition != Condition::Always && condition != unchanged {
        return Err(conditions::broken(condition));
    }
    let target = context.object().only_if(unchanged);
    let sets_only_tags = !sets_headers && replaced.tags.is_some();
    let kept_class = source.reader.labels().header(STORAGE_CLASS);
    let asked_class = request.filled_header(STORAGE_CLASS).map(str::to_ascii_uppercase);
    let keeps_class =
        asked_class.as_deref().unwrap_or("STANDARD") == kept_class.unwrap_or("STANDARD");
    let leaves_its_tier = source.reader.info().tier.is_some() && !sets_only_tags && !keeps_class;
    let outcome = if makes_a_version
        || changes_protection
        || leaves_its_tier
        || replaced.needs_the_bytes(&source)
    {
        share_or_rewrite(context, &target, source, replaced).await
    } else {
        let headers = (!sets_only_tags).then(|| new_headers(request, &source, replaced.headers));
        Entry(&target).relabel(headers.transpose()?, replaced.tags).await.map_err(Into::into)
    };
    match outcome {
        Err(refusal) if refusal.is(Code::PreconditionFailed) => {
            refuse!(SlowDown, "another write came in between: try again")
        }
        outcome => outcome,
    }
}

/// The copy's headers. As in S3, it does not inherit its source's storage class.
fn new_headers(request: &Request, source: &CopySource, replaced: Option<Pairs>) -> Result<Pairs> {
    match replaced {
        Some(headers) => Ok(headers),
        None => labels::with_storage_class(source.reader.labels().headers.clone(), request),
    }
}

fn algorithm_of(source: &CopySource) -> Option<Algorithm> {
    Some(source.reader.info().digest.as_ref()?.checksums.first()?.algorithm)
}

/// The XML of a copy's result, under the element `root`.
pub fn result(
    root: &str,
    info: &ObjectInfo,
    checksums: impl FnOnce(&mut Writer) -> SerResult,
) -> Vec<u8> {
    xml::write(|xml| {
        xml.element(root, |xml| {
            xml.content("ETag", &ETag::Strong(checksum::etag(info)))?;
            let modified = answer::time(info.modified_unix_ms).into();
            xml.timestamp("LastModified", &modified, TimestampFormat::DateTime)?;
            checksums(xml)
        })
    })
}
