//! DeleteObject and DeleteObjects.

use berth_client::{Condition, ErrorKind, Locker, ObjectInfo};
use futures_util::{StreamExt, stream};
use s3s::S3ErrorCode as Code;
use s3s::dto::{
    self, Delete, DeleteObjectsOutput, DeletedObject, ObjectIdentifier, Timestamp, TimestampFormat,
};

use crate::answer::{self, Answer};
use crate::conditions;
use crate::error::{Result, because, refuse};
use crate::gateway::Context;
use crate::request::{check_names, check_version};
use crate::xml::parse_xml;

const KEYS_MAX: usize = 1000;
const AT_ONCE: usize = 64;

/// What must be true of an object for it to be deleted.
struct Wanted<'a> {
    etags: Option<&'a str>,
    size: Option<i64>,
    modified: Option<Timestamp>,
}

impl Wanted<'_> {
    fn holds(&self, info: &ObjectInfo) -> bool {
        self.etags.is_none_or(|list| conditions::names(list, info))
            && self.size.is_none_or(|size| size == info.size as i64)
            && (self.modified.is_none()
                || self.modified == answer::timestamp(info.modified_unix_ms))
    }
}

async fn delete(locker: &Locker, key: &str, wanted: Wanted<'_>) -> Result<()> {
    let object = locker.object(key);
    let attempt = async || {
        if wanted.etags.is_none() && wanted.size.is_none() && wanted.modified.is_none() {
            return Ok(object.delete().await?);
        }
        loop {
            let info = object.stat().await?;
            if !wanted.holds(&info) {
                refuse!(PreconditionFailed, "the object is not the one that the conditions name");
            }
            match object.clone().only_if(Condition::Version(info.version)).delete().await {
                Err(error) if error.kind() == ErrorKind::VersionMismatch => {}
                outcome => return Ok(outcome?),
            }
        }
    };
    match attempt().await {
        Err(refusal) if refusal.is(Code::NoSuchKey) && wanted.etags.is_none() => Ok(()),
        outcome => outcome,
    }
}

pub async fn one(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let time = |text| {
        let time = Timestamp::parse(TimestampFormat::HttpDate, text);
        time.map_err(|_| {
            because(Code::InvalidArgument, "x-amz-if-match-last-modified-time is no HTTP date")
        })
    };
    let wanted = Wanted {
        etags: request.header("if-match"),
        size: request.header_number("x-amz-if-match-size")?,
        modified: request.header("x-amz-if-match-last-modified-time").map(time).transpose()?,
    };
    delete(&context.locker(), &request.key, wanted).await?;
    answer::no_content()
}

async fn listed(locker: Locker, object: ObjectIdentifier) -> Result<DeletedObject, dto::Error> {
    let ObjectIdentifier { e_tag, key, last_modified_time: modified, size, version_id } = object;
    let outcome = async {
        check_version(version_id.as_deref())?;
        check_names(locker.name(), &key)?;
        delete(
            &locker,
            &key,
            Wanted { etags: e_tag.as_ref().map(|etag| etag.value()), size, modified },
        )
        .await
    };
    match outcome.await {
        Ok(()) => Ok(DeletedObject { key: Some(key), version_id, ..Default::default() }),
        Err(refusal) => {
            let (code, message) =
                (Some(refusal.0.code().as_str().into()), refusal.0.message().map(Into::into));
            Err(dto::Error { code, key: Some(key), message, version_id })
        }
    }
}

pub async fn many(context: &Context, xml: &[u8]) -> Result<Answer> {
    let (Delete { objects, quiet }, locker) = (parse_xml(xml)?, context.locker());
    if !(1..=KEYS_MAX).contains(&objects.len()) {
        refuse!(MalformedXML, "one request deletes 1 to {KEYS_MAX} objects");
    }
    locker.info().await?;
    let mut outcomes =
        stream::iter(objects).map(|object| listed(locker.clone(), object)).buffered(AT_ONCE);
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            Ok(object) => deleted.extend((quiet != Some(true)).then_some(object)),
            Err(error) => errors.push(error),
        }
    }
    answer::xml(&DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors),
        ..Default::default()
    })
}
