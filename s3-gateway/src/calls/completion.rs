//! CompleteMultipartUpload: checks the list of parts, and has the cluster join them.

use std::collections::HashMap;

use berth_client::s3::{Algorithm, Digest, Entry, UploadInfo};
use berth_client::{ErrorKind, ObjectInfo};
use md5::{Digest as _, Md5};
use percent_encoding::utf8_percent_encode;
use s3s::S3ErrorCode as Code;
use s3s::dto::{CompleteMultipartUploadOutput, CompletedMultipartUpload, CompletedPart, ETag};

use super::list::{ESCAPED, PAGE_MAX};
use super::multipart::{id_of, of_upload};
use crate::answer::{self, Answer};
use crate::checksum::{self, base64, field};
use crate::conditions;
use crate::error::{Result, refuse};
use crate::gateway::Context;
use crate::request::Request;
use crate::xml::{parse_xml, to_xml};

const PART_MIN_BYTES: u64 = 5 << 20;

/// The upload, and its parts by number.
async fn stored_parts(
    entry: &Entry<'_>,
    id: u64,
) -> Result<(UploadInfo, HashMap<u32, ObjectInfo>)> {
    let (mut all, mut after) = (HashMap::new(), 0);
    loop {
        let (upload, page) = entry.parts(id, after, PAGE_MAX).await.map_err(of_upload)?;
        let ended = page.len() < PAGE_MAX as usize;
        for part in page {
            after = part.name.parse().unwrap_or(after);
            all.insert(after, part);
        }
        if ended {
            return Ok((upload, all));
        }
    }
}

fn md5_of(parts: impl Iterator<Item = impl AsRef<[u8]>>) -> [u8; 16] {
    parts.fold(Md5::new(), Md5::chain_update).finalize().into()
}

fn check_part<'a>(
    upload: &UploadInfo,
    listed: &mut CompletedPart,
    stored: Option<&'a ObjectInfo>,
) -> Result<(&'a ObjectInfo, &'a Digest)> {
    let number = listed.part_number.unwrap_or(0);
    let named = |part: &&ObjectInfo| {
        listed.e_tag.as_ref().is_some_and(|etag| etag.value() == checksum::etag(part))
    };
    let Some((part, digest)) =
        stored.filter(named).and_then(|part| Some((part, part.digest.as_ref()?)))
    else {
        refuse!(InvalidPart, "no part {number} with this ETag has been uploaded");
    };
    for algorithm in Algorithm::ALL.iter().copied() {
        let own = digest
            .checksums
            .iter()
            .find(|own| own.algorithm == algorithm)
            .map(|own| base64(&own.value));
        match field!(listed, algorithm).as_ref().filter(|text| !text.is_empty()) {
            Some(text) if Some(text) != own.as_ref() => {
                refuse!(InvalidPart, "part {number} does not have this {algorithm} checksum")
            }
            None if upload.checksum == Some((algorithm, true)) => {
                refuse!(
                    InvalidRequest,
                    "the upload has {algorithm} checksums, and the list has none for part {number}"
                )
            }
            _ => {}
        }
    }
    Ok((part, digest))
}

/// The object's digest, if it agrees with all that the request says of the object.
fn digest_of(
    request: &Request,
    upload: &UploadInfo,
    parts: &[(&ObjectInfo, &Digest)],
) -> Result<Digest> {
    if let Some((small, _)) =
        parts.iter().rev().skip(1).find(|(part, _)| part.size < PART_MIN_BYTES)
    {
        refuse!(
            EntityTooSmall,
            "part {} has {} bytes, and all but the last need 5 MiB",
            small.name,
            small.size
        );
    }
    let size: u64 = parts.iter().map(|(part, _)| part.size).sum();
    if request.header_number("x-amz-mp-object-size")?.is_some_and(|stated: u64| stated != size) {
        refuse!(InvalidRequest, "the parts have {size} bytes, which is not x-amz-mp-object-size");
    }
    let (algorithm, composite) = upload.checksum.unwrap_or((checksum::DEFAULT, false));
    if request
        .header("x-amz-checksum-type")
        .is_some_and(|kind| kind != checksum::kind(composite).as_str())
    {
        refuse!(BadDigest, "the upload was created with another x-amz-checksum-type");
    }
    let of_parts = |algorithm, composite| {
        let sums = parts.iter().map(|(part, digest)| {
            Some((
                &digest.checksums.iter().find(|own| own.algorithm == algorithm)?.value[..],
                part.size,
            ))
        });
        Some(checksum::combine(algorithm, composite, sums.collect::<Option<Vec<_>>>()?.into_iter()))
    };
    if let Some((stated, text)) = checksum::in_headers(request)? {
        let value = checksum::parse_value(
            stated,
            text.strip_suffix(&format!("-{}", parts.len())).unwrap_or(text),
        )?;
        if of_parts(stated, composite).is_none_or(|found| *found.value != value) {
            refuse!(BadDigest, "the parts do not add up to this {stated} checksum");
        }
    }
    let checksums = of_parts(algorithm, composite).into_iter().collect();
    Ok(Digest { md5: md5_of(parts.iter().map(|(_, digest)| digest.md5)), checksums, upload: None })
}

async fn join(context: &Context, id: u64, listed: &mut [CompletedPart]) -> Result<ObjectInfo> {
    let (request, object) = (&context.request, context.object());
    let (upload, stored) = stored_parts(&Entry(&object), id).await?;
    let (mut parts, mut versions) = (Vec::new(), Vec::new());
    for part in listed {
        let number = part.part_number.unwrap_or(0) as u32;
        versions.push((
            number,
            parts.push_mut(check_part(&upload, part, stored.get(&number))?).0.version,
        ));
    }
    let digest = digest_of(request, &upload, &parts)?;
    let guarded = object.clone().only_if(conditions::of_write(request, &object).await?);
    match Entry(&guarded).complete_upload(id, &versions, &digest).await {
        Ok(info) => Ok(info),
        Err(error) if error.kind() == ErrorKind::Changed => refuse!(InvalidPart, "{error}"),
        Err(error) => Err(conditions::explain(request, &object, of_upload(error)).await),
    }
}

/// The object, if this upload made it of these parts. A client that lost the answer asks again.
async fn joined_before(context: &Context, id: u64, listed: &[CompletedPart]) -> Option<ObjectInfo> {
    let md5s = listed
        .iter()
        .filter_map(|part| berth_protocol::secret::unhex(part.e_tag.as_ref()?.value()));
    let wanted = (Some((id, listed.len() as u32)), md5_of(md5s));
    let info = context.object().stat().await.ok()?;
    info.digest.as_ref().is_some_and(|digest| (digest.upload, digest.md5) == wanted).then_some(info)
}

pub async fn complete(context: Context, xml: &[u8]) -> Result<Answer> {
    let (id, mut listed) =
        (id_of(&context)?, parse_xml::<CompletedMultipartUpload>(xml)?.parts.unwrap_or_default());
    if listed.is_empty() {
        refuse!(MalformedXML, "an upload has one part at least");
    }
    if !listed.is_sorted_by(|a, b| a.part_number < b.part_number) {
        refuse!(InvalidPartOrder, "the parts are not in rising order");
    }
    answer::when_done(async move {
        let info = match join(&context, id, &mut listed).await {
            Err(refusal)
                if refusal.is(Code::NoSuchUpload) || refusal.is(Code::PreconditionFailed) =>
            {
                joined_before(&context, id, &listed).await.ok_or(refusal)?
            }
            outcome => outcome?,
        };
        let Request { bucket, key, .. } = &context.request;
        let mut output = CompleteMultipartUploadOutput {
            location: Some(format!("/{bucket}/{}", utf8_percent_encode(key, ESCAPED))),
            bucket: Some(bucket.clone()),
            key: Some(key.clone()),
            e_tag: Some(ETag::Strong(checksum::etag(&info))),
            ..Default::default()
        };
        if let Some((own, text)) = checksum::of_object(&info) {
            *field!(output, own.algorithm) = Some(text);
            output.checksum_type = Some(checksum::kind(own.composite));
        }
        Ok(to_xml(&output))
    })
    .await
}
