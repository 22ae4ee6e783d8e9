//! A bucket's CORS rules and tags. Each is stored as S3's XML, in an attribute of its locker.

use berth_client::Attributes;
use berth_client::s3::{CORS_ATTRIBUTE, Pairs, TAGS_ATTRIBUTE};
use bytes::Bytes;

use crate::context::Context;
use crate::cors;
use crate::error::{Result, refuse};
use crate::headers::labels::{BUCKET_TAGS_MAX, from_tagging, to_tagging};
use crate::http::answer::{self, Answer};
use crate::http::xml::{to_compact_xml, to_xml};

pub async fn get_cors(context: &Context) -> Result<Answer> {
    match read(context, CORS_ATTRIBUTE).await? {
        Some(answer) => Ok(answer),
        None => refuse!(NoSuchCORSConfiguration, "the bucket has no CORS rules"),
    }
}

pub async fn put_cors(context: &Context, xml: &Bytes) -> Result<Answer> {
    let rules = context.parse(xml).await?;
    cors::rules::check(&rules)?;
    store(context, CORS_ATTRIBUTE, to_compact_xml(&rules)).await?;
    context.shared.cors.forget(&context.request.bucket);
    answer::ok()
}

pub async fn delete_cors(context: &Context) -> Result<Answer> {
    remove(context, CORS_ATTRIBUTE).await?;
    context.shared.cors.forget(&context.request.bucket);
    answer::no_content()
}

pub async fn get_tags(context: &Context) -> Result<Answer> {
    match read(context, TAGS_ATTRIBUTE).await? {
        Some(answer) => Ok(answer),
        None => refuse!(NoSuchTagSet, "the bucket has no tags"),
    }
}

pub async fn put_tags(context: &Context, xml: &Bytes) -> Result<Answer> {
    let tags = from_tagging(context.parse(xml).await?, BUCKET_TAGS_MAX)?;
    store(context, TAGS_ATTRIBUTE, to_xml(&to_tagging(tags))).await?;
    answer::no_content()
}

pub async fn delete_tags(context: &Context) -> Result<Answer> {
    remove(context, TAGS_ATTRIBUTE).await?;
    answer::no_content()
}

/// Gives a bucket the tags that it is created with. CreateBucket may be repeated, and then finds
/// the bucket with no tags or with the same ones.
pub async fn set_first_tags(context: &Context, tags: Pairs) -> Result<()> {
    let xml = to_xml(&to_tagging(tags));
    let attributes = context.locker().attributes().get().await?;
    match attributes.get(&TAGS_ATTRIBUTE.into()) {
        None => store(context, TAGS_ATTRIBUTE, xml).await,
        Some(stored) if stored == xml => Ok(()),
        Some(_) => refuse!(BucketAlreadyOwnedByYou, "the bucket exists, and has other tags"),
    }
}

async fn read(context: &Context, attribute: &str) -> Result<Option<Answer>> {
    Ok(context.locker().attributes().get().await?.get(&attribute.into()).map(answer::document))
}

async fn store(context: &Context, attribute: &str, xml: Vec<u8>) -> Result<()> {
    let set = Attributes::new().with(attribute, xml);
    Ok(context.locker().attributes().edit([attribute.into()], set).await?)
}

async fn remove(context: &Context, attribute: &str) -> Result<()> {
    Ok(context.locker().attributes().edit([attribute.into()], Attributes::new()).await?)
}
