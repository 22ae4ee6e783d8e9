//! PutObject, whole or as an append.

use berth_client::s3::{Digest, Goal, Labels};
use berth_client::{Attributes, Condition, ErrorKind, ObjectInfo};
use hyper::StatusCode;
use s3s::S3ErrorCode as Code;

use crate::body::incoming::Body;
use crate::error::{Refusal, Result, custom, refuse};
use crate::gateway::Context;
use crate::headers::checksum;
use crate::headers::conditions;
use crate::headers::labels;
use crate::http::answer::{self, Answer, Builder};
use crate::transfer::{Source, store};

pub fn whole(labels: Labels) -> Option<impl FnOnce(Digest) -> Goal> {
    Some(|digest| Goal::Put(Attributes::new(), Some((labels, digest))))
}

fn wrong_offset() -> Refusal {
    custom(StatusCode::BAD_REQUEST, "InvalidWriteOffset", "the offset is not the object's size")
}

/// The object to append to, or `None` if the append creates it.
async fn append_to(
    context: &Context,
    offset: u64,
    condition: Condition,
) -> Result<Option<ObjectInfo>> {
    match context.object().stat().await {
        Err(error) if error.kind() == ErrorKind::NotFound && offset == 0 => Ok(None),
        Err(error) => Err(error.into()),
        Ok(info) if ![Condition::Always, Condition::Version(info.version)].contains(&condition) => {
            Err(conditions::broken(condition))
        }
        Ok(info) if info.size == offset => Ok(Some(info)),
        Ok(_) => Err(wrong_offset()),
    }
}

pub async fn put(context: &Context, body: Body<'_>) -> Result<Answer> {
    let (request, object) = (&context.request, context.object());
    let mut goal = whole(labels::from_request(request)?);
    let mut condition = conditions::of_write(request, &object).await?;
    let offset = request.header_number("x-amz-write-offset-bytes")?;
    if let Some(offset) = offset {
        condition = match append_to(context, offset, condition).await? {
            None => Condition::Absent,
            Some(_) if body.len == Some(0) => {
                refuse!(InvalidRequest, "an append has one byte at least")
            }
            Some(info) => {
                if request.headers.keys().any(|name| name.as_str().starts_with("x-amz-meta-"))
                    || request.filled_header("x-amz-tagging").is_some()
                {
                    refuse!(InvalidRequest, "an append sets no metadata or tags");
                }
                goal = None;
                Condition::Version(info.version)
            }
        };
    }
    let algorithms =
        vec![body.algorithm().or(checksum::asked_for(request)?).unwrap_or(checksum::DEFAULT)];
    let guarded = object.clone().only_if(condition);
    let (info, digest) =
        match store(context, &guarded, Source::Request(body), algorithms, goal).await {
            Err(refusal) if offset.is_some() && refusal.is(Code::PreconditionFailed) => {
                return Err(wrong_offset());
            }
            Err(refusal) => return Err(conditions::explain(request, &object, refusal).await),
            Ok(stored) => stored,
        };
    Ok(answer::ok()?
        .with_etag(&checksum::etag(&info))
        .with_checksum(digest.checksums.first().map(|sent| (sent, checksum::base64(&sent.value))))
        .with_some("x-amz-object-size", offset.map(|_| info.size.to_string())))
}
