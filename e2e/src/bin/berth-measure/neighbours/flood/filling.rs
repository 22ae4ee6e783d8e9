//! The loads that try to fill the metadata volumes or the disks, whatever their quota.

use std::time::Duration;

use berth_client::Attributes;
use berth_e2e::s3::Head;
use tokio::io::AsyncReadExt;
use tokio::sync::Mutex;

use super::Flooder;
use super::s3::{CLIENTS, new_path, repeat};
use crate::neighbours::fault::Result;
use crate::neighbours::http::S3;
use crate::neighbours::loads::LARGE_QUOTA_BYTES;
use crate::neighbours::tenant::random_bytes;

const HEADER_BYTES: usize = 15_000;
/// MinIO takes 8 KiB of headers in all.
const PEER_HEADER_BYTES: usize = 7000;
/// A slow reader takes this much at a time, often enough to keep its capability alive.
const SLOW_READ_BYTES: u32 = 64 << 10;
const SLOW_READ_PAUSE: Duration = Duration::from_secs(2);

pub async fn empty_objects(flooder: &Flooder) -> Result {
    with_long_header(flooder, "PUT", "").await
}

pub async fn begun_uploads(flooder: &Flooder) -> Result {
    with_long_header(flooder, "POST", "uploads=").await
}

async fn with_long_header(flooder: &Flooder, method: &str, query: &str) -> Result {
    let bytes = if flooder.tenant.is_of_berth() { HEADER_BYTES } else { PEER_HEADER_BYTES };
    let value = hex::encode(random_bytes(bytes / 2));
    let headers = &[("content-disposition", value.as_str())];
    let create = async |s3: &mut S3| {
        s3.call(Head { method, path: &new_path(flooder), query, headers }, &[]).await
    };
    repeat(flooder, CLIENTS, create).await
}

pub async fn tiny_objects(flooder: &Flooder) -> Result {
    let put = async |s3: &mut S3| s3.call(Head::new("PUT", &new_path(flooder)), b"1").await;
    repeat(flooder, CLIENTS, put).await
}

/// Each put sends as much as the quota allows, and then its input neither ends nor goes on.
pub async fn open_puts(flooder: &Flooder) -> Result {
    let object = flooder.tenant.locker().await?.object("open");
    let put = async || {
        let (_writer, silence) = tokio::io::duplex(1);
        let input = tokio::io::repeat(7).take(LARGE_QUOTA_BYTES).chain(silence);
        object.put_from(input, Attributes::new()).await
    };
    flooder.repeat(64, put).await
}

/// One object, as large as the quota, is put again and again, and each version gets a slow reader.
pub async fn slow_reads(flooder: &Flooder) -> Result {
    let object = Mutex::new(flooder.tenant.locker().await?.object("replaced"));
    let bytes = random_bytes(LARGE_QUOTA_BYTES as usize);
    let replace_and_open = async || {
        let object = object.lock().await;
        object.put(bytes.clone()).await?;
        object.open(..).await
    };
    let client = async |_| loop {
        let Some(mut reader) = flooder.count(replace_and_open()).await else { continue };
        reader.limit_window(SLOW_READ_BYTES);
        while let Ok(Some(_)) = reader.next_bytes().await {
            tokio::time::sleep(SLOW_READ_PAUSE).await;
        }
    };
    flooder.clients(64, client).await
}
