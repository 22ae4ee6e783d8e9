//! DeleteObject and DeleteObjects.

use berth_client::s3::Entry;
use berth_client::{Condition, ErrorKind, Locker, Object, ObjectInfo, VersionId};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use s3s::S3ErrorCode as Code;
use s3s::dto::{self, Delete, DeleteObjectsOutput, DeletedObject, ObjectIdentifier, Timestamp};

use crate::calls::versions;
use crate::context::Context;
use crate::error::{Result, bad_argument, refuse, unmet};
use crate::headers::{conditions, dates, lock, version};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::error_body::{ErrorContext, legal_text};
use crate::http::long_document::LongDocument;
use crate::http::request::check_names;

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

/// One key or version to delete.
struct Deletion<'a> {
    key: &'a str,
    version: Option<VersionId>,
    asks_bypass: bool,
    required: Conditions<'a>,
}

impl Deletion<'_> {
    /// Gives the delete marker that it made or removed, if any. What does not exist counts as
    /// deleted, unless an ETag is required of it.
    async fn run(&self, locker: &Locker) -> Result<Option<VersionId>> {
        let object = lock::bypassing_if(self.asks_bypass, locker.object(self.key));
        let object = self.version.into_iter().fold(object, Object::at_version);
        let missing = match self.attempt(&object).await {
            Err(refusal) if refusal.is(Code::NoSuchKey) => refusal,
            outcome => return outcome,
        };
        let needs_an_object = self.required.etags.is_some();
        // A marker is no object, so it meets no condition.
        if missing.marker.is_some() && (needs_an_object || self.version.is_some()) {
            return Err(unmet("If-Match"));
        }
        let missing = match self.version {
            Some(id) => versions::explain(locker, self.key, id, missing).await,
            None => missing,
        };
        if needs_an_object || missing.is(Code::InvalidArgument) { Err(missing) } else { Ok(None) }
    }

    async fn attempt(&self, object: &Object) -> Result<Option<VersionId>> {
        let Conditions { etags, size, modified } = &self.required;
        if etags.is_none() && size.is_none() && modified.is_none() {
            return Ok(Entry(object).delete().await?);
        }
        loop {
            let info = Entry(object).describe(0, 0).await?.info;
            self.required.check(&info)?;
            let unchanged = object.clone().only_if(Condition::Version(info.version));
            match Entry(&unchanged).delete().await {
                Err(error) if error.kind() == ErrorKind::VersionMismatch => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}

pub async fn one(context: &Context) -> Result<Answer> {
    let Context { request, version, .. } = context;
    // A script's unset variable must not turn the delete of one version into that of the object.
    if request.parameter("versionId") == Some("")
        && context.locker().info().await?.versioning.is_some()
    {
        return Err(bad_argument("versionId", "", "is empty: name a version, or leave it out"));
    }
    let modified = dates::in_header(request, "x-amz-if-match-last-modified-time")?;
    let required = Conditions {
        etags: request.header("if-match"),
        size: request.header_number("x-amz-if-match-size")?,
        modified: modified
            .and_then(|seconds| answer::timestamp(seconds.clamp(0, u32::MAX.into()) as u64 * 1000)),
    };
    let asks_bypass = lock::asks_bypass(request)?;
    let deletion = Deletion { key: &request.key, version: *version, asks_bypass, required };
    let answer = answer::no_content()?;
    Ok(match deletion.run(&context.locker()).await? {
        Some(marker) => answer.with_all(version::of_marker(marker)),
        None => answer.with_some(version::HEADER, version.map(|id| id.to_string())),
    })
}

/// Deletes one of the objects of a DeleteObjects, and gives its entry in the result.
async fn delete_listed(
    context: &Context,
    locker: Locker,
    asks_bypass: bool,
    object: ObjectIdentifier,
) -> Result<DeletedObject, dto::Error> {
    let ObjectIdentifier { e_tag, key, last_modified_time: modified, size, version_id } = object;
    let outcome = async {
        let version = version::parse("VersionId", version_id.as_deref())?;
        check_names(locker.name(), &key)?;
        let required =
            Conditions { etags: e_tag.as_ref().map(|etag| etag.value()), size, modified };
        Deletion { key: &key, version, asks_bypass, required }.run(&locker).await
    };
    match outcome.await {
        Ok(marker) => Ok(DeletedObject {
            key: Some(key),
            version_id,
            delete_marker: marker.map(|_| true),
            delete_marker_version_id: marker.map(|id| id.to_string()),
        }),
        Err(refusal) => {
            let mut request = ErrorContext::of(&context.request);
            request.key.clone_from(&key);
            request.version.clone_from(&version_id);
            context.witness("DeleteObjects")(&request, &refusal);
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
    let asks_bypass = lock::asks_bypass(&context.request)?;
    // A missing bucket fails the whole request, and not each of its keys.
    locker.info().await?;
    let mut outcomes = stream::iter(objects)
        .map(|object| delete_listed(context, locker.clone(), asks_bypass, object))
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
