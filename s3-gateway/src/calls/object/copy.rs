//! CopyObject. The copy shares its source's pieces where the cluster allows that. Otherwise the bytes
//! pass through the gateway, and so through the target's functions.

use berth_client::ErrorKind::{Denied, NotFound, VersionMismatch};
use berth_client::s3::{Algorithm, Entry, Labels, Pairs, STORAGE_CLASS};
use berth_client::{Condition, Object, ObjectInfo};
use s3s::S3ErrorCode as Code;
use s3s::dto::{ETag, TimestampFormat};
use s3s::xml::SerResult;

use super::copy_source::CopySource;
use crate::context::Context;
use crate::error::{Result, bad_argument, refuse};
use crate::headers::{checksum, conditions, labels};
use crate::http::answer::{self, Answer};
use crate::http::error_body::ErrorContext;
use crate::http::request::Request;
use crate::http::xml::{self, Writer};
use crate::transfer::{Destination, store};

/// What a request sets anew. The copy takes the rest from its source.
struct Replaced {
    headers: Option<Pairs>,
    tags: Option<Pairs>,
    algorithm: Option<Algorithm>,
}

impl Replaced {
    fn by(request: &Request) -> Result<Self> {
        let headers = replaces(request, "x-amz-metadata-directive")?;
        let headers = headers.then(|| labels::headers(request)).transpose()?;
        let tags = replaces(request, "x-amz-tagging-directive")?;
        let tags = tags.then(|| labels::tags(request)).transpose()?;
        Ok(Self { headers, tags, algorithm: checksum::asked_for(request)? })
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
    answer::when_done("CopyObject", ErrorContext::of(&context.request), async move {
        let info = make_copy(&context).await?;
        Ok(result("CopyObjectResult", &info, |xml| {
            checksum::write_whole(xml, checksum::of_object(&info))
        }))
    })
    .await
}

async fn make_copy(context: &Context) -> Result<ObjectInfo> {
    let request = &context.request;
    let object = context.object();
    let replaced = Replaced::by(request)?;
    let source = CopySource::open(context, 0..u64::MAX).await?;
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
    // Only the bytes can give a checksum that the source lacks.
    if replaced.algorithm.is_none() || replaced.algorithm == algorithm_of(&source) {
        let labels = new_labels(&context.request, &source, &replaced)?;
        match Entry(target).share_copy(&source.as_opened(context), Some(labels)).await {
            Ok(Some(info)) => return Ok(info),
            Ok(None) => {}
            // The source may have changed since it was opened, or have attributes that the key may
            // not copy. Its reader still has the bytes, and their write is judged anew.
            Err(error) if matches!(error.kind(), VersionMismatch | NotFound | Denied) => {}
            Err(error) => return Err(error.into()),
        }
    }
    rewrite(context, target, source, replaced).await
}

fn new_labels(request: &Request, source: &CopySource, replaced: &Replaced) -> Result<Labels> {
    Ok(Labels {
        headers: new_headers(request, source, replaced.headers.clone())?,
        tags: replaced.tags.as_ref().unwrap_or(&source.reader.labels().tags).clone(),
    })
}

/// Reads the source's bytes and writes them to `target`.
async fn rewrite(
    context: &Context,
    target: &Object,
    source: CopySource,
    replaced: Replaced,
) -> Result<ObjectInfo> {
    let labels = new_labels(&context.request, &source, &replaced)?;
    let algorithm = replaced.algorithm.or(algorithm_of(&source)).unwrap_or(checksum::DEFAULT);
    let bytes = source.into_bytes(context).await?;
    Ok(store(context, target, bytes, [algorithm], Destination::object(labels)).await?.info)
}

/// Changes an object's headers or tags. Its bytes are written again only for a new checksum, or to
/// leave the class that a lifecycle rule has moved them to.
async fn onto_itself(
    context: &Context,
    source: CopySource,
    replaced: Replaced,
    condition: Condition,
) -> Result<ObjectInfo> {
    let request = &context.request;
    let sets_headers = replaced.headers.is_some() || request.filled_header(STORAGE_CLASS).is_some();
    if !sets_headers && replaced.tags.is_none() && replaced.algorithm.is_none() {
        refuse!(InvalidRequest, "a copy of an object onto itself must change its metadata");
    }
    // The copy must not undo a write that came in between.
    let unchanged = Condition::Version(source.reader.info().version);
    if condition != Condition::Always && condition != unchanged {
        return Err(conditions::broken(condition));
    }
    let target = context.object().only_if(unchanged);
    let sets_only_tags = !sets_headers && replaced.tags.is_some();
    let keeps_checksum =
        replaced.algorithm.is_none() || replaced.algorithm == algorithm_of(&source);
    let leaves_its_tier = source.reader.info().tier.is_some()
        && !sets_only_tags
        && new_labels(request, &source, &replaced)?.storage_class()
            != source.reader.labels().storage_class();
    let outcome = if keeps_checksum && !leaves_its_tier {
        let headers = (!sets_only_tags).then(|| new_headers(request, &source, replaced.headers));
        Entry(&target).relabel(headers.transpose()?, replaced.tags).await.map_err(Into::into)
    } else {
        rewrite(context, &target, source, replaced).await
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
