//! The calls of S3, by what they act on.
//!
//! A new call needs a variant in `routing::call`, a row in `routing::route`, an arm in [`make`] and
//! a row in docs/s3.md. `routing::header_rules` decides which headers it may not ignore. If it can
//! hold much memory, say so in [`needs`].

mod acl;
mod bucket;
mod listing;
mod multipart;
pub mod needs;
mod object;
mod versions;

use futures_util::FutureExt;
use hyper::body::{Body as _, Incoming};

use crate::body::incoming::Body;
use crate::context::Context;
use crate::error::Result;
use crate::form::Form;
use crate::http::answer::Answer;
use crate::routing::call::Call::{self, *};

const XML_MAX_BYTES: u64 = 64 << 10;
/// Room for 50 of the longest tags, with every character written as a reference.
const TAGS_MAX_BYTES: u64 = 256 << 10;
/// Room for 1,000 of the longest keys, 1,000 lifecycle rules, or 10,000 parts with their checksums.
const LIST_MAX_BYTES: u64 = 4 << 20;

/// The longest XML body that a call takes.
fn body_max_bytes(call: Call) -> u64 {
    match call {
        DeleteObjects | CompleteMultipartUpload | PutBucketLifecycleConfiguration => LIST_MAX_BYTES,
        CreateBucket | PutBucketTagging => TAGS_MAX_BYTES,
        _ => XML_MAX_BYTES,
    }
}

/// Makes a call. `secret` is that of the request's key.
pub async fn make(
    call: Call,
    context: Context,
    secret: &str,
    raw: &mut Incoming,
) -> Result<Answer> {
    let named = context.version.map(|id| (context.locker(), context.request.key.clone(), id));
    match (dispatch(call, context, secret, raw).await, named) {
        (Err(refusal), Some((locker, key, id))) => {
            Err(versions::explain(&locker, &key, id, refusal).boxed().await)
        }
        (outcome, _) => outcome,
    }
}

/// Makes the call `PostObject`. `raw` is the rest of the form's body.
pub async fn post(context: Context, form: Box<Form>, raw: &mut Incoming) -> Result<Answer> {
    object::post::post(&context, *form, raw).boxed().await
}

/// Each call is boxed, so that a request's future is only as large as its own call needs.
async fn dispatch(
    call: Call,
    context: Context,
    secret: &str,
    raw: &mut Incoming,
) -> Result<Answer> {
    let has_body = raw.size_hint().exact() != Some(0);
    let mut body = Body::new(&context.request, secret, raw)?;
    // The checksum in the headers of a completion is that of the object, and not of the body.
    if call != CompleteMultipartUpload {
        body = body.with_checksum(&context.request)?;
    }

    // These stream an object's bytes.
    match call {
        PutObject => return object::put::put(&context, body).boxed().await,
        UploadPart => return multipart::part::upload(&context, body).boxed().await,
        GetObject => return object::get::get(context).boxed().await,
        _ => {}
    }

    // Any other call has XML for a body, or nothing.
    let xml = body.whole(body_max_bytes(call)).await?;
    if has_body {
        context.grant.grow(needs::after_body(call, &context.request, xml.len())).await?;
    }
    match call {
        ListBuckets => bucket::manage::list(&context).boxed(),
        CreateBucket => bucket::create::create(&context, &xml).boxed(),
        HeadBucket => bucket::manage::head(&context).boxed(),
        DeleteBucket => bucket::manage::delete(&context).boxed(),
        GetBucketLocation => bucket::manage::location(&context).boxed(),
        GetBucketVersioning => bucket::versioning::get(&context).boxed(),
        PutBucketVersioning => bucket::versioning::put(&context, &xml).boxed(),
        GetObjectLockConfiguration => bucket::object_lock::get(&context).boxed(),
        PutObjectLockConfiguration => bucket::object_lock::put(&context, &xml).boxed(),
        GetBucketSetting => bucket::absent::get(&context).boxed(),
        GetBucketPolicy => bucket::policy::get(&context).boxed(),
        PutBucketPolicy => bucket::policy::put(&context, &xml).boxed(),
        DeleteBucketPolicy => bucket::policy::delete(&context).boxed(),
        GetBucketPolicyStatus => bucket::policy::status(&context).boxed(),
        GetPublicAccessBlock => bucket::policy::get_block(&context).boxed(),
        PutPublicAccessBlock => bucket::policy::put_block(&context, &xml).boxed(),
        DeletePublicAccessBlock => bucket::policy::delete_block(&context).boxed(),
        GetBucketEncryption => bucket::encryption::get(&context).boxed(),
        PutBucketEncryption => bucket::encryption::put(&context, &xml).boxed(),
        DeleteBucketEncryption => bucket::encryption::delete(&context).boxed(),
        GetBucketCors => bucket::settings::get_cors(&context).boxed(),
        PutBucketCors => bucket::settings::put_cors(&context, &xml).boxed(),
        DeleteBucketCors => bucket::settings::delete_cors(&context).boxed(),
        GetBucketTagging => bucket::settings::get_tags(&context).boxed(),
        PutBucketTagging => bucket::settings::put_tags(&context, &xml).boxed(),
        DeleteBucketTagging => bucket::settings::delete_tags(&context).boxed(),
        GetBucketLifecycleConfiguration => bucket::lifecycle::get(&context).boxed(),
        PutBucketLifecycleConfiguration => bucket::lifecycle::put(&context, &xml).boxed(),
        DeleteBucketLifecycle => bucket::lifecycle::delete(&context).boxed(),
        ListObjects => bucket::list::objects(&context).boxed(),
        ListObjectsV2 => bucket::list::objects_v2(&context).boxed(),
        ListObjectVersions => bucket::list_versions::list(&context).boxed(),

        GetBucketAcl | GetObjectAcl => acl::get(&context).boxed(),
        PutBucketAcl | PutObjectAcl => acl::put(&context, &xml).boxed(),

        HeadObject => object::head::head(&context).boxed(),
        GetObjectAttributes => object::attributes::get(&context).boxed(),
        GetObjectRetention => object::lock::get_retention(&context).boxed(),
        PutObjectRetention => object::lock::put_retention(&context, &xml).boxed(),
        GetObjectLegalHold => object::lock::get_legal_hold(&context).boxed(),
        PutObjectLegalHold => object::lock::put_legal_hold(&context, &xml).boxed(),
        GetObjectTagging => object::tags::get(&context).boxed(),
        PutObjectTagging => object::tags::put(&context, &xml).boxed(),
        DeleteObjectTagging => object::tags::delete(&context).boxed(),
        CopyObject => object::copy::copy(context).boxed(),
        RenameObject => object::rename::rename(&context).boxed(),
        DeleteObject => object::delete::one(&context).boxed(),
        DeleteObjects => object::delete::many(&context, &xml).boxed(),

        CreateMultipartUpload => multipart::upload::create(&context).boxed(),
        UploadPartCopy => multipart::part::copy(context).boxed(),
        ListMultipartUploads => multipart::list::uploads(&context).boxed(),
        ListParts => multipart::list::parts(&context).boxed(),
        CompleteMultipartUpload => multipart::complete::complete(context, &xml).boxed(),
        AbortMultipartUpload => multipart::upload::abort(&context).boxed(),

        PutObject | UploadPart | GetObject => unreachable!("it has been answered"),
        PostObject => unreachable!("only a form is routed to it"),
    }
    .await
}
