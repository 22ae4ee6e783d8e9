//! Copies an object as one put, with its holes as zeros.

use berth_types::Result;
use berth_types::attribute::Attributes;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, Labels};
use bytes::BytesMut;
use md5::{Digest as _, Md5};

use crate::write::{Goal, Staging, Writer};
use crate::{Object, ObjectReader};

pub async fn copy(
    mut reader: Box<ObjectReader>,
    attributes: Attributes,
    labels: Labels,
    target: &Object,
) -> Result<ObjectInfo> {
    // A put takes labels only with a digest. That of a multipart upload is of parts which the copy
    // does not have, so in both cases the MD5 is computed.
    let digest = reader.info().digest.clone();
    let needs_md5 = match &digest {
        Some(digest) => digest.upload.is_some(),
        None => labels != Labels::default(),
    };
    let mut md5 = needs_md5.then(Md5::new);

    let mut writer = Writer::open(&target.cluster, target.to_change()?, Staging::Object).await?;
    let stripe_bytes = writer.stripe_bytes();
    // The source's extents may have any length, and the copy gets whole stripes.
    let mut unsent = BytesMut::new();
    while let Some(mut bytes) = reader.next_bytes().await? {
        if let Some(md5) = &mut md5 {
            md5.update(&bytes);
        }
        if unsent.is_empty() {
            writer.send(bytes.split_to(bytes.len() - bytes.len() % stripe_bytes)).await?;
        }
        unsent.extend_from_slice(&bytes);
        let whole_bytes = unsent.len() - unsent.len() % stripe_bytes;
        if whole_bytes > 0 {
            writer.send(unsent.split_to(whole_bytes).freeze()).await?;
        }
    }
    writer.send(unsent.freeze()).await?;

    let digest = match md5 {
        Some(md5) => Some(of_one_put(md5.finalize().into(), digest)),
        None => digest,
    };
    let goal = Goal::Put(attributes, digest.map(|digest| (labels, digest)));
    Ok(writer.finish(goal).await?.info)
}

/// A digest with this MD5, and with any checksum that the source has of its bytes as a whole.
fn of_one_put(md5: [u8; 16], source: Option<Digest>) -> Digest {
    let mut checksums = source.map(|digest| digest.checksums).unwrap_or_default();
    checksums.retain(|checksum| !checksum.composite);
    Digest { md5, checksums, upload: None }
}
