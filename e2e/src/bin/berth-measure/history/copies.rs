//! Copies one large object into another locker: natively, by CopyObject, and in parts.

use std::error::Error;
use std::{io, thread};

use berth_client::{Attributes, LockerOptions};
use berth_e2e::Cluster;
use berth_e2e::s3::{Connection, Head};
use berth_units::show_size;
use tokio::io::AsyncReadExt;

use super::{Figures, Plan, Times, disk_bytes};
use crate::report::count;

const COPY_MAX_MS: f64 = 200.0;
const ROUNDS: usize = 5;
/// The aws CLI copies in parts of this size, and this many at a time.
const PART_BYTES: u64 = 8 << 20;
const PARTS_AT_ONCE: usize = 10;
const SOURCE: (&str, &str) = ("x-amz-copy-source", "from/large");

pub async fn run(plan: &Plan, figures: &mut Figures) -> Result<(), Box<dyn Error>> {
    let size = plan.copy_size;
    let cluster = plan.start(size + size / 4);
    let client = cluster.client().await;
    client.create_locker("from", LockerOptions::new()).await?;
    client.create_locker("target", LockerOptions::new()).await?;
    let source = client.locker("from").object("large");
    source.put_from(tokio::io::repeat(7).take(size), Attributes::new()).await?;
    let target = client.locker("target");
    let before = disk_bytes(&cluster).await;

    let mut native = Times::default();
    let mut whole = Times::default();
    let mut in_parts = Times::default();
    let mut s3 = connect(&cluster)?;
    for round in 0..ROUNDS {
        native.take(source.copy_to(&target.object(format!("native-{round}")))).await?;
        let path = format!("/target/whole-{round}");
        let head = Head { headers: &[SOURCE], ..Head::new("PUT", &path) };
        whole.take(async { s3.send(head, &[]).map(drop) }).await?;
    }
    for round in 0..ROUNDS {
        let path = format!("/target/parts-{round}");
        in_parts.take(async { copy_in_parts(&cluster, &path, size) }).await?;
    }
    let copies = target.objects("").collect().await?;
    assert!(copies.len() == 3 * ROUNDS && copies.iter().all(|copy| copy.size == size));

    let subject = format!("a copy of {}", show_size(size));
    for (way, times) in [("natively", native), ("by CopyObject", whole)] {
        figures.judge(&format!("{subject}, {way}"), times.show(), times.median() < COPY_MAX_MS);
    }
    let parts = count(size.div_ceil(PART_BYTES) as f64);
    let way = format!("by {parts} calls of UploadPartCopy, {PARTS_AT_ONCE} at a time");
    figures.add(&format!("{subject}, {way}"), in_parts.show());
    figures.judge_space(
        &format!("{} such copies", copies.len()),
        before,
        disk_bytes(&cluster).await,
    );
    Ok(())
}

fn connect(cluster: &Cluster) -> io::Result<Connection> {
    let gateway = cluster.gateways[0].address().parse().expect("a gateway has an address");
    Connection::open(gateway, cluster.s3_key())
}

fn copy_in_parts(cluster: &Cluster, path: &str, size: u64) -> io::Result<()> {
    let mut s3 = connect(cluster)?;
    let upload = element(s3.call_with("POST", path, "uploads=", &[])?, "UploadId");
    let upload = &upload;

    let mut parts = thread::scope(|scope| {
        let mut workers = Vec::new();
        for first in 0..PARTS_AT_ONCE as u64 {
            let mut s3 = connect(cluster)?;
            workers.push(scope.spawn(move || {
                let own = (first..size.div_ceil(PART_BYTES)).step_by(PARTS_AT_ONCE);
                own.map(|index| copy_part(&mut s3, path, upload, index, size)).collect::<Vec<_>>()
            }));
        }
        let parts = workers.into_iter().flat_map(|worker| worker.join().expect("it ends well"));
        parts.collect::<io::Result<Vec<_>>>()
    })?;
    parts.sort();

    let mut list = String::from("<CompleteMultipartUpload>");
    for (number, etag) in parts {
        list += &format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
    }
    list += "</CompleteMultipartUpload>";
    s3.call_with("POST", path, &format!("uploadId={upload}"), list.as_bytes()).map(drop)
}

/// Gives the part's number and its ETag.
fn copy_part(
    s3: &mut Connection,
    path: &str,
    upload: &str,
    index: u64,
    size: u64,
) -> io::Result<(u64, String)> {
    let number = index + 1;
    let range = format!("bytes={}-{}", index * PART_BYTES, size.min(number * PART_BYTES) - 1);
    let head = Head {
        query: &format!("partNumber={number}&uploadId={upload}"),
        headers: &[SOURCE, ("x-amz-copy-source-range", &range)],
        ..Head::new("PUT", path)
    };
    Ok((number, element(s3.send(head, &[])?, "ETag")))
}

/// The text of the first element with this name.
fn element(xml: &[u8], name: &str) -> String {
    let xml = String::from_utf8_lossy(xml);
    let text = xml.split_once(&format!("<{name}>")).and_then(|(_, rest)| rest.split_once('<'));
    text.unwrap_or_else(|| panic!("there is no {name} in {xml}")).0.to_owned()
}
