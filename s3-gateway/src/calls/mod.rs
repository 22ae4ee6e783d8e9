//! The calls of S3.

pub mod bucket;
mod multipart;
mod object;
mod settings;

use futures_util::FutureExt;
use hyper::body::Incoming;

use self::bucket::{absent, list, manage};
use self::multipart::{complete, upload};
use self::object::{attributes, copy, delete, get, put};
use crate::body::incoming::Body;
use crate::error::Result;
use crate::gateway::Context;
use crate::http::answer::Answer;
use crate::routing::route::Call;

const XML_MAX_BYTES: u64 = 64 << 10;
/// Room for 50 of the longest tags, with every character written as a reference.
const TAGS_MAX_BYTES: u64 = 256 << 10;
/// Room for 1,000 of the longest keys, or 10,000 parts with their checksums.
const LIST_MAX_BYTES: u64 = 4 << 20;

pub async fn make(call: Call, context: Context, raw: &mut Incoming) -> Result<Answer> {
    use Call::*;
    let body = Body::new(&context.request, context.tenant.key.secret(), raw)?;
    // On a completion, the checksum in the headers is the object's.
    let body =
        if call == CompleteMultipartUpload { body } else { body.with_checksum(&context.request)? };
    let max_bytes = match call {
        DeleteObjects | CompleteMultipartUpload => LIST_MAX_BYTES,
        CreateBucket | PutBucketTagging => TAGS_MAX_BYTES,
        _ => XML_MAX_BYTES,
    };
    let _turn = match max_bytes > XML_MAX_BYTES && body.len.is_none_or(|len| len > XML_MAX_BYTES) {
        true => Some(context.tenant.long_lists.clone().acquire_owned().await),
        false => None,
    };
    let xml = match call {
        PutObject => return put::put(&context, body).boxed().await,
        UploadPart => return upload::upload_part(&context, body).boxed().await,
        GetObject => return get::get(context).boxed().await,
        _ => body.whole(max_bytes).await?,
    };
    let (xml, of) = (&xml[..], &context);
    match call {
        ListBuckets => manage::list(of).boxed(),
        CreateBucket => manage::create(of, xml).boxed(),
        HeadBucket => manage::head(of).boxed(),
        DeleteBucket => manage::delete(of).boxed(),
        GetBucketLocation => manage::location(of).boxed(),
        GetBucketVersioning => manage::versioning(of).boxed(),
        GetBucketSetting => absent::of_bucket(of).boxed(),
        GetObjectLock => absent::of_object(of).boxed(),
        GetBucketAcl | GetObjectAcl => settings::get_acl(of).boxed(),
        PutBucketAcl | PutObjectAcl => settings::put_acl(of, xml).boxed(),
        GetBucketCors => settings::get_cors(of).boxed(),
        PutBucketCors => settings::set_cors(of, Some(xml)).boxed(),
        DeleteBucketCors => settings::set_cors(of, None).boxed(),
        GetBucketTagging => settings::get_bucket_tags(of).boxed(),
        PutBucketTagging => settings::set_bucket_tags(of, Some(xml)).boxed(),
        DeleteBucketTagging => settings::set_bucket_tags(of, None).boxed(),
        GetObjectTagging => settings::get_object_tags(of).boxed(),
        PutObjectTagging => settings::set_object_tags(of, Some(xml)).boxed(),
        DeleteObjectTagging => settings::set_object_tags(of, None).boxed(),
        ListObjects => list::objects(of).boxed(),
        ListObjectsV2 => list::objects_v2(of).boxed(),
        ListObjectVersions => list::versions(of).boxed(),
        ListMultipartUploads => list::uploads(of).boxed(),
        HeadObject => get::head(of).boxed(),
        GetObjectAttributes => attributes::get(of).boxed(),
        CopyObject => copy::object(context).boxed(),
        UploadPartCopy => copy::part(context).boxed(),
        DeleteObject => delete::one(of).boxed(),
        DeleteObjects => delete::many(of, xml).boxed(),
        CreateMultipartUpload => upload::create(of).boxed(),
        ListParts => upload::list_parts(of).boxed(),
        CompleteMultipartUpload => complete::complete(context, xml).boxed(),
        AbortMultipartUpload => upload::abort(of).boxed(),
        PutObject | UploadPart | GetObject => unreachable!("it has been answered"),
    }
    .await
}
