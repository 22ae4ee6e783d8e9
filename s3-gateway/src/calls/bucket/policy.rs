//! A bucket's policy, its status, and its public access block.

use berth_client::ErrorKind;
use berth_client::s3::{self, AccessEdit, AccessPart, PublicAccessBlock};
use bytes::Bytes;
use hyper::StatusCode;
use s3s::dto::{PolicyStatus, PublicAccessBlockConfiguration};

use crate::context::Context;
use crate::error::{Result, custom, refuse};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::xml::Document;

impl Document for PublicAccessBlockConfiguration {
    const CHILDREN: &[(&str, &str)] = &[(
        "PublicAccessBlockConfiguration",
        "BlockPublicAcls BlockPublicPolicy IgnorePublicAcls RestrictPublicBuckets",
    )];
}

pub async fn get(context: &Context) -> Result<Answer> {
    match context.locker().policy().await? {
        Some(document) => Ok(answer::bytes(document).with("content-type", "application/json")),
        None => refuse!(NoSuchBucketPolicy, "the bucket has no policy"),
    }
}

pub async fn put(context: &Context, body: &Bytes) -> Result<Answer> {
    let Ok(document) = str::from_utf8(body) else {
        refuse!(MalformedPolicy, "the policy is not UTF-8")
    };
    match context.locker().set_policy(Some(document)).await {
        Err(error) if error.kind() == ErrorKind::Invalid => refuse!(MalformedPolicy, "{error}"),
        outcome => outcome?,
    }
    answer::no_content()
}

pub async fn delete(context: &Context) -> Result<Answer> {
    context.locker().set_policy(None).await?;
    answer::no_content()
}

pub async fn status(context: &Context) -> Result<Answer> {
    match s3::access(&context.locker(), AccessPart::Status).await? {
        access if access.has_policy || access.is_public => {
            answer::xml(&PolicyStatus { is_public: Some(access.is_public) })
        }
        _ => refuse!(NoSuchBucketPolicy, "the bucket has no policy"),
    }
}

pub async fn get_block(context: &Context) -> Result<Answer> {
    let Some(block) = s3::access(&context.locker(), AccessPart::Block).await?.block else {
        let code = "NoSuchPublicAccessBlockConfiguration";
        return Err(custom(StatusCode::NOT_FOUND, code, "the bucket has no public access block"));
    };
    answer::xml(&PublicAccessBlockConfiguration {
        block_public_acls: Some(block.block_public_acls),
        ignore_public_acls: Some(block.ignore_public_acls),
        block_public_policy: Some(block.block_public_policy),
        restrict_public_buckets: Some(block.restrict_public_buckets),
    })
}

pub async fn put_block(context: &Context, xml: &Bytes) -> Result<Answer> {
    let asked: PublicAccessBlockConfiguration = context.parse(xml).await?;
    let block = PublicAccessBlock {
        block_public_acls: asked.block_public_acls.unwrap_or_default(),
        ignore_public_acls: asked.ignore_public_acls.unwrap_or_default(),
        block_public_policy: asked.block_public_policy.unwrap_or_default(),
        restrict_public_buckets: asked.restrict_public_buckets.unwrap_or_default(),
    };
    s3::edit_access(&context.locker(), AccessEdit::Block(Some(block))).await?;
    answer::ok()
}

pub async fn delete_block(context: &Context) -> Result<Answer> {
    s3::edit_access(&context.locker(), AccessEdit::Block(None)).await?;
    answer::no_content()
}
