//! GetObjectAttributes.

use berth_client::s3::{Described, Entry, PARTS_MAX, PartSpan};
use s3s::dto::{GetObjectAttributesParts, StorageClass};
use s3s::xml::{SerResult, SerializeContent};

use super::head::{not_modified, parts_count};
use crate::calls::listing::PAGE_MAX;
use crate::context::Context;
use crate::error::{Result, bad_argument};
use crate::headers::checksum::{self, base64};
use crate::headers::{conditions, labels, version};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::xml::{self, NAMESPACE, Writer};

/// Writes the page of parts that follows the first `skip`, of an object that has `count`.
fn write_parts(
    xml: &mut Writer,
    parts: &[PartSpan],
    skip: u32,
    limit: u32,
    count: u32,
) -> SerResult {
    let next = skip + parts.len() as u32;
    let page = GetObjectAttributesParts {
        is_truncated: Some(next < count),
        max_parts: Some(limit as i32),
        next_part_number_marker: Some(next as i32),
        part_number_marker: Some(skip as i32),
        parts: None,
        total_parts_count: Some(count as i32),
    };
    page.serialize_content(xml)?;
    (skip + 1..).zip(parts).try_for_each(|(number, span)| {
        xml.element("Part", |xml| {
            xml.content("PartNumber", &(number as i32))?;
            xml.content("Size", &(span.size as i64))?;
            span.checksum.iter().try_for_each(|own| checksum::write_part(xml, own))
        })
    })
}

pub async fn get(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let lists = request
        .headers
        .get_all("x-amz-object-attributes")
        .iter()
        .filter_map(|list| list.to_str().ok());
    let asked: Vec<_> = lists.flat_map(|list| list.split(',')).map(str::trim).collect();
    let known = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"];
    if asked.is_empty() || asked.iter().any(|name| !known.contains(name)) {
        let problem = format!("lists some of {}", known.join(", "));
        return Err(bad_argument("x-amz-object-attributes", asked.join(","), &problem));
    }
    let limit = request.filled_header_number("x-amz-max-parts")?.unwrap_or(PAGE_MAX).min(PAGE_MAX);
    let skip =
        request.filled_header_number("x-amz-part-number-marker")?.unwrap_or(0).min(PARTS_MAX);
    let wants = |name| asked.contains(&name);
    let Described { info, labels, parts } = Entry(&context.object())
        .describe(skip, if wants("ObjectParts") { limit } else { 0 })
        .await?;
    if !conditions::is_modified(request, &info)? {
        return Ok(not_modified(&info, &labels));
    }
    let content = |xml: &mut Writer| {
        if wants("ETag") {
            // This is the one place where S3 gives an ETag without its quotes.
            xml.content("ETag", &checksum::etag(&info))?;
        }
        if let Some((whole, _)) = checksum::of_object(&info).filter(|_| wants("Checksum")) {
            xml.element("Checksum", |xml| {
                checksum::write_whole(xml, Some((whole, base64(&whole.value))))
            })?;
        }
        if let Some(count) = parts_count(&info).filter(|_| wants("ObjectParts")) {
            xml.element("ObjectParts", |xml| write_parts(xml, &parts, skip, limit, count))?;
        }
        if wants("ObjectSize") {
            xml.content("ObjectSize", &(info.size as i64))?;
        }
        let class = labels::class_name::<StorageClass>(&labels.storage_class());
        class
            .filter(|_| wants("StorageClass"))
            .map_or(Ok(()), |class| xml.content("StorageClass", &class))
    };
    let xml =
        xml::write(|xml| xml.element_with_ns("GetObjectAttributesResponse", NAMESPACE, content));
    Ok(answer::document(&xml)
        .with_last_modified(info.modified_unix_ms)
        .with_all(version::of(&info)))
}
