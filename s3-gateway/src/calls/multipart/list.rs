//! ListMultipartUploads and ListParts.

use berth_client::ObjectInfo;
use berth_client::s3::{Entry, UploadInfo, browse_uploads};
use s3s::dto::{
    ETag, Initiator, ListMultipartUploadsOutput, ListPartsOutput, MultipartUpload, Part,
};
use s3s::xml::SerializeContent;

use super::part::shown_checksums;
use super::upload::{as_upload_error, id_of, parse_id, show_id};
use crate::calls::listing::{Listing, PAGE_MAX};
use crate::context::Context;
use crate::error::{Result, bad_argument};
use crate::headers::labels::class_name;
use crate::headers::{checksum, expiry};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::long_document::LongDocument;
use crate::http::xml::Writer;

pub async fn uploads(context: &Context) -> Result<Answer> {
    let listing = Listing::new(&context.request, "max-uploads")?;
    let marker = listing.text("key-marker");
    let id_marker = listing.text("upload-id-marker");
    let after_id = parse_id(id_marker).ok();
    if after_id.is_none() && !id_marker.is_empty() && !marker.is_empty() {
        return Err(bad_argument("upload-id-marker", id_marker, "is not one that a listing gave"));
    }
    let page = browse_uploads(&context.locker(), listing.after(marker), after_id).await?;
    let upload = |info: &UploadInfo| MultipartUpload {
        checksum_algorithm: info.checksum.map(|(algorithm, _)| checksum::name(algorithm)),
        checksum_type: info.checksum.map(|(_, composite)| checksum::kind(composite)),
        initiated: answer::timestamp(info.created_unix_ms),
        initiator: initiator(),
        key: Some(listing.encode(&info.name)),
        owner: answer::owner(),
        storage_class: class_name(&info.storage_class),
        upload_id: Some(show_id(info.id)),
    };
    let last = page.items.last().filter(|last| Some(&last.name) == page.next.as_ref());
    let fields = ListMultipartUploadsOutput {
        bucket: Some(context.request.bucket.clone()),
        prefix: listing.echo_if_given("prefix"),
        key_marker: listing.echo("key-marker"),
        upload_id_marker: Some(id_marker.into()),
        max_uploads: Some(listing.limit),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_ref().map(|next| listing.encode(next)),
        next_upload_id_marker: last.map(|last| show_id(last.id)),
        delimiter: listing.echo_if_given("delimiter"),
        encoding_type: listing.encoding.clone(),
        ..Default::default()
    };
    let document = LongDocument::new("ListMultipartUploadsResult", &fields);
    listing.answer(document, page, "Upload", upload).await
}

pub async fn parts(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let limit = request.parameter_number("max-parts")?.unwrap_or(PAGE_MAX).min(PAGE_MAX);
    let after = request.parameter_number("part-number-marker")?.unwrap_or(0);
    let (upload, parts) = Entry(&context.object())
        .parts(id_of(context)?, after, limit + 1)
        .await
        .map_err(as_upload_error)?;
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
        shown_checksums(&upload, info).try_for_each(|own| checksum::write_part(xml, own))
    };
    let page = ListPartsOutput {
        bucket: Some(request.bucket.clone()),
        key: Some(request.key.clone()),
        upload_id: Some(show_id(upload.id)),
        checksum_algorithm: upload.checksum.map(|(algorithm, _)| checksum::name(algorithm)),
        checksum_type: upload.checksum.map(|(_, composite)| checksum::kind(composite)),
        initiator: initiator(),
        owner: answer::owner(),
        storage_class: class_name(&upload.storage_class),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after as i32),
        next_part_number_marker: listed.last().map_or(Some(0), |last| last.name.parse().ok()),
        is_truncated: Some(parts.len() > listed.len()),
        ..Default::default()
    };
    let mut document = LongDocument::new("ListPartsResult", &page);
    for info in listed {
        document.add_with("Part", |xml| write_part(xml, info)).await;
    }
    Ok(document.finish().with_all(expiry::of_upload(&upload)))
}

fn initiator() -> Option<Initiator> {
    answer::owner().map(|owner| Initiator { display_name: owner.display_name, id: owner.id })
}
