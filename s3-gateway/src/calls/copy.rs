//! CopyObject and UploadPartCopy. The bytes pass through the gateway, and so through the target's functions.

use std::ops::Range;

use berth_client::s3::{Entry, Labels};
use berth_client::{Condition, ObjectInfo, ObjectReader};
use s3s::S3ErrorCode as Code;
use s3s::dto::{self, CopyObjectResult, CopyPartResult, ETag};

use super::multipart::PartSlot;
use super::write::whole;
use crate::answer::{self, Answer};
use crate::checksum::{self, base64, field};
use crate::error::{Result, refuse};
use crate::gateway::Context;
use crate::request::{Request, check_names, check_version, decode};
use crate::transfer::{Outflow, Source, store};
use crate::xml::to_xml;
use crate::{conditions, labels};

fn source(request: &Request) -> Result<(String, String)> {
    let text = request.header("x-amz-copy-source").unwrap_or_default();
    let (path, version) =
        text.split_once("?versionId=").map_or((text, None), |(path, id)| (path, Some(id)));
    check_version(version)?;
    let path = decode(&path.replace('+', " "))?;
    match path.strip_prefix('/').unwrap_or(&path).split_once('/') {
        Some((bucket, key)) if !key.is_empty() => {
            check_names(bucket, key).map(|()| (bucket.into(), key.into()))
        }
        _ => refuse!(InvalidArgument, "x-amz-copy-source is BUCKET/KEY"),
    }
}

/// The conditions are checked on the very version that is then read.
async fn open(context: &Context, range: Range<u64>) -> Result<ObjectReader> {
    let (bucket, key) = source(&context.request)?;
    let reader = Entry(&context.client.locker(bucket).object(key)).open_plain(range).await?;
    match conditions::is_modified(&context.request, "x-amz-copy-source-", reader.info())? {
        true => Ok(reader),
        false => refuse!(PreconditionFailed, "the source is the one that the conditions rule out"),
    }
}

fn outflow(context: &Context, reader: ObjectReader) -> Result<Source<'static>> {
    Ok(Source::Copy(Outflow::new(context, &source(&context.request)?.0, reader)))
}

fn replaces(request: &Request, directive: &str) -> Result<bool> {
    match request.header(directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => refuse!(InvalidArgument, "{directive} is COPY or REPLACE"),
    }
}

async fn copy(context: &Context) -> Result<ObjectInfo> {
    let (request, object) = (&context.request, context.object());
    let headers = replaces(request, "x-amz-metadata-directive")?
        .then(|| labels::headers(request))
        .transpose()?;
    let tags =
        replaces(request, "x-amz-tagging-directive")?.then(|| labels::tags(request)).transpose()?;
    let asked = request.header("x-amz-checksum-algorithm").map(checksum::algorithm).transpose()?;
    let reader = open(context, 0..u64::MAX).await?;
    let mut condition = conditions::of_write(request, &object).await?;
    let had = checksum::of_object(reader.info()).map(|(checksum, _)| checksum.algorithm);
    let onto_itself = source(request)? == (request.bucket.clone(), request.key.clone());
    let old = reader.labels().clone();
    if onto_itself {
        if headers.is_none()
            && tags.is_none()
            && asked.is_none()
            && request.header("x-amz-storage-class").is_none()
        {
            refuse!(InvalidRequest, "a copy of an object onto itself must change its metadata");
        }
        // The copy must not undo a write that came in between.
        let read = Condition::Version(reader.info().version);
        if ![Condition::Always, read].contains(&std::mem::replace(&mut condition, read)) {
            refuse!(PreconditionFailed, "the object is not the one that the conditions name");
        }
    }
    let guarded = object.clone().only_if(condition);
    let outcome = if onto_itself && (asked.is_none() || asked == had) {
        let headers = headers.or(tags.is_none().then_some(old.headers));
        Entry(&guarded).relabel(headers, tags).await.map_err(Into::into)
    } else {
        let labels =
            Labels { headers: headers.unwrap_or(old.headers), tags: tags.unwrap_or(old.tags) };
        let algorithms = vec![asked.or(had).unwrap_or(checksum::DEFAULT)];
        store(context, &guarded, outflow(context, reader)?, algorithms, whole(labels))
            .await
            .map(|(info, _)| info)
    };
    match outcome {
        Err(refusal) if onto_itself && refusal.is(Code::PreconditionFailed) => {
            refuse!(SlowDown, "another write came in between: try again")
        }
        Err(refusal) => Err(conditions::explain(request, &object, refusal).await),
        Ok(info) => Ok(info),
    }
}

pub async fn object(context: Context) -> Result<Answer> {
    answer::when_done(async move {
        let info = copy(&context).await?;
        let mut result = CopyObjectResult {
            e_tag: Some(ETag::Strong(checksum::etag(&info))),
            last_modified: answer::timestamp(info.modified_unix_ms),
            ..Default::default()
        };
        if let Some((own, text)) = checksum::of_object(&info) {
            *field!(result, own.algorithm) = Some(text);
            result.checksum_type = Some(checksum::kind(own.composite));
        }
        Ok(to_xml(&result))
    })
    .await
}

pub async fn part(context: Context) -> Result<Answer> {
    let range = match context.request.header("x-amz-copy-source-range").map(dto::Range::parse) {
        None => None,
        Some(Ok(dto::Range::Int { first, last: Some(last) })) => Some(first..last + 1),
        Some(_) => refuse!(InvalidArgument, "x-amz-copy-source-range is bytes=FIRST-LAST"),
    };
    answer::when_done(async move {
        let slot = PartSlot::find(&context).await?;
        let reader = open(&context, range.clone().unwrap_or(0..u64::MAX)).await?;
        if range.is_some_and(|range| range != reader.range()) {
            refuse!(
                InvalidArgument,
                "the range is not within the source's {} bytes",
                reader.info().size
            );
        }
        let info = slot.fill(&context, outflow(&context, reader)?, None).await?;
        let mut result = CopyPartResult {
            e_tag: Some(ETag::Strong(checksum::etag(&info))),
            last_modified: answer::timestamp(info.modified_unix_ms),
            ..Default::default()
        };
        slot.shown(&info).for_each(|own| *field!(result, own.algorithm) = Some(base64(&own.value)));
        Ok(to_xml(&result))
    })
    .await
}
