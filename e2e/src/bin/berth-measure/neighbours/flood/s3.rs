//! The loads on the gateway's processors and memory, and through it on the leader.

use berth_client::LockerOptions;
use berth_e2e::s3::{Head, Key};

use super::{Flooder, native, prepare_each};
use crate::neighbours::fault::Result;
use crate::neighbours::http::{S3, listing};
use crate::neighbours::tenant::{new_name, random_bytes};

/// A full page of a listing.
const OBJECTS: usize = 1000;
pub const CLIENTS: usize = 64;
const STRIPE_BYTES: usize = 4 << 20;
/// As many headers of user metadata as fit in the 2 KiB that the peers allow.
const PEER_ATTRIBUTES: usize = 128;

/// Begins, and has each of `clients` make one `request` after another on its own connection.
pub async fn repeat(
    flooder: &Flooder,
    clients: usize,
    request: impl AsyncFn(&mut S3) -> Result<usize>,
) -> Result {
    let client = async |_| {
        let mut s3 = flooder.tenant.s3();
        loop {
            flooder.count(request(&mut s3)).await;
        }
    };
    flooder.clients(clients, client).await
}

/// The path of an object that does not exist yet.
pub fn new_path(flooder: &Flooder) -> String {
    flooder.tenant.path(&new_name())
}

pub async fn listings(flooder: &Flooder) -> Result {
    if flooder.tenant.is_of_berth() {
        native::put_objects_with_attributes(flooder).await?;
    } else {
        let names: Vec<_> = (0..PEER_ATTRIBUTES).map(|n| format!("x-amz-meta-{n:02x}")).collect();
        let headers: Vec<_> = names.iter().map(|name| (name.as_str(), "v")).collect();
        put_empty_objects(flooder, "", &headers).await?;
    }
    let bucket = flooder.tenant.bucket_path();
    repeat(flooder, 8, async |s3| s3.call(listing(&bucket), &[]).await).await
}

/// Each name has 1,000 bytes, nearly all of which XML must escape, so a page has 5 MB. The peers
/// take no more than 255 bytes between slashes.
pub async fn unread_listings(flooder: &Flooder) -> Result {
    let segment = "%26".repeat(198);
    put_empty_objects(flooder, &[segment.as_str(); 5].join("/"), &[]).await?;
    let bucket = flooder.tenant.bucket_path();
    let s3 = flooder.tenant.s3();
    let ask = async || {
        let mut exchange = s3.begin(listing(&bucket), 0, &[]).await?;
        exchange.answer().await?;
        Ok(exchange)
    };
    flooder.hold(1000, ask).await
}

/// Each append stops just short of a stripe, and then waits for an answer that can only be an
/// error.
pub async fn paused_appends(flooder: &Flooder) -> Result {
    let path = flooder.tenant.path("log");
    let mut s3 = flooder.tenant.s3();
    s3.call(Head::new("PUT", &path), b"1").await?;
    let head = Head { headers: &[("x-amz-write-offset-bytes", "1")], ..Head::new("PUT", &path) };
    let start = vec![7; STRIPE_BYTES - 1];
    let append = async || s3.begin(head, 2 * STRIPE_BYTES, &start).await?.answer().await;
    flooder.hold(600, append).await
}

pub async fn heads(flooder: &Flooder) -> Result {
    let path = flooder.tenant.path("object");
    flooder.tenant.s3().call(Head::new("PUT", &path), b"1").await?;
    repeat(flooder, 4 * CLIENTS, async |s3| s3.call(Head::new("HEAD", &path), &[]).await).await
}

pub async fn empty_puts(flooder: &Flooder) -> Result {
    let put = async |s3: &mut S3| s3.call(Head::new("PUT", &new_path(flooder)), &[]).await;
    repeat(flooder, 4 * CLIENTS, put).await
}

/// The objects are too large for the gateway's cache, so each read reaches a disk.
pub async fn anonymous_reads(flooder: &Flooder) -> Result {
    const OBJECT_BYTES: usize = 256 << 10;
    let public = LockerOptions::new().public(true);
    flooder.tenant.admin().await?.update_locker(&flooder.tenant.bucket, public).await?;
    let path = |number: usize| flooder.tenant.path(&format!("download-{number}"));
    let bytes = random_bytes(OBJECT_BYTES);
    let put =
        async |number| flooder.tenant.s3().call(Head::new("PUT", &path(number)), &bytes).await;
    prepare_each(CLIENTS, put).await?;
    get_anonymously(flooder, || path(rand::random_range(..CLIENTS))).await
}

/// The locker is private, so each request is refused and makes an event of the audit log.
pub async fn anonymous_refusals(flooder: &Flooder) -> Result {
    get_anonymously(flooder, || new_path(flooder)).await
}

async fn get_anonymously(flooder: &Flooder, path: impl Fn() -> String) -> Result {
    let get = async |s3: &mut S3| {
        s3.set_key(Key::anonymous());
        s3.call(Head::new("GET", &path()), &[]).await
    };
    repeat(flooder, 4 * CLIENTS, get).await
}

async fn put_empty_objects(flooder: &Flooder, prefix: &str, headers: &[(&str, &str)]) -> Result {
    let put = async |number| {
        let path = flooder.tenant.path(&format!("{prefix}{number:06}"));
        flooder.tenant.s3().call(Head { headers, ..Head::new("PUT", &path) }, &[]).await
    };
    prepare_each(flooder.scaled(OBJECTS), put).await.map(drop)
}
