//! CreateBucket.

use berth_client::{ErrorKind, LockerInfo, LockerOptions};
use berth_types::function::FUNCTIONS_LOCKER;
use bytes::Bytes;
use hyper::StatusCode;
use s3s::S3ErrorCode as Code;
use s3s::dto::{BucketInfo, LocationInfo, Tag, Tagging};
use s3s::xml::{DeResult, Deserialize, Deserializer};

use super::settings::set_first_tags;
use crate::calls::acl::set_of_bucket;
use crate::context::Context;
use crate::error::{Refusal, Result, refuse};
use crate::headers::acl;
use crate::headers::labels::{BUCKET_TAGS_MAX, from_tagging};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::xml::Document;

/// To create a bucket that the key has already is no error, as in S3's first region.
/// Tools rely on that, and create their bucket before they write.
pub async fn create(context: &Context, xml: &Bytes) -> Result<Answer> {
    let name = &context.request.bucket;
    let configuration =
        if xml.is_empty() { Configuration::default() } else { context.parse(xml).await? };
    if configuration.is_for_a_directory_bucket {
        refuse!(NotImplemented, "directory buckets are not implemented");
    }
    let tags = from_tagging(Tagging { tag_set: configuration.tags }, BUCKET_TAGS_MAX)?;
    let with_lock =
        context.request.switch("x-amz-bucket-object-lock-enabled", ["true", "false"])?;
    let acl = acl::asked_for(&context.request)?;
    let bucket = match context.locker().info().await {
        Err(error) if is_not_its_own(&error) => make(context, with_lock).await?,
        found => found?,
    };
    if with_lock && bucket.object_lock.is_none() {
        refuse!(BucketAlreadyOwnedByYou, "the bucket exists, and has no object lock");
    }
    if acl.is_some() {
        set_of_bucket(context, acl).await?;
    }
    if !tags.is_empty() {
        set_first_tags(context, tags).await?;
    }
    Ok(answer::ok()?.with("location", format!("/{name}")))
}

/// A key may know of another's bucket, if that is public.
fn is_not_its_own(error: &berth_client::Error) -> bool {
    matches!(error.kind(), ErrorKind::NoSuchLocker | ErrorKind::Denied)
}

/// Gives the new bucket, or the one that a racing request has made.
async fn make(context: &Context, with_lock: bool) -> Result<LockerInfo> {
    let name = &context.request.bucket;
    if !s3s::path::check_bucket_name(name) || name == FUNCTIONS_LOCKER {
        refuse!(
            InvalidBucketName,
            "the name {name} is too short, looks like an address, or is reserved"
        );
    }
    let options = if with_lock { LockerOptions::new().object_lock() } else { LockerOptions::new() };
    match context.client.create_locker(name, options).await {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            match context.locker().info().await {
                Err(error) if is_not_its_own(&error) => {
                    refuse!(
                        BucketAlreadyExists,
                        "another tenant has a bucket of this name: choose another"
                    )
                }
                found => Ok(found?),
            }
        }
        Err(error) if error.kind() == ErrorKind::QuotaExceeded => {
            let mut refusal = Refusal::from(error);
            refusal.error.set_code(Code::TooManyBuckets);
            refusal.error.set_status_code(StatusCode::BAD_REQUEST);
            Err(refusal)
        }
        outcome => Ok(outcome?),
    }
}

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
