//! The `Range` header of a read.

use std::ops::Range;

use s3s::S3ErrorCode as Code;

use crate::error::{Result, because};
use crate::http::request::Request;

/// The range that a request asks for. One that is malformed, or has several ranges, is ignored.
pub fn asked_for(request: &Request) -> Option<s3s::dto::Range> {
    let text = request.header("range")?;
    // s3s takes no end past 2^63, which some clients send for "the rest".
    let open_ended = text.rsplit_once('-').filter(|(front, last)| {
        !front.ends_with('=') && last.len() > 18 && last.bytes().all(|byte| byte.is_ascii_digit())
    });
    s3s::dto::Range::parse(open_ended.map_or(text, |(front, _)| &text[..=front.len()])).ok()
}

/// The bytes that `range` names in an object of `size` bytes. The last bytes of an empty object are
/// all of it, and any other range lies outside it.
pub fn resolve(request: &Request, range: s3s::dto::Range, size: u64) -> Result<Range<u64>> {
    range.check(size).map_err(|_| {
        because(Code::InvalidRange, format!("the range lies outside the object's {size} bytes"))
            .with("RangeRequested", request.header("range").unwrap_or_default())
            .with("ActualObjectSize", size)
            .with_header(hyper::header::CONTENT_RANGE, format!("bytes */{size}"))
    })
}
