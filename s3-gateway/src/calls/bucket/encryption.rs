//! A bucket's default encryption.

use berth_client::LockerOptions;
use bytes::Bytes;
use hyper::StatusCode;
use s3s::dto::{
    ServerSideEncryption, ServerSideEncryptionByDefault, ServerSideEncryptionConfiguration,
    ServerSideEncryptionRule,
};

use crate::context::Context;
use crate::error::{Result, custom, refuse};
use crate::headers::encryption::AES256;
use crate::http::answer::{self, Answer};
use crate::http::xml::Document;

impl Document for ServerSideEncryptionConfiguration {
    const CHILDREN: &[(&str, &str)] = &[
        ("ServerSideEncryptionConfiguration", "Rule"),
        ("Rule", "ApplyServerSideEncryptionByDefault BucketKeyEnabled"),
        ("ApplyServerSideEncryptionByDefault", "KMSMasterKeyID SSEAlgorithm"),
    ];
}

pub async fn get(context: &Context) -> Result<Answer> {
    if context.locker().info().await?.encrypt != Some(true) {
        let code = "ServerSideEncryptionConfigurationNotFoundError";
        return Err(custom(StatusCode::NOT_FOUND, code, "the bucket has no default encryption"));
    }
    let by_default = ServerSideEncryptionByDefault {
        sse_algorithm: ServerSideEncryption::from_static(AES256),
        kms_master_key_id: None,
    };
    let rule = ServerSideEncryptionRule {
        apply_server_side_encryption_by_default: Some(by_default),
        ..Default::default()
    };
    answer::xml(&ServerSideEncryptionConfiguration { rules: vec![rule] })
}

/// `BucketKeyEnabled` is about SSE-KMS, and has no effect on SSE-S3 in S3 either.
pub async fn put(context: &Context, xml: &Bytes) -> Result<Answer> {
    let ServerSideEncryptionConfiguration { rules } = context.parse(xml).await?;
    let [ServerSideEncryptionRule { apply_server_side_encryption_by_default: Some(asked), .. }] =
        &rules[..]
    else {
        refuse!(
            MalformedXML,
            "the configuration has one Rule, with ApplyServerSideEncryptionByDefault"
        )
    };
    let names_a_key = asked.kms_master_key_id.as_ref().is_some_and(|id| !id.is_empty());
    match asked.sse_algorithm.as_str() {
        AES256 if names_a_key => refuse!(InvalidArgument, "{AES256} takes no KMSMasterKeyID"),
        AES256 => set(context, true).await.and(answer::ok()),
        other if other.starts_with("aws:") => {
            refuse!(NotImplemented, "{other} is not implemented: use {AES256}")
        }
        _ => refuse!(MalformedXML, "SSEAlgorithm is {AES256}"),
    }
}

pub async fn delete(context: &Context) -> Result<Answer> {
    set(context, false).await.and(answer::no_content())
}

async fn set(context: &Context, encrypt: bool) -> Result<()> {
    context
        .client
        .update_locker(&context.request.bucket, LockerOptions::new().encrypt(encrypt))
        .await?;
    Ok(())
}
