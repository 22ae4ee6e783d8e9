//! CreateMultipartUpload and AbortMultipartUpload, and how the other calls name an upload.

use berth_client::s3::{Algorithm, Entry};
use s3s::S3ErrorCode as Code;
use s3s::dto::CreateMultipartUploadOutput;

use crate::calls::object::lock;
use crate::context::Context;
use crate::error::{Refusal, Result, because, refuse};
use crate::headers::{checksum, conditions, encryption, expiry, labels};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::Request;

pub async fn create(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let object = context.object();
    let asked = checksum_asked_for(request)?;
    conditions::check_early(request, &object).await?;
    let labels = labels::for_new_object(context).await?;
    let id = match lock::of_write(context).await? {
        Some(lock) => Entry(&object).begin_locked_upload(labels, asked, lock).await?,
        None => Entry(&object).begin_upload(labels, asked).await?,
    };
    // The upload exists, so its id must reach the client even if this look fails.
    let begun = Entry(&object).parts(id, 0, 0).await.ok();
    let answer = answer::xml(&CreateMultipartUploadOutput {
        bucket: Some(request.bucket.clone()),
        key: Some(request.key.clone()),
        upload_id: Some(show_id(id)),
        ..Default::default()
    })?;
    let answer = answer.with_all(begun.iter().flat_map(|(upload, _)| expiry::of_upload(upload)));
    let answer =
        answer.with_all(begun.and_then(|(upload, _)| encryption::header(upload.encrypted)));
    let Some((algorithm, composite)) = asked else { return Ok(answer) };
    Ok(answer
        .with("x-amz-checksum-algorithm", checksum::name(algorithm).as_str())
        .with("x-amz-checksum-type", checksum::kind(composite).as_str()))
}

/// The algorithm that the upload is to have, and whether its checksum is composite. Only the CRCs
/// of parts add up to that of the full object, and S3 has no composite CRC64NVME.
fn checksum_asked_for(request: &Request) -> Result<Option<(Algorithm, bool)>> {
    Ok(match (checksum::asked_for(request)?, checksum::is_composite(request)?) {
        (None, None) => None,
        (Some(Algorithm::Crc64Nvme), None | Some(false)) => Some((Algorithm::Crc64Nvme, false)),
        (Some(crc @ (Algorithm::Crc32 | Algorithm::Crc32c)), Some(false)) => Some((crc, false)),
        (Some(other), None | Some(true)) if other != Algorithm::Crc64Nvme => Some((other, true)),
        _ => refuse!(
            InvalidRequest,
            "x-amz-checksum-type needs an algorithm that can be of that type"
        ),
    })
}

pub async fn abort(context: &Context) -> Result<Answer> {
    Entry(&context.object()).abort_upload(id_of(context)?).await.map_err(as_upload_error)?;
    answer::no_content()
}

pub fn show_id(id: u64) -> String {
    format!("{id:016x}")
}

pub fn parse_id(text: &str) -> Result<u64> {
    let id = u64::from_str_radix(text, 16).ok().filter(|id| show_id(*id) == text);
    id.ok_or_else(|| because(Code::NoSuchUpload, "no upload has this id"))
}

/// The id of the upload that the request names.
pub fn id_of(context: &Context) -> Result<u64> {
    parse_id(context.request.parameter("uploadId").unwrap_or_default())
}

/// Turns `NoSuchKey` into `NoSuchUpload`, as the cluster has one error for all that it does not
/// find.
pub fn as_upload_error(error: impl Into<Refusal>) -> Refusal {
    match error.into() {
        refusal if refusal.is(Code::NoSuchKey) => because(
            Code::NoSuchUpload,
            "the upload does not exist, or has been completed or aborted",
        ),
        refusal => refusal,
    }
}
