//! Multipart uploads: their start, their parts, and giving them up.

use berth_client::ObjectInfo;
use berth_client::s3::{Algorithm, Checksum, Entry, Goal, UploadInfo};
use s3s::S3ErrorCode as Code;
use s3s::dto::{CreateMultipartUploadOutput, ETag, Initiator, ListPartsOutput, Part};
use s3s::xml::SerializeContent;

use crate::body::incoming::Body;
use crate::calls::bucket::list::PAGE_MAX;
use crate::calls::object::get::part_number;
use crate::error::{Refusal, Result, because, refuse};
use crate::gateway::Context;
use crate::headers::checksum::{self, base64};
use crate::headers::conditions;
use crate::headers::labels;
use crate::http::answer::{self, Answer, Builder};
use crate::http::xml::{self, NAMESPACE, Writer};
use crate::transfer::{Source, store};

pub fn show_id(id: u64) -> String {
    format!("{id:016x}")
}

pub fn parse_id(text: &str) -> Result<u64> {
    let id = u64::from_str_radix(text, 16).ok().filter(|id| show_id(*id) == text);
    id.ok_or_else(|| because(Code::NoSuchUpload, "no upload has this id"))
}

pub fn id_of(context: &Context) -> Result<u64> {
    parse_id(context.request.parameter("uploadId").unwrap_or_default())
}

/// In these calls, what is not found is the upload.
pub fn of_upload(error: impl Into<Refusal>) -> Refusal {
    match error.into() {
        refusal if refusal.is(Code::NoSuchKey) => because(
            Code::NoSuchUpload,
            "the upload does not exist, or has been completed or aborted",
        ),
        refusal => refusal,
    }
}

pub fn initiator() -> Option<Initiator> {
    answer::owner().map(|owner| Initiator { display_name: owner.display_name, id: owner.id })
}

pub async fn create(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let sum = match (checksum::asked_for(request)?, checksum::is_composite(request)?) {
        (None, None) => None,
        (Some(Algorithm::Crc64Nvme), None | Some(false)) => Some((Algorithm::Crc64Nvme, false)),
        (Some(crc @ (Algorithm::Crc32 | Algorithm::Crc32c)), Some(false)) => Some((crc, false)),
        (Some(other), None | Some(true)) if other != Algorithm::Crc64Nvme => Some((other, true)),
        _ => refuse!(
            InvalidRequest,
            "x-amz-checksum-type needs an algorithm that can be of that type"
        ),
    };
    conditions::check_early(request, &context.object()).await?;
    let id = Entry(&context.object()).begin_upload(labels::from_request(request)?, sum).await?;
    let (bucket, key, upload_id) =
        (Some(request.bucket.clone()), Some(request.key.clone()), Some(show_id(id)));
    Ok(answer::xml(&CreateMultipartUploadOutput { bucket, key, upload_id, ..Default::default() })?
        .with_some(
            "x-amz-checksum-algorithm",
            sum.map(|(algorithm, _)| checksum::name(algorithm).as_str().to_owned()),
        )
        .with_some(
            "x-amz-checksum-type",
            sum.map(|(_, composite)| checksum::kind(composite).as_str().to_owned()),
        ))
}

/// Where a part is to go.
pub struct PartSlot {
    upload: UploadInfo,
    number: u32,
}

/// A part's checksums, but for the one that is kept unasked.
fn shown<'a>(
    upload: &UploadInfo,
    part: &'a ObjectInfo,
) -> impl Iterator<Item = &'a Checksum> + use<'a> {
    part.digest.iter().flat_map(|digest| &digest.checksums).skip(upload.checksum.is_none().into())
}

impl PartSlot {
    pub async fn find(context: &Context) -> Result<Self> {
        let Some(number) = part_number(&context.request)? else {
            refuse!(InvalidArgument { ArgumentName: "partNumber" }, "a part has a partNumber")
        };
        let (upload, _) =
            Entry(&context.object()).parts(id_of(context)?, 0, 0).await.map_err(of_upload)?;
        conditions::check_early(&context.request, &context.object()).await?;
        Ok(Self { upload, number })
    }

    /// `sent` is the algorithm of the checksum that the bytes came with.
    pub async fn fill(
        &self,
        context: &Context,
        source: Source<'_>,
        sent: Option<Algorithm>,
    ) -> Result<ObjectInfo> {
        let own = self.upload.checksum.map(|(algorithm, _)| algorithm);
        if let Some((own, sent)) = own.zip(sent).filter(|(own, sent)| own != sent) {
            refuse!(InvalidRequest, "the upload's checksum is {own}, and the part's is {sent}");
        }
        let algorithms = [own.unwrap_or(checksum::DEFAULT)].into_iter().chain(sent).collect();
        let goal = Some(|digest| Goal::Part(self.upload.id, self.number, digest));
        Ok(store(context, &context.object(), source, algorithms, goal).await.map_err(of_upload)?.0)
    }

    pub fn shown<'a>(&self, part: &'a ObjectInfo) -> impl Iterator<Item = &'a Checksum> + use<'a> {
        shown(&self.upload, part)
    }
}

pub async fn upload_part(context: &Context, body: Body<'_>) -> Result<Answer> {
    let (slot, sent) = (PartSlot::find(context).await?, body.algorithm());
    let part = slot.fill(context, Source::Request(body), sent).await?;
    let told = sent.or(slot.upload.checksum.map(|(algorithm, _)| algorithm));
    let sums = part
        .digest
        .iter()
        .flat_map(|digest| &digest.checksums)
        .filter(|own| Some(own.algorithm) == told);
    let answer = answer::ok()?.with_etag(&checksum::etag(&part));
    Ok(sums.fold(answer, |answer, own| {
        answer.with(&format!("{}{}", checksum::PREFIX, own.algorithm), base64(&own.value))
    }))
}

pub async fn list_parts(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let limit = request.parameter_number("max-parts")?.unwrap_or(PAGE_MAX).min(PAGE_MAX);
    let after = request.parameter_number("part-number-marker")?.unwrap_or(0);
    let (upload, parts) = Entry(&context.object())
        .parts(id_of(context)?, after, limit + 1)
        .await
        .map_err(of_upload)?;
    let listed = &parts[..parts.len().min(limit as usize)];
    let write_part = |xml: &mut Writer, info: &ObjectInfo| {
        let part = Part {
            e_tag: Some(ETag::Strong(checksum::etag(info))),
            last_modified: answer::timestamp(info.modified_unix_ms),
            part_number: info.name.parse().ok(),
            size: Some(info.size as i64),
            ..Default::default()
        };
        part.serialize_content(xml)?;
        shown(&upload, info).try_for_each(|own| checksum::write_part(xml, own))
    };
    let page = ListPartsOutput {
        bucket: Some(request.bucket.clone()),
        key: Some(request.key.clone()),
        upload_id: Some(show_id(upload.id)),
        checksum_algorithm: upload.checksum.map(|(algorithm, _)| checksum::name(algorithm)),
        checksum_type: upload.checksum.map(|(_, composite)| checksum::kind(composite)),
        initiator: initiator(),
        owner: answer::owner(),
        storage_class: labels::class_name(&upload.storage_class),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after as i32),
        next_part_number_marker: listed.last().map_or(Some(0), |last| last.name.parse().ok()),
        is_truncated: Some(parts.len() > listed.len()),
        ..Default::default()
    };
    let content = |xml: &mut Writer| {
        page.serialize_content(xml)?;
        listed.iter().try_for_each(|info| xml.element("Part", |xml| write_part(xml, info)))
    };
    Ok(answer::document(&xml::write(|xml| {
        xml.element_with_ns("ListPartsResult", NAMESPACE, content)
    })))
}

pub async fn abort(context: &Context) -> Result<Answer> {
    Entry(&context.object()).abort_upload(id_of(context)?).await.map_err(of_upload)?;
    answer::no_content()
}
