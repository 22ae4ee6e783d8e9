//! The headers that a call may not ignore. Any other has no effect on what is stored or returned.

use crate::error::{Result, bad_argument, refuse};
use crate::http::request::Request;
use crate::routing::route::Call::{self, *};

/// The calls that make a bucket or an object, or say who may reach one.
const MAKERS: &[Call] =
    &[CreateBucket, PutBucketAcl, PutObject, CopyObject, CreateMultipartUpload, PutObjectAcl];
const COPIES: &[Call] = &[CopyObject, UploadPartCopy];
const READS: &[Call] = &[GetObject, HeadObject, GetObjectAttributes];

/// Where a header is refused.
enum Refused {
    Always,
    In(&'static [Call]),
    Outside(&'static [Call]),
    /// A read that ignores it only gives more than was needed.
    InChangesOutside(&'static [Call]),
}

/// The start of a header's name, where it is refused, and its values that ask for nothing.
#[rustfmt::skip]
const RULES: &[(&str, Refused, &[&str])] = &[
    // These ask for what is not built. Some clients send them with every call.
    ("x-amz-acl", Refused::In(MAKERS), &["private", "bucket-owner-full-control", "bucket-owner-read"]),
    ("x-amz-grant-", Refused::In(MAKERS), &[]),
    ("x-amz-bucket-namespace", Refused::In(MAKERS), &["global"]),
    ("x-amz-bucket-object-lock-enabled", Refused::In(MAKERS), &["false"]),
    ("x-amz-object-lock-", Refused::In(MAKERS), &["off"]),
    ("x-amz-server-side-encryption", Refused::In(MAKERS), &["false"]),
    ("x-amz-website-redirect-location", Refused::In(MAKERS), &[]),
    ("x-amz-server-side-encryption-customer-", Refused::Always, &[]),
    ("x-amz-copy-source-server-side-encryption", Refused::Always, &[]),
    ("x-amz-rename-source", Refused::Always, &[]),
    ("x-amz-if-match-initiated-time", Refused::Always, &[]),
    // To ignore one of these would change more than was meant.
    ("content-range", Refused::InChangesOutside(&[]), &[]),
    ("range", Refused::InChangesOutside(&[]), &[]),
    ("x-amz-write-offset-bytes", Refused::Outside(&[PutObject]), &[]),
    ("x-amz-copy-source-range", Refused::Outside(&[UploadPartCopy]), &[]),
    ("x-amz-copy-source", Refused::Outside(COPIES), &[]),
    // These are conditions.
    ("if-match", Refused::Outside(&[GetObject, HeadObject, GetObjectAttributes, PutObject, CopyObject, DeleteObject, CreateMultipartUpload, UploadPart, UploadPartCopy, CompleteMultipartUpload]), &[]),
    ("if-none-match", Refused::InChangesOutside(&[PutObject, CopyObject, CreateMultipartUpload, UploadPart, UploadPartCopy, CompleteMultipartUpload]), &[]),
    ("if-modified-since", Refused::InChangesOutside(&[]), &[]),
    ("if-unmodified-since", Refused::Outside(READS), &[]),
    ("x-amz-if-match-", Refused::Outside(&[DeleteObject]), &[]),
];

/// Whether a call reads only one value of the header.
fn is_single(name: &str) -> bool {
    let is_a_list = name.starts_with("x-amz-meta-") || name.ends_with("object-attributes");
    !is_a_list && (name.starts_with("x-amz-") || name.starts_with("if-") || name == "content-md5")
}

pub fn check(request: &Request, call: Call) -> Result<()> {
    for (name, value) in &request.headers {
        let name = name.as_str();
        if is_single(name) && request.headers.get(name) != Some(value) {
            return Err(bad_argument(
                name,
                String::from_utf8_lossy(value.as_bytes()),
                "is given twice",
            ));
        }
        let is_broken = |(start, refused, idle): &(&str, Refused, &[&str])| {
            name.starts_with(start)
                && !value.is_empty()
                && !idle.iter().any(|idle| value.as_bytes().eq_ignore_ascii_case(idle.as_bytes()))
                && match refused {
                    Refused::Always => true,
                    Refused::In(calls) => calls.contains(&call),
                    Refused::Outside(calls) => !calls.contains(&call),
                    Refused::InChangesOutside(calls) => {
                        !request.is_read() && !calls.contains(&call)
                    }
                }
        };
        if RULES.iter().any(is_broken) {
            refuse!(
                NotImplemented { Header: name },
                "what the header {name} asks of {call:?} is not implemented"
            );
        }
    }
    Ok(())
}
