//! GetBucketVersioning and PutBucketVersioning.

use berth_client::{LockerOptions, Versioning};
use bytes::Bytes;
use hyper::StatusCode;
use s3s::dto::{
    BucketVersioningStatus as Status, GetBucketVersioningOutput, MFADelete, VersioningConfiguration,
};

use crate::context::Context;
use crate::error::{Result, custom, refuse};
use crate::http::answer::{self, Answer};
use crate::http::xml::Document;

impl Document for VersioningConfiguration {
    const CHILDREN: &[(&str, &str)] = &[("VersioningConfiguration", "MfaDelete Status")];
}

pub async fn get(context: &Context) -> Result<Answer> {
    let status = context.locker().info().await?.versioning.map(|versioning| match versioning {
        Versioning::Suspended => Status::SUSPENDED,
        _ => Status::ENABLED,
    });
    let status = status.map(Status::from_static);
    answer::xml(&GetBucketVersioningOutput { status, ..Default::default() })
}

pub async fn put(context: &Context, xml: &Bytes) -> Result<Answer> {
    let VersioningConfiguration { mfa_delete, status } = context.parse(xml).await?;
    match mfa_delete.as_ref().map(MFADelete::as_str) {
        None | Some(MFADelete::DISABLED) => {}
        Some(MFADelete::ENABLED) => {
            refuse!(NotImplemented, "MFA delete is not implemented: use object lock")
        }
        Some(_) => refuse!(MalformedXML, "MfaDelete is Enabled or Disabled"),
    }
    let versioning = match status.as_ref().map(Status::as_str) {
        Some(Status::ENABLED) => Versioning::On,
        Some(Status::SUSPENDED) => Versioning::Suspended,
        Some(_) => refuse!(MalformedXML, "Status is Enabled or Suspended"),
        None => {
            let code = "IllegalVersioningConfigurationException";
            return Err(custom(StatusCode::BAD_REQUEST, code, "the configuration has no Status"));
        }
    };
    if versioning == Versioning::Suspended && context.locker().info().await?.object_lock.is_some() {
        refuse!(InvalidBucketState, "the bucket has object lock, so its versioning stays enabled");
    }
    let options = LockerOptions::new().versioning(versioning);
    context.client.update_locker(&context.request.bucket, options).await?;
    answer::ok()
}
