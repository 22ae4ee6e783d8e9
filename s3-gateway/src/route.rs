//! Which call a request is. One with a parameter or header that its call would ignore is refused.

use hyper::Method;

use crate::error::{Result, refuse};
use crate::request::{Request, check_version};

#[derive(Clone, Copy, Debug, PartialEq)]
#[rustfmt::skip]
pub enum Call {
    ListBuckets, CreateBucket, HeadBucket, DeleteBucket, GetBucketLocation, GetBucketVersioning,
    GetBucketAcl, PutBucketAcl, GetBucketCors, PutBucketCors, DeleteBucketCors,
    GetBucketTagging, PutBucketTagging, DeleteBucketTagging,
    ListObjects, ListObjectsV2, ListObjectVersions, ListMultipartUploads, DeleteObjects,
    GetObject, HeadObject, PutObject, CopyObject, DeleteObject, GetObjectAttributes, GetObjectAcl, PutObjectAcl,
    GetObjectTagging, PutObjectTagging, DeleteObjectTagging,
    CreateMultipartUpload, UploadPart, UploadPartCopy, ListParts, CompleteMultipartUpload, AbortMultipartUpload,
}

use Call::*;

/// A method, the parameter that picks the call, the call, and its other parameters.
type Row = (&'static str, &'static str, Call, &'static str);

const READ: &str = "versionId partNumber response-cache-control response-content-disposition \
    response-content-encoding response-content-language response-content-type response-expires";

const ON_ROOT: &[Row] =
    &[("GET", "", ListBuckets, "max-buckets continuation-token prefix bucket-region")];

#[rustfmt::skip]
const ON_BUCKET: &[Row] = &[
    ("GET", "location", GetBucketLocation, ""),
    ("GET", "versioning", GetBucketVersioning, ""),
    ("GET", "acl", GetBucketAcl, ""),
    ("GET", "cors", GetBucketCors, ""),
    ("GET", "tagging", GetBucketTagging, ""),
    ("GET", "uploads", ListMultipartUploads, "prefix delimiter encoding-type max-uploads key-marker upload-id-marker"),
    ("GET", "versions", ListObjectVersions, "prefix delimiter encoding-type max-keys key-marker version-id-marker"),
    ("GET", "list-type", ListObjectsV2, "prefix delimiter encoding-type max-keys continuation-token start-after fetch-owner"),
    ("GET", "", ListObjects, "prefix delimiter encoding-type max-keys marker"),
    ("HEAD", "", HeadBucket, ""),
    ("PUT", "acl", PutBucketAcl, ""),
    ("PUT", "cors", PutBucketCors, ""),
    ("PUT", "tagging", PutBucketTagging, ""),
    ("PUT", "", CreateBucket, ""),
    ("POST", "delete", DeleteObjects, ""),
    ("DELETE", "cors", DeleteBucketCors, ""),
    ("DELETE", "tagging", DeleteBucketTagging, ""),
    ("DELETE", "", DeleteBucket, ""),
];

#[rustfmt::skip]
const ON_OBJECT: &[Row] = &[
    ("GET", "attributes", GetObjectAttributes, "versionId"),
    ("GET", "acl", GetObjectAcl, "versionId"),
    ("GET", "tagging", GetObjectTagging, "versionId"),
    ("GET", "uploadId", ListParts, "max-parts part-number-marker encoding-type"),
    ("GET", "", GetObject, READ),
    ("HEAD", "", HeadObject, READ),
    ("PUT", "acl", PutObjectAcl, "versionId"),
    ("PUT", "tagging", PutObjectTagging, "versionId"),
    ("PUT", "uploadId", UploadPart, "partNumber"),
    ("PUT", "", PutObject, ""),
    ("POST", "uploads", CreateMultipartUpload, ""),
    ("POST", "uploadId", CompleteMultipartUpload, ""),
    ("DELETE", "tagging", DeleteObjectTagging, "versionId"),
    ("DELETE", "uploadId", AbortMultipartUpload, ""),
    ("DELETE", "", DeleteObject, "versionId"),
];

/// Sub-resources that a read must not be answered past. A read ignores other parameters, which
/// browsers and caches add.
const UNBUILT: &str = "abac accelerate analytics annotation encryption events intelligent-tiering inventory \
    legal-hold lifecycle logging metadataConfiguration metadataTable metrics notification object-lock \
    ownershipControls policy policyStatus publicAccessBlock renameObject replication requestPayment \
    restore retention select session torrent website";

/// The starts of headers that ask for what is not built, and the values that ask for nothing.
const UNBUILT_HEADERS: &[(&str, &[&str])] = &[
    ("x-amz-acl", &["private", "bucket-owner-full-control", "bucket-owner-read", ""]),
    ("x-amz-bucket-object-lock-enabled", &["false"]),
    ("x-amz-copy-source-server-side-encryption", &[]),
    ("x-amz-grant-", &[]),
    ("x-amz-object-lock-", &[]),
    ("x-amz-rename-source", &[]),
    ("x-amz-server-side-encryption", &[]),
    ("x-amz-storage-class", &["STANDARD", ""]),
    ("x-amz-website-redirect-location", &[]),
];

fn listed(words: &str, word: &str) -> bool {
    words.split_ascii_whitespace().any(|known| known == word)
}

/// Those of a presigned URL, and the call's name that SDKs add.
fn is_incidental(name: &str) -> bool {
    name.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("x-amz-"))
        || listed("x-id AWSAccessKeyId Expires Signature content-type content-md5", name)
}

pub fn route(request: &Request) -> Result<Call> {
    let rows = match (request.bucket.is_empty(), request.key.is_empty()) {
        (true, _) => ON_ROOT,
        (_, true) => ON_BUCKET,
        _ => ON_OBJECT,
    };
    let method = &request.method;
    let picks = |(verb, by, ..): &&Row| {
        method == *verb && (by.is_empty() || request.parameter(by).is_some())
    };
    let Some((_, by, call, parameters)) = rows.iter().find(picks) else {
        match *method {
            Method::POST => {
                refuse!(NotImplemented, "this POST is not implemented, nor are form uploads")
            }
            _ => refuse!(MethodNotAllowed, "{method} is not allowed here"),
        }
    };
    let reads = matches!(*method, Method::GET | Method::HEAD);
    for (name, _) in &request.query {
        let known = name == by || listed(parameters, name) || is_incidental(name);
        if !known && (!reads || listed(UNBUILT, name)) {
            refuse!(NotImplemented, "{method} with ?{name} is not implemented");
        }
    }
    for (name, value) in &request.headers {
        let asks = |(start, idle): &(&str, &[&str])| {
            name.as_str().starts_with(start)
                && !idle.iter().any(|idle| value.as_bytes().eq_ignore_ascii_case(idle.as_bytes()))
        };
        if UNBUILT_HEADERS.iter().any(asks) {
            refuse!(NotImplemented, "what the header {name} asks for is not implemented");
        }
    }
    check_version(request.parameter("versionId"))?;
    let call = match (call, request.header("x-amz-copy-source")) {
        (PutObject, Some(_)) => CopyObject,
        (UploadPart, Some(_)) => UploadPartCopy,
        (call, _) => *call,
    };
    // To ignore either would replace the whole object.
    if (call != PutObject && request.header("x-amz-write-offset-bytes").is_some())
        || (!reads && request.header("content-range").is_some())
    {
        refuse!(NotImplemented, "only PutObject writes at an offset, by x-amz-write-offset-bytes");
    }
    Ok(call)
}
