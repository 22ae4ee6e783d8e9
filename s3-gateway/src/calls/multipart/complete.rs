//! CompleteMultipartUpload: checks the list of parts, and has the cluster join them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_client::s3::{Digest, Entry, UploadInfo};
use berth_client::{ErrorKind, ObjectInfo};
use bytes::Bytes;
use md5::{Digest as _, Md5};
use s3s::S3ErrorCode as Code;
use s3s::dto::ETag;

use super::part_list::{CompletedPart, PartList};
use super::upload::{as_upload_error, id_of};
use crate::body::digest::combine;
use crate::calls::listing::PAGE_MAX;
use crate::calls::needs::PARTS_PAGE_BYTES;
use crate::calls::versions;
use crate::context::Context;
use crate::error::{Result, refuse};
use crate::headers::checksum::{self, base64};
use crate::headers::encryption;
use crate::headers::{conditions, expiry, version};
use crate::http::answer::{self, Answer, Done};
use crate::http::error_body::ErrorContext;
use crate::http::request::Request;
use crate::http::xml::{self, NAMESPACE, Writer};

const PART_MIN_BYTES: u64 = 5 << 20;
/// About how long it takes to check a part, and to combine its checksum with the others'.
const CHECK_TIME: Duration = Duration::from_micros(20);

pub async fn complete(context: Context, xml: &Bytes) -> Result<Answer> {
    let id = id_of(&context)?;
    let PartList(listed) = context.parse(xml).await?;
    let listed: Arc<[CompletedPart]> = listed.into();
    if listed.is_empty() {
        refuse!(MalformedXML, "an upload has one part at least");
    }
    if !listed.is_sorted_by(|a, b| a.part_number < b.part_number) {
        refuse!(InvalidPartOrder, "the parts are not in rising order");
    }
    let silence = versions::silence(context.locker());
    let error_context = ErrorContext::of(&context.request);
    let witness = context.witness("CompleteMultipartUpload");
    answer::when_done_or(silence, witness, error_context, async move {
        let info = match join(&context, id, &listed).await {
            Err(refusal)
                if refusal.is(Code::NoSuchUpload) || refusal.is(Code::PreconditionFailed) =>
            {
                joined_before(&context, id, &listed).await.ok_or(refusal)?
            }
            outcome => outcome?,
        };
        let request = &context.request;
        let content = |xml: &mut Writer| {
            xml.content("Location", &request.url(context.shared.is_https))?;
            xml.content("Bucket", &request.bucket)?;
            xml.content("Key", &request.key)?;
            xml.content("ETag", &ETag::Strong(checksum::etag(&info)))?;
            checksum::write_whole(xml, checksum::of_object(&info))
        };
        let xml = xml::write(|xml| {
            xml.element_with_ns("CompleteMultipartUploadResult", NAMESPACE, content)
        });
        let done = Done::new(xml).with(version::of_write(&info)).with(expiry::of_object(&info));
        Ok(done.with(encryption::header(info.encrypted)))
    })
    .await
}

/// Checks the listed parts against the stored ones, and has the cluster make the object of them.
async fn join(context: &Context, id: u64, listed: &Arc<[CompletedPart]>) -> Result<ObjectInfo> {
    let request = &context.request;
    let object = context.object();
    let (upload, stored) = stored_parts(context, id).await?;
    let check = {
        let request = request.clone();
        let listed = listed.clone();
        move || {
            let mut parts = Vec::new();
            let mut versions = Vec::new();
            for part in listed.iter() {
                let number = part.part_number.unwrap_or(0) as u32;
                let (info, digest) = check_part(&upload, part, stored.get(&number))?;
                parts.push((info, digest));
                versions.push((number, info.version));
            }
            Ok((versions, digest_of(&request, &upload, &parts)?))
        }
    };
    let (versions, digest) = context.compute(CHECK_TIME * listed.len() as u32, check).await?;
    let guarded = object.clone().only_if(conditions::of_write(request, &object).await?);
    match Entry(&guarded).complete_upload(id, &versions, &digest).await {
        Ok(info) => Ok(info),
        Err(error) if error.kind() == ErrorKind::Changed => refuse!(
            InvalidPart,
            "a part has been replaced, or the upload is being completed from another list"
        ),
        Err(error) => Err(conditions::explain_race(request, &object, as_upload_error(error)).await),
    }
}

/// The object, if this upload has already made it of these parts. A client that lost the answer to
/// its completion sends that again, and must get the same answer.
async fn joined_before(context: &Context, id: u64, listed: &[CompletedPart]) -> Option<ObjectInfo> {
    let md5s = listed.iter().filter_map(|part| hex::decode(part.e_tag.as_ref()?.value()).ok());
    let wanted = (Some((id, listed.len() as u32)), md5_of(md5s));
    let info = context.object().stat().await.ok()?;
    info.digest.as_ref().is_some_and(|digest| (digest.upload, digest.md5) == wanted).then_some(info)
}

/// The upload, and its parts by number.
async fn stored_parts(
    context: &Context,
    id: u64,
) -> Result<(UploadInfo, HashMap<u32, ObjectInfo>)> {
    let object = context.object();
    let entry = Entry(&object);
    let mut all = HashMap::new();
    let mut after = 0;
    loop {
        let (upload, page) = entry.parts(id, after, PAGE_MAX).await.map_err(as_upload_error)?;
        let ended = page.len() < PAGE_MAX as usize;
        for part in page {
            after = part.name.parse().unwrap_or(after);
            all.insert(after, part);
        }
        if ended {
            return Ok((upload, all));
        }
        // The next page needs room beside the decoded parts so far.
        context.grant.grow(PARTS_PAGE_BYTES / 2).await?;
    }
}

fn md5_of(parts: impl Iterator<Item = impl AsRef<[u8]>>) -> [u8; 16] {
    parts.fold(Md5::new(), Md5::chain_update).finalize().into()
}

/// Gives the stored part and its digest, if they agree with the part's entry in the list.
fn check_part<'a>(
    upload: &UploadInfo,
    listed: &CompletedPart,
    stored: Option<&'a ObjectInfo>,
) -> Result<(&'a ObjectInfo, &'a Digest)> {
    let number = listed.part_number.unwrap_or(0);
    let etag = listed.e_tag.as_ref().map_or("", ETag::value);
    let named = |part: &&ObjectInfo| etag == checksum::etag(part);
    let Some((part, digest)) =
        stored.filter(named).and_then(|part| Some((part, part.digest.as_ref()?)))
    else {
        refuse!(
            InvalidPart { PartNumber: number, ETag: etag },
            "no part {number} with this ETag has been uploaded"
        );
    };
    let stated = || listed.checksums.iter().filter(|(_, text)| !text.is_empty());
    for (algorithm, text) in stated() {
        if !digest
            .checksums
            .iter()
            .any(|own| own.algorithm == *algorithm && base64(&own.value) == *text)
        {
            refuse!(
                InvalidPart { PartNumber: number, ETag: etag },
                "part {number} does not have this {algorithm} checksum"
            );
        }
    }
    if let Some((algorithm, true)) = upload.checksum
        && stated().all(|(own, _)| *own != algorithm)
    {
        refuse!(
            InvalidRequest,
            "the upload has {algorithm} checksums, and the list has none for part {number}"
        );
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
            EntityTooSmall {
                ProposedSize: small.size,
                MinSizeAllowed: PART_MIN_BYTES,
                PartNumber: small.name,
                ETag: checksum::etag(small),
            },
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
    if checksum::is_composite(request)?.is_some_and(|stated| stated != composite) {
        refuse!(BadDigest, "the upload was created with another x-amz-checksum-type");
    }
    let of_parts = |algorithm, composite| {
        let sums = parts.iter().map(|(part, digest)| {
            Some((
                &digest.checksums.iter().find(|own| own.algorithm == algorithm)?.value[..],
                part.size,
            ))
        });
        Some(combine(algorithm, composite, sums.collect::<Option<Vec<_>>>()?.into_iter()))
    };
    if let Some((stated, text)) = checksum::in_headers(request)? {
        let value = checksum::parse_value(
            stated,
            text.strip_suffix(&format!("-{}", parts.len())).unwrap_or(text),
        )?;
        if let Some((bare, _)) = parts.iter().find(|(_, digest)| digest.checksums.is_empty()) {
            refuse!(
                InvalidRequest,
                "part {} was copied without a checksum: name {stated} when the upload is created",
                bare.name
            );
        }
        if of_parts(stated, composite).is_none_or(|found| *found.value != value) {
            refuse!(BadDigest, "the parts do not add up to this {stated} checksum");
        }
    }
    let checksums = of_parts(algorithm, composite).into_iter().collect();
    Ok(Digest { md5: md5_of(parts.iter().map(|(_, digest)| digest.md5)), checksums, upload: None })
}
