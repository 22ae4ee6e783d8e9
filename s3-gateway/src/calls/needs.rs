//! The most memory that a request can hold, as far as its head tells. A transfer's window comes on
//! top of that.

use berth_types::limits::LIFECYCLE_MAX_BYTES;
use hyper::{HeaderMap, Uri};

use super::body_max_bytes;
use super::listing::PAGE_MAX;
use crate::http::request::Request;
use crate::routing::call::Call::{self, *};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A body of up to this size, of a put or of a get, needs no window.
pub const SMALL_BODY_BYTES: usize = 64 * KIB;
/// What any request may hold: its futures, an object's headers and tags, and a small body.
pub const REQUEST_BYTES: usize = 32 * KIB + SMALL_BODY_BYTES;
/// A page of an upload's parts, as it comes, decoded, and as XML.
pub const PARTS_PAGE_BYTES: usize = 2 * MIB;
/// A name of 1 KiB in the leader's page, decoded, and with each byte as a reference in the XML.
const LISTED_NAME_BYTES: usize = 8 * KIB + 512;
/// What a header takes beside its text.
const HEADER_BYTES: usize = 64;

pub fn of_headers(headers: &HeaderMap) -> usize {
    headers.iter().map(|(name, value)| name.as_str().len() + value.len() + HEADER_BYTES).sum()
}

pub fn of_uri(uri: &Uri) -> usize {
    uri.path().len() + uri.query().map_or(0, str::len)
}

/// For a head of this size. It is decoded and copied, and an answer may repeat it escaped.
pub fn of_head(head_bytes: usize) -> usize {
    8 * head_bytes
}

/// What a call takes before it starts. `body_len` is the length of its body, if that is known.
///
/// A client may send its body very slowly, so until that has arrived a call holds memory only for
/// the body itself.
pub fn at_start(call: Call, request: &Request, body_len: Option<u64>) -> usize {
    let call_bytes = match (call, body_len) {
        (PutObject | PostObject | UploadPart | GetObject, _) => 0,
        (_, Some(0)) => of_work(call, request),
        _ => body_len.unwrap_or(u64::MAX).min(body_max_bytes(call)) as usize,
    };
    REQUEST_BYTES + call_bytes
}

/// What a call takes beyond that, once an XML body of this length has arrived.
pub fn after_body(call: Call, request: &Request, xml_len: usize) -> usize {
    of_work(call, request) + of_parsing(xml_len)
}

fn of_work(call: Call, request: &Request) -> usize {
    let names = |limit_name| {
        let limit = request.parameter(limit_name).and_then(|text| text.parse().ok());
        limit.unwrap_or(PAGE_MAX).min(PAGE_MAX) as usize * LISTED_NAME_BYTES
    };
    match call {
        ListObjects | ListObjectsV2 | ListObjectVersions => names("max-keys"),
        ListMultipartUploads => names("max-uploads"),
        ListBuckets => 4 * MIB,
        // The rules as they come, decoded, and with each byte as a reference in the XML.
        GetBucketLifecycleConfiguration => 16 * LIFECYCLE_MAX_BYTES,
        ListParts | GetObjectAttributes | CompleteMultipartUpload => PARTS_PAGE_BYTES,
        // These read all of a bucket's attributes, or make many changes at once.
        CreateBucket | GetBucketCors | GetBucketTagging | DeleteObjects => MIB,
        _ => 0,
    }
}

/// The text is copied three times, and an answer may repeat it escaped. An empty element takes far
/// more once it is parsed, but their number is limited.
pub fn of_parsing(len: usize) -> usize {
    9 * len + (24 * len).min(16 * MIB)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::request::Domains;

    #[test]
    fn a_call_takes_only_its_bodys_length_until_that_has_arrived() {
        let (head, ()) = hyper::Request::get("/bucket").body(()).unwrap().into_parts();
        let request = Request::parse(head, String::new(), &Domains(Vec::new())).unwrap();
        let taken = |call, body_len| at_start(call, &request, body_len) - REQUEST_BYTES;
        assert_eq!(taken(DeleteObjects, Some(4 << 20)), 4 * MIB);
        assert_eq!(taken(DeleteObjects, None), 4 * MIB);
        assert_eq!(after_body(DeleteObjects, &request, 4 * MIB), 53 * MIB);

        assert_eq!(taken(ListObjects, Some(1)), 1);
        assert_eq!(taken(ListObjects, Some(0)), after_body(ListObjects, &request, 0));
    }
}
