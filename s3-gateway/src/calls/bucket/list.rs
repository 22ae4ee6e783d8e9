//! Listings of a bucket's objects and unfinished uploads.

use berth_client::ObjectInfo;
use berth_client::s3::{Browse, Browsed, UploadInfo, browse_objects, browse_uploads};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::*;

use crate::calls::multipart::upload::{initiator, parse_id, show_id};
use crate::error::{Result, bad_argument};
use crate::gateway::Context;
use crate::headers::checksum;
use crate::headers::labels::class_name;
use crate::http::answer::{self, Answer};
use crate::http::request::{Request, check_version};

pub const PAGE_MAX: u32 = 1000;
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'*');

pub fn to_token(after: &str) -> String {
    hex::encode(after.as_bytes())
}

pub fn from_token(request: &Request) -> Result<Option<String>> {
    let read = |token| {
        let after = hex::decode(token).ok().and_then(|after| String::from_utf8(after).ok());
        after.ok_or_else(|| {
            bad_argument("continuation-token", token, "is not one that a listing gave")
        })
    };
    request.filled_parameter("continuation-token").map(read).transpose()
}

/// What the listings have in common.
struct Listing<'a> {
    request: &'a Request,
    /// As it was asked for, which may be more than a page holds.
    limit: i32,
    encoding: Option<EncodingType>,
}

impl<'a> Listing<'a> {
    fn new(request: &'a Request, limit_name: &str) -> Result<Self> {
        let limit = request.parameter_number(limit_name)?.unwrap_or(PAGE_MAX as i32);
        if limit < 0 {
            return Err(bad_argument(limit_name, limit, "is negative"));
        }
        let encoding = match request.filled_parameter("encoding-type") {
            None => None,
            Some("url") => Some(EncodingType::from_static(EncodingType::URL)),
            Some(other) => return Err(bad_argument("encoding-type", other, "can only be url")),
        };
        Ok(Self { request, limit, encoding })
    }

    fn text(&self, name: &str) -> &str {
        self.request.parameter(name).unwrap_or_default()
    }

    fn after(&self, after: &str) -> Browse {
        Browse {
            locker: self.request.bucket.clone(),
            prefix: self.text("prefix").into(),
            delimiter: self.text("delimiter").into(),
            // Clients pass a marker and then a last character to skip a prefix. No key goes on past 1,024 bytes.
            after: after[..after.floor_char_boundary(1024)].into(),
            limit: PAGE_MAX.min(self.limit as u32),
        }
    }

    fn encode(&self, name: &str) -> String {
        if self.encoding.is_some() {
            utf8_percent_encode(name, ESCAPED).to_string()
        } else {
            name.to_owned()
        }
    }

    fn echo(&self, name: &str) -> Option<String> {
        Some(self.encode(self.text(name)))
    }

    fn echo_if_given(&self, name: &str) -> Option<String> {
        self.echo(name).filter(|text| !text.is_empty())
    }

    fn prefixes<T>(&self, page: &Browsed<T>) -> Option<Vec<CommonPrefix>> {
        Some(
            page.prefixes
                .iter()
                .map(|prefix| CommonPrefix { prefix: Some(self.encode(prefix)) })
                .collect(),
        )
    }

    fn object(&self, info: &ObjectInfo, owned: bool) -> Object {
        let checksum = info.digest.as_ref().and_then(|digest| digest.checksums.first());
        Object {
            checksum_algorithm: checksum.map(|checksum| vec![checksum::name(checksum.algorithm)]),
            checksum_type: checksum.map(|checksum| checksum::kind(checksum.composite)),
            e_tag: Some(ETag::Strong(checksum::etag(info))),
            key: Some(self.encode(&info.name)),
            last_modified: answer::timestamp(info.modified_unix_ms),
            owner: answer::owner().filter(|_| owned),
            restore_status: None,
            size: Some(info.size as i64),
            storage_class: class_name(&info.storage_class),
        }
    }
}

pub async fn objects(context: &Context) -> Result<Answer> {
    let listing = Listing::new(&context.request, "max-keys")?;
    let page = browse_objects(&context.locker(), listing.after(listing.text("marker"))).await?;
    let delimiter = listing.echo_if_given("delimiter");
    answer::xml(&ListObjectsOutput {
        name: Some(context.request.bucket.clone()),
        prefix: listing.echo("prefix"),
        marker: listing.echo("marker"),
        max_keys: Some(listing.limit),
        is_truncated: Some(page.next.is_some()),
        contents: Some(page.items.iter().map(|info| listing.object(info, true)).collect()),
        common_prefixes: listing.prefixes(&page),
        next_marker: page.next.filter(|_| delimiter.is_some()).map(|next| listing.encode(&next)),
        delimiter,
        encoding_type: listing.encoding,
        ..Default::default()
    })
}

pub async fn objects_v2(context: &Context) -> Result<Answer> {
    let (request, listing) = (&context.request, Listing::new(&context.request, "max-keys")?);
    if listing.text("list-type") != "2" {
        return Err(bad_argument("list-type", listing.text("list-type"), "can only be 2"));
    }
    let after = from_token(request)?.unwrap_or_else(|| listing.text("start-after").into());
    let page = browse_objects(&context.locker(), listing.after(&after)).await?;
    let owned = match listing.text("fetch-owner").to_ascii_lowercase().as_str() {
        "true" => true,
        "false" | "" => false,
        other => return Err(bad_argument("fetch-owner", other, "is true or false")),
    };
    answer::xml(&ListObjectsV2Output {
        name: Some(request.bucket.clone()),
        prefix: listing.echo("prefix"),
        max_keys: Some(listing.limit),
        key_count: Some((page.items.len() + page.prefixes.len()) as i32),
        continuation_token: request.parameter("continuation-token").map(Into::into),
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.as_deref().map(to_token),
        contents: Some(page.items.iter().map(|info| listing.object(info, owned)).collect()),
        common_prefixes: listing.prefixes(&page),
        delimiter: listing.echo_if_given("delimiter"),
        start_after: listing.echo_if_given("start-after"),
        encoding_type: listing.encoding,
        ..Default::default()
    })
}

pub async fn versions(context: &Context) -> Result<Answer> {
    let listing = Listing::new(&context.request, "max-keys")?;
    check_version("version-id-marker", context.request.parameter("version-id-marker"))?;
    let page = browse_objects(&context.locker(), listing.after(listing.text("key-marker"))).await?;
    let version = |info: &ObjectInfo| {
        let Object {
            checksum_algorithm,
            checksum_type,
            e_tag,
            key,
            last_modified,
            owner,
            size,
            ..
        } = listing.object(info, true);
        ObjectVersion {
            checksum_algorithm,
            checksum_type,
            e_tag,
            is_latest: Some(true),
            key,
            last_modified,
            owner,
            restore_status: None,
            size,
            storage_class: class_name(&info.storage_class),
            version_id: Some("null".into()),
        }
    };
    answer::xml(&ListObjectVersionsOutput {
        name: Some(context.request.bucket.clone()),
        prefix: listing.echo("prefix"),
        key_marker: listing.echo("key-marker"),
        version_id_marker: Some(listing.text("version-id-marker").into()),
        max_keys: Some(listing.limit),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_ref().map(|next| listing.encode(next)),
        next_version_id_marker: page.next.as_ref().map(|_| "null".into()),
        versions: Some(page.items.iter().map(version).collect()),
        common_prefixes: listing.prefixes(&page),
        delimiter: listing.echo_if_given("delimiter"),
        encoding_type: listing.encoding.clone(),
        ..Default::default()
    })
}

pub async fn uploads(context: &Context) -> Result<Answer> {
    let listing = Listing::new(&context.request, "max-uploads")?;
    let (marker, id_marker) = (listing.text("key-marker"), listing.text("upload-id-marker"));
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
    answer::xml(&ListMultipartUploadsOutput {
        bucket: Some(context.request.bucket.clone()),
        prefix: listing.echo_if_given("prefix"),
        key_marker: listing.echo("key-marker"),
        upload_id_marker: Some(id_marker.into()),
        max_uploads: Some(listing.limit),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_ref().map(|next| listing.encode(next)),
        next_upload_id_marker: last.map(|last| show_id(last.id)),
        uploads: Some(page.items.iter().map(upload).collect()),
        common_prefixes: listing.prefixes(&page),
        delimiter: listing.echo_if_given("delimiter"),
        encoding_type: listing.encoding.clone(),
        ..Default::default()
    })
}
