//! The headers that a call may not ignore. Any other has no effect on what is stored or returned.

use self::Refused::{Always, In, InChangesOutside, Outside};
use super::call::Call::{self, *};
use crate::error::{Result, bad_argument, refuse};
use crate::http::request::Request;

/// The calls that make a bucket or an object, or say who may reach one.
const MAKERS: &[Call] = &[
    CreateBucket,
    PutBucketAcl,
    PutObject,
    PostObject,
    CopyObject,
    CreateMultipartUpload,
    PutObjectAcl,
];
/// The calls among those that make no bucket, and those that make no object.
const MAKE_NO_BUCKET: &[Call] =
    &[PutBucketAcl, PutObject, PostObject, CopyObject, CreateMultipartUpload, PutObjectAcl];
const MAKE_NO_OBJECT: &[Call] = &[CreateBucket, PutBucketAcl, PutObjectAcl];
const COPIES: &[Call] = &[CopyObject, UploadPartCopy];
const TAKE_DATES: &[Call] = &[GetObject, HeadObject, GetObjectAttributes, RenameObject];
/// The writes, which take `If-None-Match`.
const WRITES: &[Call] = &[
    PutObject,
    RenameObject,
    CopyObject,
    CreateMultipartUpload,
    UploadPart,
    UploadPartCopy,
    CompleteMultipartUpload,
];
const TAKE_IF_MATCH: &[Call] = &[
    GetObject,
    HeadObject,
    GetObjectAttributes,
    PutObject,
    CopyObject,
    RenameObject,
    DeleteObject,
    CreateMultipartUpload,
    UploadPart,
    UploadPartCopy,
    CompleteMultipartUpload,
];

const RULES: &[Rule] = &[
    // These ask for what is not built. Some clients send them with every call.
    Rule::new("x-amz-grant-", In(MAKERS)),
    Rule::new("x-amz-bucket-namespace", In(MAKERS)).unless(&["global"]),
    Rule::new("x-amz-bucket-object-lock-enabled", In(MAKE_NO_BUCKET)).unless(&["false"]),
    Rule::new("x-amz-object-lock-", In(MAKE_NO_OBJECT)).unless(&["off"]),
    Rule::new("x-amz-object-lock-event-", In(MAKERS)).unless(&["off"]),
    Rule::new("x-amz-server-side-encryption", In(MAKE_NO_OBJECT)).unless(&["false"]),
    Rule::new("x-amz-server-side-encryption-", In(MAKERS)).unless(&["false"]),
    Rule::new("x-amz-website-redirect-location", In(MAKERS)),
    Rule::new("x-amz-server-side-encryption-customer-", Always),
    Rule::new("x-amz-copy-source-server-side-encryption", Always),
    Rule::new("x-amz-if-match-initiated-time", Always),
    // To ignore one of these would change more than was meant.
    Rule::new("content-range", InChangesOutside(&[])),
    Rule::new("range", InChangesOutside(&[])),
    Rule::new("x-amz-write-offset-bytes", Outside(&[PutObject])),
    Rule::new("x-amz-copy-source-range", Outside(&[UploadPartCopy])),
    Rule::new("x-amz-copy-source", Outside(COPIES)),
    Rule::new("x-amz-rename-source", Outside(&[RenameObject])),
    // These are conditions.
    Rule::new("if-match", Outside(TAKE_IF_MATCH)),
    Rule::new("if-none-match", InChangesOutside(WRITES)),
    Rule::new("if-modified-since", InChangesOutside(TAKE_DATES)),
    Rule::new("if-unmodified-since", Outside(TAKE_DATES)),
    Rule::new("x-amz-if-match-", Outside(&[DeleteObject])),
];

/// Refuses the headers whose names start with `prefix`, unless they are empty.
struct Rule {
    prefix: &'static str,
    refused: Refused,
    /// The values that ask for nothing, in any letter case.
    harmless: &'static [&'static str],
}

/// In which calls a header is refused.
enum Refused {
    Always,
    In(&'static [Call]),
    Outside(&'static [Call]),
    /// In a request that changes something, unless it is one of these calls. A read may ignore the
    /// header, as it then only gives more than was needed.
    InChangesOutside(&'static [Call]),
}

impl Rule {
    const fn new(prefix: &'static str, refused: Refused) -> Self {
        Self { prefix, refused, harmless: &[] }
    }

    const fn unless(self, harmless: &'static [&'static str]) -> Self {
        Self { harmless, ..self }
    }

    fn refuses(&self, request: &Request, call: Call, name: &str, value: &[u8]) -> bool {
        let is_the_value = |harmless: &&str| value.eq_ignore_ascii_case(harmless.as_bytes());
        if !name.starts_with(self.prefix)
            || value.is_empty()
            || self.harmless.iter().any(is_the_value)
        {
            return false;
        }
        match self.refused {
            Always => true,
            In(calls) => calls.contains(&call),
            Outside(calls) => !calls.contains(&call),
            InChangesOutside(calls) => !request.is_read() && !calls.contains(&call),
        }
    }
}

/// Whether a call reads only one value of the header.
fn is_single(name: &str) -> bool {
    let is_a_list = name.starts_with("x-amz-meta-") || name.ends_with("object-attributes");
    !is_a_list && (name.starts_with("x-amz-") || name.starts_with("if-") || name == "content-md5")
}

/// Refuses a header that `call` cannot obey, or that has two values where one is read.
pub fn check(request: &Request, call: Call) -> Result<()> {
    for (name, value) in &request.headers {
        let name = name.as_str();
        if is_single(name) && request.headers.get(name) != Some(value) {
            let value = String::from_utf8_lossy(value.as_bytes());
            return Err(bad_argument(name, value, "is given twice"));
        }
        if RULES.iter().any(|rule| rule.refuses(request, call, name, value.as_bytes())) {
            refuse!(
                NotImplemented { Header: name },
                "what the header {name} asks of {} is not implemented",
                call.name()
            );
        }
    }
    Ok(())
}
