//! Builds answers: their bodies, headers and XML.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::StatusCode;
use hyper::body::{Body, Frame, SizeHint};
use hyper::header::{CONTENT_TYPE, ETAG, HeaderName, HeaderValue, LAST_MODIFIED};
use s3s::dto::{Owner, Timestamp};
use s3s::xml::Serialize;

use crate::error::{Refusal, Result};
use crate::headers::version;
use crate::http::error_body::ErrorContext;
use crate::http::xml::to_xml;

pub type Answer = hyper::Response<AnswerBody>;
pub type AnswerBody = UnsyncBoxBody<Bytes, berth_client::Error>;

pub const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;
/// Clients give up on a silent request after a minute or less.
pub const SILENCE_MAX: Duration = Duration::from_secs(10);

/// Room for the headers of a usual GET or HEAD, so that their map is allocated once.
const USUAL_HEADERS: usize = 12;
const REQUEST_ID: HeaderName = HeaderName::from_static("x-amz-request-id");
const HOST_ID: HeaderName = HeaderName::from_static("x-amz-id-2");

pub fn bytes(bytes: impl Into<Bytes>) -> Answer {
    let body = Full::new(bytes.into()).map_err(|never: Infallible| match never {});
    let mut answer = Answer::new(body.boxed_unsync());
    answer.headers_mut().reserve(USUAL_HEADERS);
    answer
}

/// An answer whose body comes in parts. An error cuts the connection, so that no client takes the
/// part for the whole.
pub fn streamed(parts: impl Stream<Item = berth_client::Result<Bytes>> + Send + 'static) -> Answer {
    Answer::new(StreamBody::new(parts.map(|part| part.map(Frame::data))).boxed_unsync())
}

/// Passes each part of a body through `map`, which must keep its length.
pub fn map_bytes(
    body: AnswerBody,
    map: impl Fn(Bytes) -> Bytes + Send + Unpin + 'static,
) -> AnswerBody {
    if body.is_end_stream() { body } else { Mapped { body, map }.boxed_unsync() }
}

/// Unlike `BodyExt::map_frame`, this keeps the length from which hyper makes `Content-Length`.
struct Mapped<F> {
    body: AnswerBody,
    map: F,
}

impl<F: Fn(Bytes) -> Bytes + Unpin> Body for Mapped<F> {
    type Data = Bytes;
    type Error = berth_client::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<berth_client::Result<Frame<Bytes>>>> {
        Pin::new(&mut self.body).poll_frame(context).map_ok(|frame| frame.map_data(&self.map))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub fn empty(status: StatusCode) -> Answer {
    bytes(Bytes::new()).with_status(status)
}

pub fn ok() -> Result<Answer> {
    Ok(empty(StatusCode::OK))
}

pub fn no_content() -> Result<Answer> {
    Ok(empty(StatusCode::NO_CONTENT))
}

pub fn document(xml: &[u8]) -> Answer {
    bytes([DECLARATION, xml].concat()).with(CONTENT_TYPE.as_str(), "application/xml")
}

pub fn xml(value: &impl Serialize) -> Result<Answer> {
    Ok(document(&to_xml(value)))
}

pub fn refusal(refusal: Refusal, error_context: &ErrorContext) -> Answer {
    let status = refusal.error.status_code().unwrap_or(StatusCode::BAD_REQUEST);
    let headers = refusal.error.headers().cloned().unwrap_or_default();
    let marker = refusal.marker.as_deref().copied();
    let mut answer = document(&error_context.error_xml(refusal)).with_status(status);
    answer.headers_mut().extend(headers);
    let Some(marker) = marker else { return answer };
    if status == StatusCode::METHOD_NOT_ALLOWED {
        answer = answer.with_last_modified(marker.began_unix_ms);
    }
    answer.with_all(version::of_marker(marker.id))
}

/// The result of work that may take long.
pub struct Done {
    xml: Vec<u8>,
    /// They are left out if the answer has had to start before the work's end.
    headers: Vec<(&'static str, String)>,
}

impl Done {
    pub fn new(xml: Vec<u8>) -> Self {
        Self { xml, headers: Vec::new() }
    }

    pub fn with(mut self, header: Option<(&'static str, String)>) -> Self {
        self.headers.extend(header);
        self
    }
}

/// Answers with the XML that `work` gives. If that takes long, the answer starts as a 200 and goes
/// on with spaces until the result or the error, as S3's clients expect of copies and completions.
/// `witness` is told of an error that comes so late.
pub async fn when_done(
    witness: impl FnOnce(&ErrorContext, &Refusal) + Send + 'static,
    error_context: ErrorContext,
    work: impl Future<Output = Result<Done>> + Send + 'static,
) -> Result<Answer> {
    when_done_or(tokio::time::sleep(SILENCE_MAX), witness, error_context, work).await
}

/// As [`when_done`], but the answer starts early only once `silence` has ended.
pub async fn when_done_or(
    silence: impl Future<Output = ()>,
    witness: impl FnOnce(&ErrorContext, &Refusal) + Send + 'static,
    error_context: ErrorContext,
    work: impl Future<Output = Result<Done>> + Send + 'static,
) -> Result<Answer> {
    let mut work = Box::pin(work);
    tokio::select! {
        biased;
        outcome = &mut work => return outcome.map(|done| document(&done.xml).with_all(done.headers)),
        () = silence => {}
    }
    let rest = stream::unfold(Some((witness, error_context, work)), move |state| async move {
        let (witness, error_context, mut work) = state?;
        Some(match tokio::time::timeout(SILENCE_MAX, &mut work).await {
            Ok(Ok(done)) => (done.xml.into(), None),
            Ok(Err(refusal)) => {
                witness(&error_context, &refusal);
                (error_context.error_xml(refusal).into(), None)
            }
            Err(_) => (Bytes::from_static(b" "), Some((witness, error_context, work))),
        })
    });
    let all = stream::iter([Bytes::from_static(DECLARATION)]).chain(rest);
    Ok(streamed(all.map(Ok)).with(CONTENT_TYPE.as_str(), "application/xml"))
}

/// A time as S3 gives it: in whole seconds, so that a listing and a header agree.
pub fn time(unix_ms: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(unix_ms / 1000)
}

pub fn timestamp(unix_ms: u64) -> Option<Timestamp> {
    Some(time(unix_ms).into())
}

/// The owner of every bucket and object. There are no accounts, so it stands for the cluster.
pub fn owner() -> Option<Owner> {
    Some(Owner { id: Some("berth".into()), display_name: Some("berth".into()) })
}

/// Sets an answer's status and headers.
pub trait AnswerExt: Sized {
    /// Sets a header. One whose name or value HTTP does not allow is left out.
    fn with(self, name: &str, value: impl AsRef<str>) -> Self;
    /// As [`with`](Self::with), for the headers of nearly every answer. It copies nothing.
    fn with_owned(self, name: HeaderName, value: impl Into<Bytes>) -> Self;
    fn with_status(self, status: StatusCode) -> Self;

    /// Which gateway answered is no tenant's business, so the request's id stands for it too.
    fn with_request_id(self, id: String) -> Self {
        let id = Bytes::from(id);
        self.with_owned(HOST_ID, id.clone()).with_owned(REQUEST_ID, id)
    }

    fn with_some(self, name: &str, value: Option<impl AsRef<str>>) -> Self {
        value.into_iter().fold(self, |this, value| this.with(name, value))
    }

    fn with_all(
        self,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Self {
        headers.into_iter().fold(self, |this, (name, value)| this.with(name.as_ref(), value))
    }

    fn with_last_modified(self, unix_ms: u64) -> Self {
        self.with_owned(LAST_MODIFIED, httpdate::fmt_http_date(time(unix_ms)))
    }

    fn with_etag(self, etag: &str) -> Self {
        self.with_owned(ETAG, ["\"", etag, "\""].concat())
    }
}

impl AnswerExt for Answer {
    fn with(mut self, name: &str, value: impl AsRef<str>) -> Self {
        if let (Ok(name), Ok(value)) =
            (HeaderName::try_from(name), HeaderValue::try_from(value.as_ref()))
        {
            self.headers_mut().insert(name, value);
        }
        self
    }

    fn with_owned(mut self, name: HeaderName, value: impl Into<Bytes>) -> Self {
        if let Ok(value) = HeaderValue::from_maybe_shared(value.into()) {
            self.headers_mut().insert(name, value);
        }
        self
    }

    fn with_status(mut self, status: StatusCode) -> Self {
        *self.status_mut() = status;
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::because;

    #[tokio::test(start_paused = true)]
    async fn long_work_keeps_its_client_waiting_and_then_tells_of_its_failure() {
        let work = async {
            tokio::time::sleep(SILENCE_MAX * 7 / 2).await;
            Err(because(s3s::S3ErrorCode::SlowDown, "late"))
        };
        let answer = when_done(|_, _| {}, ErrorContext::default(), work).await.unwrap();
        assert_eq!(answer.status(), StatusCode::OK);
        let body = answer.into_body().collect().await.unwrap().to_bytes();
        assert!(body.starts_with(&[DECLARATION, b"  <Error><Code>SlowDown"].concat()), "{body:?}");
    }
}
