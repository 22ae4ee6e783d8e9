//! Buckets.

use berth_client::{ErrorKind, LockerOptions};
use berth_protocol::function::FUNCTIONS_LOCKER;
use s3s::dto::{
    Bucket, CreateBucketConfiguration, GetBucketLocationOutput, GetBucketVersioningOutput,
    ListBucketsOutput,
};

use super::list::{from_token, to_token};
use crate::answer::{self, Answer, Builder};
use crate::error::{Result, refuse};
use crate::gateway::Context;
use crate::xml::parse_xml;

/// A request may be signed for any.
const REGION: &str = "us-east-1";
const PAGE_MAX: usize = 10_000;

pub async fn list(Context { request, client, .. }: &Context) -> Result<Answer> {
    let limit = request.parameter_number("max-buckets")?.unwrap_or(PAGE_MAX);
    if !(1..=PAGE_MAX).contains(&limit) {
        refuse!(InvalidArgument, "max-buckets is from 1 to {PAGE_MAX}");
    }
    let (prefix, after) = (request.parameter("prefix"), from_token(request)?.unwrap_or_default());
    let here = request.parameter("bucket-region").is_none_or(|region| region == REGION);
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
    if !xml.is_empty() {
        parse_xml::<CreateBucketConfiguration>(xml)?;
    }
    match context.locker().info().await {
        Err(error) if error.kind() == ErrorKind::NoSuchLocker => {
            if !s3s::path::check_bucket_name(name) || name == FUNCTIONS_LOCKER {
                refuse!(
                    InvalidBucketName,
                    "{name:?} is too short, looks like an address, or is reserved"
                );
            }
            match context.client.create_locker(name, LockerOptions::new()).await {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error.into()),
                _ => {}
            }
        }
        found => _ = found?,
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
