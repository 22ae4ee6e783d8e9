//! CopyObject and UploadPartCopy. The bytes pass through the gateway, and so through the target's functions.

use std::ops::Range;

use berth_client::s3::{Entry, Labels, STORAGE_CLASS};
use berth_client::{Condition, ObjectInfo, ObjectReader};
use s3s::S3ErrorCode as Code;
use s3s::dto::{self, ETag, TimestampFormat};
use s3s::xml::SerResult;

use crate::calls::multipart::upload::PartSlot;
use crate::calls::object::put::whole;
use crate::error::{Refusal, Result, bad_argument, refuse, unmet};
use crate::gateway::Context;
use crate::headers::checksum;
use crate::headers::conditions;
use crate::headers::labels;
use crate::http::answer::{self, Answer};
use crate::http::error_body::Subject;
use crate::http::request::{Request, check_names, check_version, decode};
use crate::http::xml::{self, Writer};
use crate::transfer::{Outflow, Source, store};

const RANGE: &str = "x-amz-copy-source-range";

fn source(request: &Request) -> Result<(String, String)> {
    let text = request.header("x-amz-copy-source").unwrap_or_default();
    let (path, version) =
        text.split_once("?versionId=").map_or((text, None), |(path, id)| (path, Some(id)));
    check_version("versionId", version)?;
    let path = decode(&path.replace('+', " "))?;
    match path.strip_prefix('/').unwrap_or(&path).split_once('/') {
        Some((bucket, key)) if !key.is_empty() => {
            check_names(bucket, key).map(|()| (bucket.into(), key.into()))
        }
        _ => Err(bad_argument("x-amz-copy-source", text, "is BUCKET/KEY")),
    }
}

/// The conditions are checked on the very version that is then read.
async fn open(context: &Context, range: Range<u64>) -> Result<ObjectReader> {
    let (bucket, key) = source(&context.request)?;
    let reader = Entry(&context.client.locker(&bucket).object(&key)).open_plain(range).await;
    let reader =
        reader.map_err(|error| Refusal::from(error).with("BucketName", bucket).with("Key", key))?;
    match conditions::unchanged_by(&context.request, &conditions::OF_SOURCE, reader.info())? {
        None => Ok(reader),
        Some(condition) => Err(unmet(condition)),
    }
}

fn outflow(context: &Context, reader: ObjectReader) -> Result<Source<'static>> {
    Ok(Source::Copy(Outflow::new(context, &source(&context.request)?.0, reader)))
}

fn replaces(request: &Request, directive: &str) -> Result<bool> {
    match request.filled_header(directive).map(str::to_ascii_uppercase).as_deref() {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(other) => Err(bad_argument(directive, other, "is COPY or REPLACE")),
    }
}

async fn copy(context: &Context) -> Result<ObjectInfo> {
    let (request, object) = (&context.request, context.object());
    let headers = replaces(request, "x-amz-metadata-directive")?
        .then(|| labels::headers(request))
        .transpose()?;
    let tags =
        replaces(request, "x-amz-tagging-directive")?.then(|| labels::tags(request)).transpose()?;
    let asked = checksum::asked_for(request)?;
    let reader = open(context, 0..u64::MAX).await?;
    let mut condition = conditions::of_write(request, &object).await?;
    let had = checksum::of_object(reader.info()).map(|(checksum, _)| checksum.algorithm);
    let onto_itself = source(request)? == (request.bucket.clone(), request.key.clone());
    let old = reader.labels().clone();
    let sets_headers = headers.is_some() || request.filled_header(STORAGE_CLASS).is_some();
    // As in S3, a copy does not inherit its source's storage class.
    let headers = labels::with_storage_class(headers.unwrap_or(old.headers), request)?;
    if onto_itself {
        if !sets_headers && tags.is_none() && asked.is_none() {
            refuse!(InvalidRequest, "a copy of an object onto itself must change its metadata");
        }
        // The copy must not undo a write that came in between.
        let read = Condition::Version(reader.info().version);
        if ![Condition::Always, read].contains(&condition) {
            return Err(conditions::broken(condition));
        }
        condition = read;
    }
    let guarded = object.clone().only_if(condition);
    let outcome = if onto_itself && (asked.is_none() || asked == had) {
        let headers = (sets_headers || tags.is_none()).then_some(headers);
        Entry(&guarded).relabel(headers, tags).await.map_err(Into::into)
    } else {
        let labels = Labels { headers, tags: tags.unwrap_or(old.tags) };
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

fn result(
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

pub async fn object(context: Context) -> Result<Answer> {
    answer::when_done("CopyObject", Subject::of(&context.request), async move {
        let info = copy(&context).await?;
        Ok(result("CopyObjectResult", &info, |xml| {
            checksum::write_whole(xml, checksum::of_object(&info))
        }))
    })
    .await
}

pub async fn part(context: Context) -> Result<Answer> {
    let asked = context.request.header(RANGE).map(str::to_owned);
    let range = match asked.as_deref().map(dto::Range::parse) {
        None => None,
        Some(Ok(dto::Range::Int { first, last: Some(last) })) => Some(first..last + 1),
        Some(_) => {
            return Err(bad_argument(RANGE, asked.unwrap_or_default(), "is bytes=FIRST-LAST"));
        }
    };
    answer::when_done("UploadPartCopy", Subject::of(&context.request), async move {
        let slot = PartSlot::find(&context).await?;
        let reader = open(&context, range.clone().unwrap_or(0..u64::MAX)).await?;
        if range.is_some_and(|range| range != reader.range()) {
            let problem = format!("is not within the source's {} bytes", reader.info().size);
            return Err(bad_argument(RANGE, asked.unwrap_or_default(), &problem));
        }
        let info = slot.fill(&context, outflow(&context, reader)?, None).await?;
        Ok(result("CopyPartResult", &info, |xml| {
            slot.shown(&info).try_for_each(|own| checksum::write_part(xml, own))
        }))
    })
    .await
}
