//! Buckets.

use berth_client::{ErrorKind, LockerOptions};
use berth_types::function::FUNCTIONS_LOCKER;
use s3s::dto::{
    Bucket, BucketInfo, GetBucketLocationOutput, GetBucketVersioningOutput, ListBucketsOutput,
    LocationInfo, Tag, Tagging,
};
use s3s::xml::{DeResult, Deserialize, Deserializer};

use crate::calls::bucket::list::{from_token, to_token};
use crate::calls::settings::{BUCKET_TAGS_MAX, set_first_tags};
use crate::error::{Result, bad_argument, refuse};
use crate::gateway::Context;
use crate::headers::labels::from_tagging;
use crate::http::answer::{self, Answer, Builder};
use crate::http::request::REGION;
use crate::http::xml::{Document, parse_xml};

const PAGE_MAX: usize = 10_000;

/// The body of CreateBucket. s3s's type for it lacks the tags.
#[derive(Default)]
struct Configuration {
    tags: Vec<Tag>,
    is_for_a_directory_bucket: bool,
}

impl Document for Configuration {
    const CHILDREN: &[(&str, &str)] = &[
        ("CreateBucketConfiguration", "Bucket Location LocationConstraint Tags"),
        ("Bucket", "DataRedundancy Type"),
        ("Location", "Name Type"),
        ("Tags", "Tag"),
        ("Tag", "Key Value"),
    ];
}

impl<'xml> Deserialize<'xml> for Configuration {
    fn deserialize(xml: &mut Deserializer<'xml>) -> DeResult<Self> {
        let mut own = Self::default();
        let element = |xml: &mut Deserializer<'xml>, name: &[u8]| {
            match name {
                b"Tags" => own.tags.extend(xml.list_content::<Tag>("Tag")?),
                b"Bucket" => {
                    own.is_for_a_directory_bucket |=
                        xml.content::<BucketInfo>()? != Default::default()
                }
                b"Location" => {
                    own.is_for_a_directory_bucket |=
                        xml.content::<LocationInfo>()? != Default::default()
                }
                // A cluster is in one place, whichever region is named.
                _ => _ = xml.content::<String>()?,
            }
            Ok(())
        };
        xml.named_element("CreateBucketConfiguration", |xml| xml.for_each_element(element))?;
        Ok(own)
    }
}

pub async fn list(Context { request, client, .. }: &Context) -> Result<Answer> {
    let limit = request.parameter_number("max-buckets")?.unwrap_or(PAGE_MAX);
    if !(1..=PAGE_MAX).contains(&limit) {
        return Err(bad_argument("max-buckets", limit, &format!("is from 1 to {PAGE_MAX}")));
    }
    let (prefix, after) = (request.parameter("prefix"), from_token(request)?.unwrap_or_default());
    let here = request.filled_parameter("bucket-region").is_none_or(|region| region == REGION);
    let mut lockers = client.lockers().collect().await?;
    lockers.retain(|locker| {
        here && locker.name != FUNCTIONS_LOCKER
            && locker.name > after
            && locker.name.starts_with(prefix.unwrap_or_default())
    });
    let continuation_token = (lockers.len() > limit).then(|| to_token(&lockers[limit - 1].name));
    let buckets = lockers.into_iter().take(limit).map(|locker| Bucket {
        bucket_region: Some(REGION.into()),
        creation_date: answer::timestamp(locker.created_unix_ms),
        name: Some(locker.name),
    });
    let (buckets, prefix) = (Some(buckets.collect()), prefix.map(Into::into));
    answer::xml(&ListBucketsOutput { buckets, continuation_token, owner: answer::owner(), prefix })
}

/// To create a bucket that the key has already is no error, as in S3's first region. Tools do so before they write.
pub async fn create(context: &Context, xml: &[u8]) -> Result<Answer> {
    let name = &context.request.bucket;
    let configuration = if xml.is_empty() { Configuration::default() } else { parse_xml(xml)? };
    if configuration.is_for_a_directory_bucket {
        refuse!(NotImplemented, "directory buckets are not implemented");
    }
    let tags = from_tagging(Tagging { tag_set: configuration.tags }, BUCKET_TAGS_MAX)?;
    match context.locker().info().await {
        Err(error) if error.kind() == ErrorKind::NoSuchLocker => {
            if !s3s::path::check_bucket_name(name) || name == FUNCTIONS_LOCKER {
                refuse!(
                    InvalidBucketName,
                    "the name {name} is too short, looks like an address, or is reserved"
                );
            }
            match context.client.create_locker(name, LockerOptions::new()).await {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error.into()),
                _ => {}
            }
        }
        found => _ = found?,
    }
    if !tags.is_empty() {
        set_first_tags(context, tags).await?;
    }
    Ok(answer::ok()?.with("location", format!("/{name}")))
}

pub async fn head(context: &Context) -> Result<Answer> {
    context.locker().info().await?;
    Ok(answer::ok()?.with("x-amz-bucket-region", REGION))
}

pub async fn delete(context: &Context) -> Result<Answer> {
    context.client.delete_locker(&context.request.bucket).await?;
    context.gateway.cors.forget(&context.request.bucket);
    answer::no_content()
}

pub async fn location(context: &Context) -> Result<Answer> {
    context.locker().info().await?;
    answer::xml(&GetBucketLocationOutput::default())
}

pub async fn versioning(context: &Context) -> Result<Answer> {
    context.locker().info().await?;
    answer::xml(&GetBucketVersioningOutput::default())
}
