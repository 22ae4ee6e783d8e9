//! PutObject, whole or as an append.

use berth_client::s3::Algorithm;
use berth_client::{Condition, ErrorKind, Object};
use hyper::StatusCode;
use s3s::S3ErrorCode as Code;

use super::lock;
use crate::body::incoming::Body;
use crate::context::Context;
use crate::error::{Refusal, Result, custom, refuse};
use crate::headers::{self, checksum, conditions, encryption, expiry, labels, version};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::Request;
use crate::transfer::{Destination, Source, Stored, store};

pub async fn put(context: &Context, body: Body<'_>) -> Result<Answer> {
    let request = &context.request;
    let object = context.object();
    let whole =
        Destination::object(labels::for_new_object(context).await?, lock::of_write(context).await?);
    let condition = conditions::of_write(request, &object).await?;
    let offset = request.header_number("x-amz-write-offset-bytes")?;
    let (destination, condition) = match offset {
        None => (whole, condition),
        Some(offset) => plan_append(request, &object, body.len, offset, whole, condition).await?,
    };
    let algorithm = algorithm(request, &body)?;

    let object = object.only_if(condition);
    let outcome = store(context, &object, Source::Request(body), [algorithm], destination).await;
    let stored = match outcome {
        Ok(stored) => stored,
        Err(refusal) if offset.is_some() && refusal.is(Code::PreconditionFailed) => {
            return Err(wrong_offset());
        }
        Err(refusal) => {
            return Err(conditions::explain_race(request, &context.object(), refusal).await);
        }
    };

    let size = offset.map(|_| stored.info.size.to_string());
    Ok(with_headers_of(answer::ok()?, &stored).with_some("x-amz-object-size", size))
}

/// The algorithm of the checksum that the object gets.
pub fn algorithm(request: &Request, body: &Body) -> Result<Algorithm> {
    Ok(body.algorithm().or(checksum::asked_for(request)?).unwrap_or(checksum::DEFAULT))
}

/// Adds the headers that describe what a write has stored.
pub fn with_headers_of(answer: Answer, Stored { info, checksum }: &Stored) -> Answer {
    let answer = answer
        .with_etag(&checksum::etag(info))
        .with_all(version::of_write(info))
        .with_all(encryption::header(info.encrypted))
        .with_all(expiry::of_object(info));
    checksum::add_headers(answer, checksum.as_ref().map(|own| (own, checksum::base64(&own.value))))
}

/// Decides what a write of `len` bytes at `offset` becomes, and on what condition. It creates the
/// object as `whole`, or else extends the very version whose size is `offset`.
async fn plan_append(
    request: &Request,
    object: &Object,
    len: Option<u64>,
    offset: u64,
    whole: Destination,
    condition: Condition,
) -> Result<(Destination, Condition)> {
    let info = match object.stat().await {
        Err(error) if error.kind() == ErrorKind::NotFound && offset == 0 => {
            return Ok((whole, Condition::Absent));
        }
        outcome => outcome?,
    };
    let unchanged = Condition::Version(info.version);
    if condition != Condition::Always && condition != unchanged {
        return Err(conditions::broken(condition));
    }
    if info.size != offset {
        return Err(wrong_offset());
    }
    if len == Some(0) {
        refuse!(InvalidRequest, "an append has one byte at least");
    }
    if request.headers.keys().any(|name| name.as_str().starts_with("x-amz-meta-"))
        || request.filled_header("x-amz-tagging").is_some()
        || headers::lock::asked_for(request)?.is_some()
    {
        refuse!(InvalidRequest, "an append sets no metadata, tags or lock");
    }
    if headers::acl::asked_for(request)?.is_some()
        || (encryption::is_asked_for(request)? && info.encrypted.is_none())
    {
        refuse!(InvalidRequest, "an append changes neither the object's ACL nor its encryption");
    }
    Ok((Destination::append(), unchanged))
}

fn wrong_offset() -> Refusal {
    custom(StatusCode::BAD_REQUEST, "InvalidWriteOffset", "the offset is not the object's size")
}
