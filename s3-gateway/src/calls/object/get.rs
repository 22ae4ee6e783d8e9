//! GetObject and HeadObject.

use std::ops::Range;

use berth_client::s3::{Described, Entry, Labels, PARTS_MAX, PartSpan};
use berth_client::{Call, ObjectInfo, ObjectReader, ReadOptions};
use futures_util::{StreamExt, stream};
use hyper::StatusCode;
use hyper::header::HeaderValue;
use s3s::dto;

use crate::error::{Result, bad_argument, custom, refuse};
use crate::gateway::Context;
use crate::headers::checksum::{self, base64};
use crate::headers::conditions;
use crate::headers::dates;
use crate::headers::labels::{CONTENT_HEADERS, is_kept};
use crate::http::answer::{self, Answer, Builder};
use crate::http::request::Request;
use crate::transfer::Outflow;

/// A part or a suffix is looked up and then opened, and the object may be replaced in between.
const ATTEMPTS: usize = 8;

pub fn part_number(request: &Request) -> Result<Option<u32>> {
    match request.parameter_number("partNumber")? {
        number @ (None | Some(1..=PARTS_MAX)) => Ok(number),
        Some(number) => {
            Err(bad_argument("partNumber", number, &format!("is from 1 to {PARTS_MAX}")))
        }
    }
}

pub fn parts_count(info: &ObjectInfo) -> Option<u32> {
    Some(info.digest.as_ref()?.upload?.1)
}

async fn describe(context: &Context) -> Result<Described> {
    let (skip, count) = part_number(&context.request)?.map_or((0, 0), |number| (number - 1, 1));
    Ok(Entry(&context.object()).describe(skip, count).await?)
}

/// What the request asks for, unless that is all.
fn wanted(
    request: &Request,
    info: &ObjectInfo,
    part: Option<&PartSpan>,
) -> Result<Option<Range<u64>>> {
    let same = |text: &str| {
        conditions::names(text, info)
            || dates::parse(text) == Some(conditions::modified_seconds(info))
    };
    let range =
        conditions::range(request).filter(|_| request.filled_header("if-range").is_none_or(same));
    match (range, part_number(request)?, part) {
        (Some(_), Some(_), _) => {
            refuse!(InvalidRequest, "a read has a Range or a partNumber, not both")
        }
        (Some(range), ..) => conditions::resolve(request, range, info.size).map(Some),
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

fn identify(answer: Answer, info: &ObjectInfo) -> Answer {
    answer
        .with_etag(&checksum::etag(info))
        .with("last-modified", httpdate::fmt_http_date(answer::time(info.modified_unix_ms)))
}

pub fn not_modified(info: &ObjectInfo, labels: &Labels) -> Answer {
    let caching =
        labels.headers.iter().filter(|(name, _)| name == "cache-control" || name == "expires");
    caching
        .fold(identify(answer::empty(StatusCode::NOT_MODIFIED), info), |answer, (name, value)| {
            answer.with(name, value)
        })
}

fn overridden(mut answer: Answer, request: &Request) -> Result<Answer> {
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
fn head_of(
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
    let mut answer = identify(answer::ok()?, info)
        .with("accept-ranges", "bytes")
        .with("content-length", (end - start).to_string())
        .with("content-type", content_type)
        .with_some(
            "x-amz-tagging-count",
            (!labels.tags.is_empty()).then(|| labels.tags.len().to_string()),
        )
        .with_some(
            "x-amz-mp-parts-count",
            part.and(parts_count(info)).map(|count| count.to_string()),
        );
    // A native client can store any name.
    let kept = labels.headers.iter().filter(|(name, _)| is_kept(name));
    answer = kept.fold(answer, |answer, (name, value)| answer.with(name, value));
    if range.is_some() && start < end {
        let shown = format!("bytes {start}-{}/{}", end - 1, info.size);
        answer = answer.with_status(StatusCode::PARTIAL_CONTENT).with("content-range", shown);
    }
    if request
        .header("x-amz-checksum-mode")
        .is_some_and(|mode| mode.eq_ignore_ascii_case("enabled"))
    {
        let whole = checksum::of_object(info);
        answer = match part.and_then(|part| part.checksum.as_ref()).zip(whole.as_ref()) {
            Some((own, (whole, _))) => answer
                .with_checksum(Some((own, base64(&own.value))))
                .with("x-amz-checksum-type", checksum::kind(whole.composite).as_str()),
            None => answer.with_checksum(whole.filter(|_| end - start == info.size)),
        };
    }
    overridden(answer, request)
}

pub async fn head(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let Described { info, labels, parts } = describe(context).await?;
    if !conditions::is_modified(request, &info)? {
        return Ok(not_modified(&info, &labels));
    }
    head_of(request, &info, &labels, parts.first(), wanted(request, &info, parts.first())?)
}

/// The object, open at the bytes that the request asks for, and its part if it names one.
async fn open(context: &Context) -> Result<(ObjectReader, Option<PartSpan>)> {
    let (request, object) = (&context.request, context.object());
    let plain =
        request.filled_parameter("partNumber").is_none() && request.header("if-range").is_none();
    let known = match conditions::range(request) {
        None => Some(0..u64::MAX),
        Some(dto::Range::Int { first, last }) => {
            Some(first..last.map_or(u64::MAX, |last| last + 1))
        }
        Some(_) => None,
    };
    if let Some(range) = known.filter(|_| plain) {
        return Ok((Entry(&object).open_plain(range).await?, None));
    }
    for _ in 0..ATTEMPTS {
        let Described { info, mut parts, .. } = describe(context).await?;
        // The caller refuses a bad range, after the conditions.
        let range = wanted(request, &info, parts.first()).unwrap_or(Some(0..0));
        let reader = Entry(&object).open_plain(range.unwrap_or(0..info.size)).await?;
        if (reader.info().version, reader.info().modified_unix_ms)
            == (info.version, info.modified_unix_ms)
        {
            return Ok((reader, parts.pop()));
        }
    }
    refuse!(SlowDown, "the object keeps changing")
}

/// The first bytes are fetched before the answer starts, so that most failures get a status.
async fn send(
    head: Answer,
    context: Context,
    reader: ObjectReader,
    held: impl Send + 'static,
) -> Result<Answer> {
    let len = reader.known_len();
    let mut outflow = Outflow::new(&context, &context.request.bucket, reader);
    let first = outflow.next().await?.unwrap_or_default();
    let body = if Some(first.len() as u64) == len
        && first.len() <= crate::admission::memory::FLOOR_BYTES
    {
        answer::bytes(first)
    } else {
        let rest = stream::try_unfold((outflow, context, held), async |mut state| {
            Ok(state.0.next().await?.map(|bytes| (bytes, state)))
        });
        answer::streamed(stream::iter([Ok(first)]).chain(rest))
    };
    Ok(head.map(|_| body.into_body()))
}

pub async fn get(context: Context) -> Result<Answer> {
    let request = &context.request;
    if let Some(function) = request.parameter("function") {
        let call = call(request, function)?;
        return Box::pin(through(context, call)).await;
    }
    let (reader, part) = open(&context).await?;
    let (info, labels) = (reader.info(), reader.labels());
    if !conditions::is_modified(request, info)? {
        return Ok(not_modified(info, labels));
    }
    let head =
        head_of(request, info, labels, part.as_ref(), wanted(request, info, part.as_ref())?)?;
    send(head, context, reader, ()).await
}

/// The arguments are numbered, as a signature does not cover the order of a query.
fn call(request: &Request, function: &str) -> Result<Call> {
    let args = (1..).map_while(|number| request.parameter(&format!("arg{number}")));
    let call = args.fold(Call::new(function), Call::arg);
    if request.query.iter().filter(|(name, _)| name.starts_with("arg")).count() != call.args.len() {
        let problem = "takes its arguments as arg1, arg2 and so on, with no gap";
        return Err(bad_argument("function", function, problem));
    }
    if request.filled_header("range").or(request.filled_parameter("partNumber")).is_some() {
        refuse!(InvalidRequest, "a function's output has no ranges or parts");
    }
    Ok(call)
}

/// The output is not the object, so it has none of the object's headers.
async fn through(context: Context, call: Call) -> Result<Answer> {
    let turn = context.tenant.function_reads.clone().acquire_owned().await;
    let reader = context.object().open_with(.., ReadOptions::new().function(call)).await?;
    conditions::is_modified(&context.request, reader.info())?;
    let head =
        overridden(answer::ok()?.with("content-type", "binary/octet-stream"), &context.request)?;
    send(head, context, reader, turn).await
}
