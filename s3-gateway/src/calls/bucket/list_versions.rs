//! ListObjectVersions.

use berth_client::s3::{BrowsedVersions, browse_versions};
use berth_client::{ObjectInfo, ObjectVersion};
use s3s::dto::{self, DeleteMarkerEntry, ListObjectVersionsOutput};

use super::list::listed;
use crate::calls::listing::Listing;
use crate::context::Context;
use crate::error::{Result, bad_argument};
use crate::headers::labels::class_name;
use crate::headers::version;
use crate::http::answer::{self, Answer};
use crate::http::long_document::LongDocument;

const VERSION_MARKER: &str = "version-id-marker";

pub async fn list(context: &Context) -> Result<Answer> {
    let listing = Listing::new(&context.request, "max-keys")?;
    let after = listing.text("key-marker");
    let after_version = version::parse(VERSION_MARKER, context.request.parameter(VERSION_MARKER))?;
    if let Some(id) = after_version.filter(|_| after.is_empty()) {
        return Err(bad_argument(VERSION_MARKER, id, "must come with key-marker"));
    }
    let BrowsedVersions { page, next_version } =
        browse_versions(&context.locker(), listing.after(after), after_version).await?;
    let fields = ListObjectVersionsOutput {
        name: Some(context.request.bucket.clone()),
        prefix: listing.echo("prefix"),
        key_marker: listing.echo("key-marker"),
        version_id_marker: Some(listing.text(VERSION_MARKER).into()),
        max_keys: Some(listing.limit),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_ref().map(|next| listing.encode(next)),
        next_version_id_marker: next_version.map(|id| id.to_string()),
        delimiter: listing.echo_if_given("delimiter"),
        encoding_type: listing.encoding.clone(),
        ..Default::default()
    };
    let mut document = LongDocument::new("ListVersionsResult", &fields);
    for version in page.items {
        match &version.object {
            Some(info) => document.add("Version", of_object(&listing, &version, info)).await,
            None => document.add("DeleteMarker", of_marker(&listing, &version)).await,
        }
    }
    listing.finish(document, page.prefixes).await
}

fn of_object(listing: &Listing, version: &ObjectVersion, info: &ObjectInfo) -> dto::ObjectVersion {
    let object = listed(listing, info, true);
    // A renamed or restored object keeps its time of change. Tools go by this time to tell which
    // version was current when, so it is never before the version began.
    let modified_unix_ms = info.modified_unix_ms.max(version.began_unix_ms);
    dto::ObjectVersion {
        checksum_algorithm: object.checksum_algorithm,
        checksum_type: object.checksum_type,
        e_tag: object.e_tag,
        is_latest: Some(version.is_latest),
        key: object.key,
        last_modified: answer::timestamp(modified_unix_ms),
        owner: object.owner,
        restore_status: None,
        size: object.size,
        storage_class: class_name(&info.storage_class),
        version_id: Some(version.id.to_string()),
    }
}

fn of_marker(listing: &Listing, marker: &ObjectVersion) -> DeleteMarkerEntry {
    DeleteMarkerEntry {
        is_latest: Some(marker.is_latest),
        key: Some(listing.encode(&marker.name)),
        last_modified: answer::timestamp(marker.began_unix_ms),
        owner: answer::owner(),
        version_id: Some(marker.id.to_string()),
    }
}
