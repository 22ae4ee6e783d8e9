//! ListBuckets, DeleteBucket, and the calls that only look at a bucket.

use berth_types::function::FUNCTIONS_LOCKER;
use s3s::dto::{Bucket, GetBucketLocationOutput, GetBucketVersioningOutput, ListBucketsOutput};

use crate::calls::listing::{from_token, to_token};
use crate::context::Context;
use crate::error::{Result, bad_argument};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::REGION;

const PAGE_MAX: usize = 10_000;

pub async fn list(Context { request, client, .. }: &Context) -> Result<Answer> {
    let limit = request.parameter_number("max-buckets")?.unwrap_or(PAGE_MAX);
    if !(1..=PAGE_MAX).contains(&limit) {
        return Err(bad_argument("max-buckets", limit, &format!("is from 1 to {PAGE_MAX}")));
    }
    let prefix = request.parameter("prefix");
    let after = from_token(request)?.unwrap_or_default();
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
    answer::xml(&ListBucketsOutput {
        buckets: Some(buckets.collect()),
        continuation_token,
        owner: answer::owner(),
        prefix: prefix.map(Into::into),
    })
}

pub async fn head(context: &Context) -> Result<Answer> {
    context.locker().info().await?;
    Ok(answer::ok()?.with("x-amz-bucket-region", REGION))
}

pub async fn delete(context: &Context) -> Result<Answer> {
    context.client.delete_locker(&context.request.bucket).await?;
    context.shared.cors.forget(&context.request.bucket);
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
