//! Multipart uploads, through the calls that the gateway uses.

use std::path::Path;

use berth_client::s3::{Digest, Entry, Goal, Labels};
use berth_client::{ErrorKind, LockerOptions};

use crate::fixture::{STRIPE, assert_same, create_locker, noise, refusal, succeeds};
use crate::stored::{self, ARCHIVES};

/// Enough stripes that a part is staged before its commit.
const PART_BYTES: usize = 40 * STRIPE;
const DIGEST: Digest = Digest { md5: [0; 16], checksums: Vec::new(), upload: None };

#[tokio::test]
async fn from_version_2_a_large_part_can_be_sent_again_into_a_full_quota() {
    let mut cluster = stored::unpack(&Path::new(ARCHIVES).join("1.tar.zst"));
    cluster.restart();
    let client = cluster.client().await;
    let options = LockerOptions::new().quota_bytes(Some(PART_BYTES as u64));
    let object = create_locker(&client, "full", options).await.object("a");
    let entry = Entry(&object);
    let upload = entry.begin_upload(Labels::default(), None).await.unwrap();
    let send = async |number, seed| {
        entry.write(Goal::Part(upload, number, DIGEST), noise(seed, PART_BYTES)).await
    };

    send(1, 1).await.unwrap();
    assert_eq!(refusal(send(1, 2).await), ErrorKind::QuotaExceeded);

    succeeds(&cluster, &["upgrade", "finish"]);
    let part = send(1, 3).await.unwrap();
    assert_eq!(refusal(send(2, 4).await), ErrorKind::QuotaExceeded);
    entry.complete_upload(upload, &[(1, part.version)], &DIGEST).await.unwrap();
    assert_same(
        &object.get().await.unwrap(),
        &noise(3, PART_BYTES),
        "the part that was sent again",
    );
}
