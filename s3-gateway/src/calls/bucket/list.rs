//! ListObjects and ListObjectsV2.

use berth_client::ObjectInfo;
use berth_client::s3::browse_objects;
use s3s::dto::{ETag, ListObjectsOutput, ListObjectsV2Output, Object};

use crate::calls::listing::{Listing, from_token, to_token};
use crate::context::Context;
use crate::error::{Result, bad_argument};
use crate::headers::checksum;
use crate::headers::labels::class_name;
use crate::http::answer::{self, Answer};
use crate::http::long_document::LongDocument;

pub async fn objects(context: &Context) -> Result<Answer> {
    let listing = Listing::new(&context.request, "max-keys")?;
    let page = browse_objects(&context.locker(), listing.after(listing.text("marker"))).await?;
    let delimiter = listing.echo_if_given("delimiter");
    let fields = ListObjectsOutput {
        name: Some(context.request.bucket.clone()),
        prefix: listing.echo("prefix"),
        marker: listing.echo("marker"),
        max_keys: Some(listing.limit),
        is_truncated: Some(page.next.is_some()),
        next_marker: page
            .next
            .as_ref()
            .filter(|_| delimiter.is_some())
            .map(|next| listing.encode(next)),
        delimiter,
        encoding_type: listing.encoding.clone(),
        ..Default::default()
    };
    let document = LongDocument::new("ListBucketResult", &fields);
    listing.answer(document, page, "Contents", |info| listed(&listing, info, true)).await
}

pub async fn objects_v2(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let listing = Listing::new(request, "max-keys")?;
    if listing.text("list-type") != "2" {
        return Err(bad_argument("list-type", listing.text("list-type"), "can only be 2"));
    }
    let after = from_token(request)?.unwrap_or_else(|| listing.text("start-after").into());
    let page = browse_objects(&context.locker(), listing.after(&after)).await?;
    let with_owner = match listing.text("fetch-owner").to_ascii_lowercase().as_str() {
        "true" => true,
        "false" | "" => false,
        other => return Err(bad_argument("fetch-owner", other, "is true or false")),
    };
    let fields = ListObjectsV2Output {
        name: Some(request.bucket.clone()),
        prefix: listing.echo("prefix"),
        max_keys: Some(listing.limit),
        key_count: Some((page.items.len() + page.prefixes.len()) as i32),
        continuation_token: request.parameter("continuation-token").map(Into::into),
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.as_deref().map(to_token),
        delimiter: listing.echo_if_given("delimiter"),
        start_after: listing.echo_if_given("start-after"),
        encoding_type: listing.encoding.clone(),
        ..Default::default()
    };
    let document = LongDocument::new("ListBucketResult", &fields);
    listing.answer(document, page, "Contents", |info| listed(&listing, info, with_owner)).await
}

/// An object as a listing shows it.
pub fn listed(listing: &Listing, info: &ObjectInfo, with_owner: bool) -> Object {
    let checksum = info.digest.as_ref().and_then(|digest| digest.checksums.first());
    Object {
        checksum_algorithm: checksum.map(|checksum| vec![checksum::name(checksum.algorithm)]),
        checksum_type: checksum.map(|checksum| checksum::kind(checksum.composite)),
        e_tag: Some(ETag::Strong(checksum::etag(info))),
        key: Some(listing.encode(&info.name)),
        last_modified: answer::timestamp(info.modified_unix_ms),
        owner: answer::owner().filter(|_| with_owner),
        restore_status: None,
        size: Some(info.size as i64),
        storage_class: class_name(&info.storage_class),
    }
}
