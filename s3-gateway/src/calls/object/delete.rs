//! DeleteObject and DeleteObjects.

use berth_client::{Condition, ErrorKind, Locker, ObjectInfo};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use s3s::S3ErrorCode as Code;
use s3s::dto::{self, Delete, DeleteObjectsOutput, DeletedObject, ObjectIdentifier, Timestamp};

use crate::calls::versions;
use crate::context::Context;
use crate::error::{Result, refuse, unmet};
use crate::headers::conditions;
use crate::headers::dates;
use crate::http::answer::{self, Answer};
use crate::http::error_body::legal_text;
use crate::http::long_document::LongDocument;
use crate::http::request::{check_names, check_version};

const KEYS_MAX: usize = 1000;
const AT_ONCE: usize = 64;
/// An error repeats a key or a version that is too long only up to this length.
const ECHO_MAX_BYTES: usize = 2 << 10;

/// What must be true of an object for it to be deleted.
struct Conditions<'a> {
    etags: Option<&'a str>,
    size: Option<i64>,
    modified: Option<Timestamp>,
}

impl Conditions<'_> {
    fn check(&self, info: &ObjectInfo) -> Result<()> {
        if self.etags.is_some_and(|list| !conditions::etag_is_in(list, info)) {
            Err(unmet("If-Match"))
        } else if self.size.is_some_and(|size| size != info.size as i64) {
            Err(unmet("x-amz-if-match-size"))
        } else if self.modified.is_some()
            && self.modified != answer::timestamp(info.modified_unix_ms)
        {
            Err(unmet("x-amz-if-match-last-modified-time"))
        } else {
            Ok(())
        }
    }
}

/// Deletes an object. One that does not exist counts as deleted, unless an ETag is required of it.
async fn delete(locker: &Locker, key: &str, required: Conditions<'_>) -> Result<()> {
    let object = locker.object(key);
    let attempt = async || -> Result<()> {
        if required.etags.is_none() && required.size.is_none() && required.modified.is_none() {
            return Ok(object.delete().await?);
        }
        loop {
            let info = object.stat().await?;
            required.check(&info)?;
            match object.clone().only_if(Condition::Version(info.version)).delete().await {
                Err(error) if error.kind() == ErrorKind::VersionMismatch => {}
                outcome => return Ok(outcome?),
            }
        }
    };
    match attempt().await {
        Err(refusal) if refusal.is(Code::NoSuchKey) && required.etags.is_none() => Ok(()),
        outcome => outcome,
    }
}

pub async fn one(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let modified = dates::in_header(request, "x-amz-if-match-last-modified-time")?;
    let required = Conditions {
        etags: request.header("if-match"),
        size: request.header_number("x-amz-if-match-size")?,
        modified: modified
            .and_then(|seconds| answer::timestamp(seconds.clamp(0, u32::MAX.into()) as u64 * 1000)),
    };
    delete(&context.locker(), &request.key, required).await?;
    answer::no_content()
}

/// Deletes one of the objects of a DeleteObjects, and gives its entry in the result.
async fn delete_listed(
    request_id: &str,
    locker: Locker,
    object: ObjectIdentifier,
) -> Result<DeletedObject, dto::Error> {
    let ObjectIdentifier { e_tag, key, last_modified_time: modified, size, version_id } = object;
    let outcome = async {
        check_version("VersionId", version_id.as_deref())?;
        check_names(locker.name(), &key)?;
        delete(
            &locker,
            &key,
            Conditions { etags: e_tag.as_ref().map(|etag| etag.value()), size, modified },
        )
        .await
    };
    match outcome.await {
        Ok(()) => Ok(DeletedObject { key: Some(key), version_id, ..Default::default() }),
        Err(refusal) => {
            refusal.log("DeleteObjects", request_id);
            let code = Some(refusal.error.code().as_str().into());
            let message = refusal.error.message().map(legal_text);
            let echo = |text: String| text[..text.floor_char_boundary(ECHO_MAX_BYTES)].to_owned();
            Err(dto::Error {
                code,
                key: Some(echo(key)),
                message,
                version_id: version_id.map(echo),
            })
        }
    }
}

pub async fn many(context: &Context, xml: &Bytes) -> Result<Answer> {
    let Delete { objects, quiet } = context.parse(xml).await?;
    let locker = context.locker();
    if !(1..=KEYS_MAX).contains(&objects.len()) {
        refuse!(MalformedXML, "one request deletes 1 to {KEYS_MAX} objects");
    }
    let bucket = locker.info().await?;
    if objects.iter().any(|object| object.version_id.as_ref().is_some_and(|id| !id.is_empty())) {
        versions::check_unversioned(&bucket)?;
    }
    let mut outcomes = stream::iter(objects)
        .map(|object| delete_listed(&context.request.id, locker.clone(), object))
        .buffered(AT_ONCE);
    let mut document = LongDocument::new("DeleteResult", &DeleteObjectsOutput::default());
    let mut errors = Vec::new();
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            Ok(_) if quiet == Some(true) => {}
            Ok(object) => document.add("Deleted", object).await,
            Err(error) => {
                errors.push(error);
                // A bad name fails without waiting for anything.
                tokio::task::yield_now().await;
            }
        }
    }
    for error in errors {
        document.add("Error", error).await;
    }
    Ok(document.finish())
}
