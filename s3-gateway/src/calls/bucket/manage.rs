//! ListBuckets, DeleteBucket, and the calls that only look at a bucket.

use berth_client::ErrorKind;
use berth_types::function::FUNCTIONS_LOCKER;
use s3s::dto::{Bucket, GetBucketLocationOutput, ListBucketsOutput};

use crate::calls::listing::{from_token, to_token};
use crate::context::Context;
use crate::error::{Result, bad_argument, refuse};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::long_document::LongDocument;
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
    let is_wanted = |name: &str| {
        here && name != FUNCTIONS_LOCKER
            && name > after.as_str()
            && name.starts_with(prefix.unwrap_or_default())
    };
    let mut lockers = client.lockers();
    let mut found = Vec::new();
    // One more than the limit shows whether another page follows.
    while found.len() <= limit
        && let Some(locker) = lockers.next().await?
    {
        if is_wanted(&locker.name) {
            found.push((locker.name, locker.created_unix_ms));
        }
    }
    let fields = ListBucketsOutput {
        buckets: None,
        continuation_token: (found.len() > limit).then(|| to_token(&found[limit - 1].0)),
        owner: answer::owner(),
        prefix: prefix.map(Into::into),
    };
    let mut document = LongDocument::new("ListAllMyBucketsResult", &fields);
    document.enter("Buckets");
    for (name, created_unix_ms) in found.into_iter().take(limit) {
        let bucket = Bucket {
            bucket_region: Some(REGION.into()),
            creation_date: answer::timestamp(created_unix_ms),
            name: Some(name),
        };
        document.add("Bucket", bucket).await;
    }
    Ok(document.finish())
}

pub async fn head(context: &Context) -> Result<Answer> {
    context.locker().info().await?;
    Ok(answer::ok()?.with("x-amz-bucket-region", REGION))
}

pub async fn delete(context: &Context) -> Result<Answer> {
    match context.client.delete_locker(&context.request.bucket).await {
        Err(error) if error.kind() == ErrorKind::Locked => {
            refuse!(BucketNotEmpty, "the bucket has versions under a retention or a legal hold")
        }
        outcome => outcome?,
    }
    context.shared.cors.forget(&context.request.bucket);
    answer::no_content()
}

pub async fn location(context: &Context) -> Result<Answer> {
    context.locker().info().await?;
    answer::xml(&GetBucketLocationOutput::default())
}
