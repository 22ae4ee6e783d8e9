//! GetObject, of the object's own bytes or of a function's output.

use berth_client::s3::{Described, Entry, PartSpan};
use berth_client::{Call, ObjectReader, ReadOptions};
use futures_util::{StreamExt, stream};
use s3s::dto;

use super::head::{describe, head_of, not_modified, wanted, with_overrides};

use crate::context::Context;
use crate::error::{Result, bad_argument, refuse};
use crate::headers::{conditions, range};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::Request;
use crate::transfer::Outflow;

/// How often a read starts again because the object was replaced between its lookup and its
/// opening.
const ATTEMPTS: usize = 8;

pub async fn get(context: Context) -> Result<Answer> {
    let request = &context.request;
    if let Some(function) = request.parameter("function") {
        let call = function_call(request, function)?;
        return Box::pin(get_output(context, call)).await;
    }
    let (reader, part) = open(&context).await?;
    let info = reader.info();
    if !conditions::is_modified(request, info)? {
        return Ok(not_modified(info, reader.labels()));
    }
    let range = wanted(request, info, part.as_ref())?;
    let head = head_of(request, info, reader.labels(), part.as_ref(), range)?;
    send(head, &context, reader).await
}

/// Opens the object at the bytes that the request asks for, and gives its part if it names one.
async fn open(context: &Context) -> Result<(ObjectReader, Option<PartSpan>)> {
    let request = &context.request;
    let object = context.object();
    if let Some(range) = range_without_lookup(request) {
        return Ok((Entry(&object).open_plain(range).await?, None));
    }
    for _ in 0..ATTEMPTS {
        let Described { info, mut parts, .. } = describe(context).await?;
        // A bad range is not refused yet, as a failed condition comes before it.
        let range = wanted(request, &info, parts.first()).unwrap_or(Some(0..0));
        let reader = Entry(&object).open_plain(range.unwrap_or(0..info.size)).await?;
        let opened = reader.info();
        if opened.version == info.version && opened.modified_unix_ms == info.modified_unix_ms {
            return Ok((reader, parts.pop()));
        }
    }
    refuse!(SlowDown, "the object keeps changing")
}

/// The bytes to read, if the request alone says which they are. For a part, the last bytes or an
/// `If-Range`, that depends on the object.
fn range_without_lookup(request: &Request) -> Option<std::ops::Range<u64>> {
    if request.filled_parameter("partNumber").is_some() || request.header("if-range").is_some() {
        return None;
    }
    match range::asked_for(request) {
        None => Some(0..u64::MAX),
        Some(dto::Range::Int { first, last }) => {
            Some(first..last.map_or(u64::MAX, |last| last + 1))
        }
        Some(_) => None,
    }
}

/// Gives `head` the reader's bytes as its body. The first bytes are fetched before the answer
/// starts, so that most failures still get a status of their own.
async fn send(head: Answer, context: &Context, reader: ObjectReader) -> Result<Answer> {
    let len = reader.known_len();
    let mut outflow = Outflow::new(context, reader).await?;
    let first = outflow.next().await?.unwrap_or_default();
    let body = if Some(first.len() as u64) == len {
        answer::bytes(first)
    } else {
        let rest = stream::try_unfold(outflow, async |mut outflow| {
            Ok(outflow.next().await?.map(|bytes| (bytes, outflow)))
        });
        answer::streamed(stream::iter([Ok(first)]).chain(rest))
    };
    Ok(head.map(|_| body.into_body()))
}

/// The call that a request names. Its arguments are numbered, as a signature does not cover the
/// order of a query.
fn function_call(request: &Request, function: &str) -> Result<Call> {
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

/// Answers with a function's output. That is not the object, so it has none of the object's
/// headers.
async fn get_output(context: Context, call: Call) -> Result<Answer> {
    let reader = context.object().open_with(.., ReadOptions::new().function(call)).await?;
    conditions::is_modified(&context.request, reader.info())?;
    let head = with_overrides(
        answer::ok()?.with("content-type", "binary/octet-stream"),
        &context.request,
    )?;
    send(head, &context, reader).await
}
