//! A part that shares the pieces of its source, and the digest that it gets with no byte read.

use berth_client::ErrorKind::{Changed, NotFound, QuotaExceeded, VersionMismatch};
use berth_client::s3::{Checksum, Digest, Entry, PART_MAX_BYTES, UploadInfo};
use berth_client::{Object, ObjectInfo};
use md5::{Digest as _, Md5};

use crate::calls::object::copy_source::CopySource;
use crate::context::Context;
use crate::error::Result;
use crate::headers::checksum;

/// Makes the range that `source` has open a part of `upload`. Gives `None` if the bytes have to be
/// copied instead.
pub async fn share(
    context: &Context,
    source: &CopySource,
    target: &Object,
    upload: &UploadInfo,
    number: u32,
) -> Result<Option<ObjectInfo>> {
    let range = source.reader.range();
    if range.end - range.start > PART_MAX_BYTES {
        return Ok(None);
    }
    let original = source.as_opened(context);
    let algorithm = upload.checksum.map_or(checksum::DEFAULT, |(algorithm, _)| algorithm);
    let known = known_checksum(source, &original, number).await;
    let known = known.filter(|known| known.algorithm == algorithm);
    // Only the bytes can give a checksum that the upload asks for and the source lacks.
    if known.is_none() && upload.checksum.is_some() {
        return Ok(None);
    }

    let md5 = md5_or_stand_in(context, source);
    let digest = Digest { md5, checksums: known.into_iter().collect(), upload: None };
    match Entry(target).share_part(&original, range, upload.id, number, digest).await {
        // The source or the part may have changed meanwhile, and pieces that the range cuts count
        // whole as overhead. The source's reader still has the bytes, and their write is judged anew.
        Err(error)
            if matches!(error.kind(), VersionMismatch | NotFound | Changed | QuotaExceeded) =>
        {
            Ok(None)
        }
        outcome => Ok(outcome?),
    }
}

/// The checksum that the source has of just the open range: as a whole, or as its own part of this
/// number.
async fn known_checksum(source: &CopySource, original: &Object, number: u32) -> Option<Checksum> {
    let info = source.reader.info();
    let range = source.reader.range();
    let digest = info.digest.as_ref()?;
    let of_whole = digest.checksums.first().filter(|checksum| !checksum.composite);
    if range == (0..info.size) && of_whole.is_some() {
        return of_whole.cloned();
    }
    digest.upload.filter(|(_, parts)| number <= *parts)?;
    let mut described = Entry(original).describe(number - 1, 1).await.ok()?;
    let span = described.parts.pop().filter(|_| described.info.version == info.version)?;
    span.checksum.filter(|_| range == (span.offset..span.offset + span.size))
}

/// The MD5 of the range is known only if that is all of an object that was put whole. Any other gets
/// a hash of what names its bytes, so a retry has the same ETag and other bytes have another.
fn md5_or_stand_in(context: &Context, source: &CopySource) -> [u8; 16] {
    let info = source.reader.info();
    let range = source.reader.range();
    match &info.digest {
        Some(Digest { md5, upload: None, .. }) if range == (0..info.size) => *md5,
        _ => {
            let name = context.request.header("x-amz-copy-source").unwrap_or_default();
            let etag = checksum::etag(info);
            Md5::digest(format!("{name} {etag} {}-{}", range.start, range.end)).into()
        }
    }
}
