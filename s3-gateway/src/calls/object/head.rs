//! HeadObject, and the status and headers that a GetObject shares with it.

use std::ops::Range;

use berth_client::ObjectInfo;
use berth_client::s3::{Described, Entry, Labels, PARTS_MAX, PartSpan};
use hyper::StatusCode;
use hyper::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};

use crate::context::Context;
use crate::error::{Result, bad_argument, custom, refuse};
use crate::headers::checksum::{self, base64};
use crate::headers::labels::{CONTENT_HEADERS, is_kept};
use crate::headers::{conditions, dates, encryption, expiry, lock, range, version};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::Request;

pub async fn head(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let Described { info, labels, parts } = describe(context).await?;
    if !conditions::is_modified(request, &info)? {
        return Ok(not_modified(&info, &labels));
    }
    head_of(request, &info, &labels, parts.first(), wanted(request, &info, parts.first())?)
}

pub fn part_number(request: &Request) -> Result<Option<u32>> {
    match request.parameter_number("partNumber")? {
        number @ (None | Some(1..=PARTS_MAX)) => Ok(number),
        Some(number) => {
            Err(bad_argument("partNumber", number, &format!("is from 1 to {PARTS_MAX}")))
        }
    }
}

/// The number of parts, if a multipart upload made the object.
pub fn parts_count(info: &ObjectInfo) -> Option<u32> {
    Some(info.digest.as_ref()?.upload?.1)
}

/// The object's record, with the part that the request names, if any.
pub async fn describe(context: &Context) -> Result<Described> {
    let (skip, count) = part_number(&context.request)?.map_or((0, 0), |number| (number - 1, 1));
    Ok(Entry(&context.object()).describe(skip, count).await?)
}

/// The bytes that the request asks for by a range or a part, or `None` for the whole object.
pub fn wanted(
    request: &Request,
    info: &ObjectInfo,
    part: Option<&PartSpan>,
) -> Result<Option<Range<u64>>> {
    let is_unchanged = |text: &str| {
        conditions::etag_is_in(text, info)
            || dates::parse(text) == Some(conditions::modified_seconds(info))
    };
    let range = range::asked_for(request)
        .filter(|_| request.filled_header("if-range").is_none_or(is_unchanged));
    match (range, part_number(request)?, part) {
        (Some(_), Some(_), _) => {
            refuse!(InvalidRequest, "a read has a Range or a partNumber, not both")
        }
        (Some(range), ..) => range::resolve(request, range, info.size).map(Some),
        (_, None, _) => Ok(None),
        (_, _, Some(part)) => Ok(Some(part.offset..part.offset + part.size)),
        (_, Some(1), None) => Ok(Some(0..info.size)),
        (_, Some(number), None) => Err(custom(
            StatusCode::RANGE_NOT_SATISFIABLE,
            "InvalidPartNumber",
            "the object has no such part",
        )
        .with("PartNumberRequested", number)
        .with("ActualPartCount", parts_count(info).unwrap_or(1))),
    }
}

/// Adds the headers by which a later request can ask for the same bytes, or use in its conditions.
fn with_validators(answer: Answer, info: &ObjectInfo) -> Answer {
    let answer = answer.with_etag(&checksum::etag(info)).with_last_modified(info.modified_unix_ms);
    answer.with_all(version::of(info))
}

pub fn not_modified(info: &ObjectInfo, labels: &Labels) -> Answer {
    let caching =
        labels.headers.iter().filter(|(name, _)| name == "cache-control" || name == "expires");
    caching.fold(
        with_validators(answer::empty(StatusCode::NOT_MODIFIED), info),
        |answer, (name, value)| answer.with(name, value),
    )
}

/// Sets the headers that the request's `response-` parameters ask for.
pub fn with_overrides(mut answer: Answer, request: &Request) -> Result<Answer> {
    for (name, value) in &request.query {
        if let Some(header) = name
            .strip_prefix("response-")
            .filter(|header| CONTENT_HEADERS.contains(header) && !value.is_empty())
        {
            if HeaderValue::try_from(value).is_err() {
                return Err(bad_argument(name, value, "holds a character that no header can"));
            }
            answer = answer.with(header, value);
        }
    }
    Ok(answer)
}

/// The status and headers of a read of `range`, with no body yet.
pub fn head_of(
    request: &Request,
    info: &ObjectInfo,
    labels: &Labels,
    part: Option<&PartSpan>,
    range: Option<Range<u64>>,
) -> Result<Answer> {
    let Range { start, end } = range.clone().unwrap_or(0..info.size);
    let content_type = match info.records {
        Some(_) => "application/vnd.apache.arrow.stream",
        None => "binary/octet-stream",
    };
    let mut answer = with_validators(answer::ok()?, info)
        .with_owned(ACCEPT_RANGES, "bytes")
        .with_owned(CONTENT_LENGTH, (end - start).to_string())
        .with_owned(CONTENT_TYPE, content_type)
        .with_all(lock::headers(info))
        .with_all(encryption::header(info.encrypted))
        .with_all(expiry::of_object(info))
        .with_some(
            "x-amz-tagging-count",
            (!labels.tags.is_empty()).then(|| labels.tags.len().to_string()),
        )
        .with_some(
            "x-amz-mp-parts-count",
            part.and(parts_count(info)).map(|count| count.to_string()),
        );
    // A native client can store a header of any name, so only those that S3 keeps are given out.
    let kept = labels.headers.iter().filter(|(name, _)| is_kept(name));
    answer = kept.fold(answer, |answer, (name, value)| answer.with(name, value));
    if range.is_some() && start < end {
        let shown = format!("bytes {start}-{}/{}", end - 1, info.size);
        answer = answer.with_status(StatusCode::PARTIAL_CONTENT).with("content-range", shown);
    }
    let mode = request.header("x-amz-checksum-mode").unwrap_or_default();
    if mode.eq_ignore_ascii_case("enabled") {
        answer = with_checksum(answer, info, part, end - start);
    }
    with_overrides(answer, request)
}

/// Adds the checksum of the `len` bytes that are read. Only a part and the whole object have one.
fn with_checksum(answer: Answer, info: &ObjectInfo, part: Option<&PartSpan>, len: u64) -> Answer {
    let whole = checksum::of_object(info);
    match part.and_then(|part| part.checksum.as_ref()).zip(whole.as_ref()) {
        // A part has its own value, and the type of its object's checksum.
        Some((own, (whole, _))) => checksum::add_headers(answer, Some((own, base64(&own.value))))
            .with("x-amz-checksum-type", checksum::kind(whole.composite).as_str()),
        None => checksum::add_headers(answer, whole.filter(|_| len == info.size)),
    }
}
