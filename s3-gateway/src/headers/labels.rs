//! The headers and tags that are kept with an object.

use berth_client::s3::Entry;
use berth_client::s3::{Labels, Pairs, STORAGE_CLASS};
use s3s::dto::{Tag, Tagging};

use super::{acl, encryption};
use crate::context::Context;
use crate::error::{Result, refuse};
use crate::http::request::{Request, pairs};

pub const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];
const METADATA: &str = "x-amz-meta-";
const METADATA_MAX_BYTES: usize = 2 << 10;
pub const BUCKET_TAGS_MAX: usize = 50;
pub const OBJECT_TAGS_MAX: usize = 10;
const TAG_KEY_MAX_CHARS: usize = 128;
const TAG_VALUE_MAX_CHARS: usize = 256;
/// The classes that are kept and reported, and change nothing else. S3 too reads their objects
/// without a restore, so no client can tell the difference.
const STORAGE_CLASSES: [&str; 5] =
    ["REDUCED_REDUNDANCY", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING", "GLACIER_IR"];
/// The classes that are refused, as they promise a restore or other hardware.
const UNBUILT_CLASSES: [&str; 9] = [
    "GLACIER",
    "DEEP_ARCHIVE",
    "OUTPOSTS",
    "SNOW",
    "EXPRESS_ONEZONE",
    "FSX_OPENZFS",
    "FSX_ONTAP",
    "AWS_BACKUP_WARM",
    "AWS_BACKUP_LOW_COST_WARM",
];

/// Whether a header is stored with the object just as the request has it.
fn is_copied(header: &str) -> bool {
    header.starts_with(METADATA) || CONTENT_HEADERS.contains(&header)
}

/// Whether a header is stored with the object, and so is returned with it.
pub fn is_kept(header: &str) -> bool {
    is_copied(header) || header == STORAGE_CLASS
}

/// `headers` with the request's storage class, in place of any other.
pub fn with_storage_class(mut headers: Pairs, request: &Request) -> Result<Pairs> {
    headers.retain(|(name, _)| name != STORAGE_CLASS);
    let asked = request.header(STORAGE_CLASS).unwrap_or_default();
    match asked.to_ascii_uppercase().as_str() {
        "" | "STANDARD" => {}
        class if STORAGE_CLASSES.contains(&class) => {
            headers.push((STORAGE_CLASS.into(), class.into()))
        }
        class if UNBUILT_CLASSES.contains(&class) => {
            refuse!(
                NotImplemented { Header: STORAGE_CLASS },
                "the storage class {class} is not implemented"
            )
        }
        _ => refuse!(
            InvalidStorageClass { StorageClassRequested: asked },
            "there is no storage class {asked}"
        ),
    }
    Ok(headers)
}

/// The name of a stored class, for a listing.
pub fn class_name<T: From<String>>(stored: &Option<String>) -> Option<T> {
    Some(stored.as_deref().unwrap_or("STANDARD").to_owned().into())
}

/// All that a request gives the object which it makes.
pub async fn for_new_object(context: &Context) -> Result<Labels> {
    let request = &context.request;
    Ok(Labels { headers: headers(request)?, tags: tags(request)?, ..protection(context).await? })
}

/// The ACL and the encryption that a request asks for. Once this has returned, the cluster will obey
/// both, and no byte of the object reaches a disk in the clear.
pub async fn protection(context: &Context) -> Result<Labels> {
    let acl = acl::asked_for(&context.request)?;
    let is_encrypted = encryption::is_asked_for(&context.request)?;
    if acl.is_some() {
        Box::pin(Entry(&context.object()).require_acls()).await?;
    }
    if is_encrypted {
        Box::pin(Entry(&context.object()).prepare_encryption()).await?;
    }
    Ok(Labels { acl, encrypted: is_encrypted.then_some(true), ..Labels::default() })
}

pub fn headers(request: &Request) -> Result<Pairs> {
    let mut kept = Pairs::new();
    for name in request.headers.keys().map(|name| name.as_str()) {
        if is_copied(name) {
            let mut value = request.header_values(name).collect::<Vec<_>>().join(",");
            if name == "content-encoding" && value.contains("aws-chunked") {
                let others =
                    value.split(',').map(str::trim).filter(|coding| *coding != "aws-chunked");
                value = others.collect::<Vec<_>>().join(",");
            }
            if !value.is_empty() || name.starts_with(METADATA) {
                kept.push((name.to_owned(), value));
            }
        }
    }
    let metadata = kept
        .iter()
        .filter_map(|(name, value)| Some(name.strip_prefix(METADATA)?.len() + value.len()));
    let size: usize = metadata.sum();
    if size > METADATA_MAX_BYTES {
        refuse!(
            MetadataTooLarge { Size: size, MaxSizeAllowed: METADATA_MAX_BYTES },
            "user metadata has at most {METADATA_MAX_BYTES} bytes"
        );
    }
    with_storage_class(kept, request)
}

pub fn tags(request: &Request) -> Result<Pairs> {
    check_tags(pairs(request.header("x-amz-tagging").unwrap_or_default())?, OBJECT_TAGS_MAX)
}

pub fn from_tagging(tagging: Tagging, most: usize) -> Result<Pairs> {
    let pair = |tag: Tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default());
    check_tags(tagging.tag_set.into_iter().map(pair).collect(), most)
}

pub fn to_tagging(tags: Pairs) -> Tagging {
    Tagging {
        tag_set: tags
            .into_iter()
            .map(|(key, value)| Tag { key: Some(key), value: Some(value) })
            .collect(),
    }
}

fn check_tags(mut tags: Pairs, most: usize) -> Result<Pairs> {
    tags.sort();
    if tags.len() > most {
        refuse!(InvalidTag, "there are at most {most} tags");
    }
    if let Some(pair) = tags.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        refuse!(InvalidTag { TagKey: pair[0].0 }, "two tags have one key");
    }
    if let Some((key, value)) = tags.iter().find(|(key, value)| {
        !(1..=TAG_KEY_MAX_CHARS).contains(&key.chars().count())
            || value.chars().count() > TAG_VALUE_MAX_CHARS
    }) {
        refuse!(
            InvalidTag { TagKey: key, TagValue: value },
            "a tag's key has 1 to {TAG_KEY_MAX_CHARS} characters, and its value at most \
             {TAG_VALUE_MAX_CHARS}"
        );
    }
    Ok(tags)
}
