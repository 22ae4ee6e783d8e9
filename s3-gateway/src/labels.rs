//! The headers and tags that are kept with an object.

use berth_client::s3::{Labels, Pairs};
use s3s::dto::{Tag, Tagging};

use crate::error::{Result, refuse};
use crate::request::{Request, pairs};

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
pub const OBJECT_TAGS_MAX: usize = 10;
const TAG_MAX_CHARS: [usize; 2] = [128, 256];

pub fn is_kept(header: &str) -> bool {
    header.starts_with(METADATA) || CONTENT_HEADERS.contains(&header)
}

pub fn from_request(request: &Request) -> Result<Labels> {
    Ok(Labels { headers: headers(request)?, tags: tags(request)? })
}

pub fn headers(request: &Request) -> Result<Pairs> {
    let mut kept = Pairs::new();
    for name in request.headers.keys().map(|name| name.as_str()) {
        if is_kept(name) {
            let values = request.headers.get_all(name).iter();
            let mut value = values
                .map(|value| String::from_utf8_lossy(value.as_bytes()))
                .collect::<Vec<_>>()
                .join(",");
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
    if metadata.sum::<usize>() > METADATA_MAX_BYTES {
        refuse!(MetadataTooLarge, "user metadata has at most {METADATA_MAX_BYTES} bytes");
    }
    Ok(kept)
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
    let [key_max, value_max] = TAG_MAX_CHARS;
    tags.sort();
    if tags.len() > most {
        refuse!(InvalidTag, "there are at most {most} tags");
    }
    if tags.windows(2).any(|pair| pair[0].0 == pair[1].0) {
        refuse!(InvalidTag, "two tags have one key");
    }
    if tags.iter().any(|(key, value)| {
        !(1..=key_max).contains(&key.chars().count()) || value.chars().count() > value_max
    }) {
        refuse!(
            InvalidTag,
            "a tag's key has 1 to {key_max} characters, and its value at most {value_max}"
        );
    }
    Ok(tags)
}
