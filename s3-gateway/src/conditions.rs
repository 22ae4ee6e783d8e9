//! The `If-` headers, and ranges.

use std::ops::Range;

use berth_client::{Condition, Object, ObjectInfo};
use s3s::S3ErrorCode as Code;

use crate::answer::time;
use crate::checksum::etag;
use crate::error::{Refusal, Result, because, refuse};
use crate::request::Request;

/// Whether a list of ETags, with or without quotes, or `*`, names the object.
pub fn names(list: &str, info: &ObjectInfo) -> bool {
    let own = etag(info);
    list.split(',')
        .map(|one| one.trim().trim_start_matches("W/").trim_matches('"'))
        .any(|one| one == "*" || one == own)
}

/// Checks a read's conditions, whose headers start with `prefix`. Says whether the client lacks the object.
pub fn is_modified(request: &Request, prefix: &str, info: &ObjectInfo) -> Result<bool> {
    let header = |name: &str| request.header(&[prefix, name].concat());
    let changed_since =
        |name| Some(time(info.modified_unix_ms) > httpdate::parse_http_date(header(name)?).ok()?);
    let holds = header("if-match").map(|list| names(list, info));
    if !holds.unwrap_or_else(|| changed_since("if-unmodified-since") != Some(true)) {
        refuse!(PreconditionFailed, "the object is not the one that the conditions name");
    }
    let lacks = header("if-none-match").map(|list| !names(list, info));
    Ok(lacks.unwrap_or_else(|| changed_since("if-modified-since") != Some(false)))
}

/// A write's conditions, as one that the cluster decides at the commit.
pub async fn of_write(request: &Request, object: &Object) -> Result<Condition> {
    match (request.header("if-match"), request.header("if-none-match")) {
        (None, None) => Ok(Condition::Always),
        (None, Some("*")) => Ok(Condition::Absent),
        (Some(list), None) => match object.stat().await? {
            info if names(list, &info) => Ok(Condition::Version(info.version)),
            _ => refuse!(PreconditionFailed, "the object's ETag is not the one in If-Match"),
        },
        _ => refuse!(NotImplemented, "a write takes If-Match, or If-None-Match: *"),
    }
}

/// A write that lost a race to the same bytes still meets its condition, and may be sent again.
pub async fn explain(request: &Request, object: &Object, refusal: Refusal) -> Refusal {
    if !refusal.is(Code::PreconditionFailed) || request.header("if-match").is_none() {
        return refusal;
    }
    let conflict =
        || because(Code::ConditionalRequestConflict, "another write came in between: try again");
    of_write(request, object).await.err().unwrap_or_else(conflict)
}

/// A `Range` header that is malformed, or has several ranges, is ignored.
pub fn range(request: &Request) -> Option<s3s::dto::Range> {
    let text = request.header("range")?;
    // s3s takes no end past 2^63, which some clients send for "the rest".
    let open_ended = text.rsplit_once('-').filter(|(front, last)| {
        !front.ends_with('=') && last.len() > 18 && last.bytes().all(|byte| byte.is_ascii_digit())
    });
    s3s::dto::Range::parse(open_ended.map_or(text, |(front, _)| &text[..=front.len()])).ok()
}

pub fn resolve(range: s3s::dto::Range, size: u64) -> Result<Range<u64>> {
    range.check(size).ok().filter(|range| !range.is_empty()).ok_or_else(|| {
        let mut refusal = because(
            Code::InvalidRange,
            format!("the range lies outside the object's {size} bytes"),
        );
        let whole =
            format!("bytes */{size}").try_into().map(|value| (hyper::header::CONTENT_RANGE, value));
        refusal.0.set_headers(whole.into_iter().collect());
        refusal
    })
}
