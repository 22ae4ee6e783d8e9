//! Which call a request is. One that names a sub-resource which its call would ignore is refused.
//! Any other parameter is ignored, as in S3.

use hyper::Method;
use hyper::header::ALLOW;
use s3s::S3ErrorCode as Code;

use super::call::Call::{self, *};
use super::{absent_settings, header_rules};
use crate::error::{Result, because, refuse};
use crate::http::request::Request;

/// A method, the parameter that picks the call, the call, and the other sub-resources that it
/// takes. The first row that fits wins, and a row with no parameter fits any request of its method.
type Row = (&'static str, &'static str, Call, &'static str);

const ON_ROOT: &[Row] = &[("GET", "", ListBuckets, "")];

const ON_BUCKET: &[Row] = &[
    ("GET", "location", GetBucketLocation, ""),
    ("GET", "versioning", GetBucketVersioning, ""),
    ("GET", "object-lock", GetObjectLockConfiguration, ""),
    ("GET", "acl", GetBucketAcl, ""),
    ("GET", "policy", GetBucketPolicy, ""),
    ("GET", "policyStatus", GetBucketPolicyStatus, ""),
    ("GET", "publicAccessBlock", GetPublicAccessBlock, ""),
    ("GET", "encryption", GetBucketEncryption, ""),
    ("GET", "cors", GetBucketCors, ""),
    ("GET", "tagging", GetBucketTagging, ""),
    ("GET", "lifecycle", GetBucketLifecycleConfiguration, ""),
    ("GET", "uploads", ListMultipartUploads, ""),
    ("GET", "versions", ListObjectVersions, ""),
    ("GET", "list-type", ListObjectsV2, ""),
    ("GET", "", ListObjects, ""),
    ("HEAD", "", HeadBucket, ""),
    ("PUT", "versioning", PutBucketVersioning, ""),
    ("PUT", "object-lock", PutObjectLockConfiguration, ""),
    ("PUT", "acl", PutBucketAcl, ""),
    ("PUT", "policy", PutBucketPolicy, ""),
    ("PUT", "publicAccessBlock", PutPublicAccessBlock, ""),
    ("PUT", "encryption", PutBucketEncryption, ""),
    ("PUT", "cors", PutBucketCors, ""),
    ("PUT", "tagging", PutBucketTagging, ""),
    ("PUT", "lifecycle", PutBucketLifecycleConfiguration, ""),
    ("PUT", "", CreateBucket, ""),
    ("POST", "delete", DeleteObjects, ""),
    ("DELETE", "policy", DeleteBucketPolicy, ""),
    ("DELETE", "publicAccessBlock", DeletePublicAccessBlock, ""),
    ("DELETE", "encryption", DeleteBucketEncryption, ""),
    ("DELETE", "cors", DeleteBucketCors, ""),
    ("DELETE", "tagging", DeleteBucketTagging, ""),
    ("DELETE", "lifecycle", DeleteBucketLifecycle, ""),
    ("DELETE", "", DeleteBucket, ""),
];

const ON_OBJECT: &[Row] = &[
    ("GET", "attributes", GetObjectAttributes, "versionId"),
    ("GET", "acl", GetObjectAcl, "versionId"),
    ("GET", "tagging", GetObjectTagging, "versionId"),
    ("GET", "retention", GetObjectRetention, "versionId"),
    ("GET", "legal-hold", GetObjectLegalHold, "versionId"),
    ("GET", "uploadId", ListParts, ""),
    ("GET", "", GetObject, "versionId partNumber function"),
    ("HEAD", "", HeadObject, "versionId partNumber"),
    ("PUT", "acl", PutObjectAcl, "versionId"),
    ("PUT", "tagging", PutObjectTagging, "versionId"),
    ("PUT", "retention", PutObjectRetention, "versionId"),
    ("PUT", "legal-hold", PutObjectLegalHold, "versionId"),
    ("PUT", "renameObject", RenameObject, ""),
    ("PUT", "uploadId", UploadPart, "partNumber"),
    ("PUT", "", PutObject, ""),
    ("POST", "uploads", CreateMultipartUpload, ""),
    ("POST", "uploadId", CompleteMultipartUpload, ""),
    ("DELETE", "tagging", DeleteObjectTagging, "versionId"),
    ("DELETE", "uploadId", AbortMultipartUpload, ""),
    ("DELETE", "", DeleteObject, "versionId"),
];

/// Each of these makes a request another call. `function` is Berth's own.
const SUB_RESOURCES: &str = "abac accelerate acl analytics annotation attributes cors \
    default-storage-class delete encryption events function intelligent-tiering inventory \
    legal-hold lifecycle list-type location logging \
    metadataAnnotationTable metadataConfiguration metadataInventoryTable metadataJournalTable \
    metadataTable metrics notification object-lock ownershipControls part policy policyStatus \
    publicAccessBlock renameObject replication requestPayment restore retention select session \
    tagging torrent uploadId uploads versioning versions website";

/// Each of these narrows a call to one version or part, unless it is empty.
const QUALIFIERS: &str = "versionId partNumber";

pub fn listed(words: &str, word: &str) -> bool {
    words.split_ascii_whitespace().any(|known| known == word)
}

fn listed_in_any_case(words: &str, word: &str) -> bool {
    words.split_ascii_whitespace().any(|known| known.eq_ignore_ascii_case(word))
}

/// Whether this parameter makes a request another call. The letter case does not count, so that a
/// slip such as `?Tagging` does not turn a setting into an object's new content.
pub fn is_sub_resource(name: &str) -> bool {
    listed_in_any_case(SUB_RESOURCES, name)
}

/// Whether a call may not ignore this parameter.
fn must_be_heeded(name: &str, value: &str) -> bool {
    is_sub_resource(name) || (listed_in_any_case(QUALIFIERS, name) && !value.is_empty())
}

fn find(request: &Request) -> Result<Row> {
    let method = &request.method;
    let rows = match (request.bucket.is_empty(), request.key.is_empty()) {
        (true, _) => ON_ROOT,
        (_, true)
            if method == Method::GET
                && let Some(setting) = absent_settings::asked_for(request) =>
        {
            return Ok(("GET", setting.parameter, GetBucketSetting, ""));
        }
        (_, true) => ON_BUCKET,
        _ => ON_OBJECT,
    };
    let picks = |(verb, picked_by, ..): &&Row| {
        method == *verb && (picked_by.is_empty() || request.parameter(picked_by).is_some())
    };
    match rows.iter().find(picks) {
        Some(row) => Ok(*row),
        None if method == Method::POST => {
            refuse!(
                NotImplemented,
                "this POST is not implemented. A form goes to its bucket, as multipart/form-data"
            )
        }
        None => {
            let mut allowed: Vec<_> = rows.iter().map(|(method, ..)| *method).collect();
            allowed.dedup();
            let refusal = because(Code::MethodNotAllowed, format!("{method} is not allowed here"));
            Err(refusal.with_header(ALLOW, allowed.join(", ")))
        }
    }
}

/// Decides which call a request is, and refuses any parameter or header that the call cannot obey.
pub fn route(request: &Request) -> Result<Call> {
    let (method, picked_by, call, others) = find(request)?;
    for (name, value) in &request.query {
        if must_be_heeded(name, value) && name != picked_by && !listed(others, name) {
            refuse!(NotImplemented, "{method} with ?{name} is not implemented");
        }
    }
    let call = match (call, request.header("x-amz-copy-source")) {
        (PutObject, Some(_)) => CopyObject,
        (UploadPart, Some(_)) => UploadPartCopy,
        (call, _) => call,
    };
    header_rules::check(request, call).map(|()| call)
}

/// As [`route`], for a form whose fields have become the request's key and headers. Its query is
/// not signed, so it may ask for nothing.
pub fn route_form(request: &Request) -> Result<Call> {
    for (name, value) in &request.query {
        if must_be_heeded(name, value) || name.to_ascii_lowercase().starts_with("x-amz-") {
            refuse!(NotImplemented, "a form with ?{name} is not implemented");
        }
    }
    header_rules::check(request, PostObject).map(|()| PostObject)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A SigV2 URL is held to the sub-resources that it signs, so none may be missing from the list.
    #[test]
    fn every_parameter_that_picks_a_call_is_a_sub_resource() {
        for (_, picked_by, ..) in [ON_ROOT, ON_BUCKET, ON_OBJECT].concat() {
            assert!(picked_by.is_empty() || is_sub_resource(picked_by), "{picked_by}");
        }
    }
}
