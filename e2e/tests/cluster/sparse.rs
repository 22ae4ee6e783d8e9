//! Parts of objects: holes, appends, truncation and merging.

use berth_client::{ErrorKind, Part};
use berth_e2e::{Setup, until};
use futures_util::future::join_all;

use crate::fixture::{
    STRIPE, assert_same, copies, disks, noise, refusal, short_lived, start, until_copies,
};

#[tokio::test]
async fn one_byte_at_a_tebibyte_takes_one_block() {
    const FAR: u64 = 1 << 40;
    let (_cluster, client, locker) = start(Setup::new()).await;
    let object = locker.object("sparse");
    let info = object.write_at(FAR, "!").await.unwrap();
    assert_eq!((info.size, info.used_bytes), (FAR + 1, 1));
    until_copies(&client, 3).await;
    let used: Vec<_> = disks(&client).await.iter().map(|disk| disk.used_bytes).collect();
    assert_eq!(used, [4096; 3]);

    assert_eq!(object.read(FAR - 3..).await.unwrap(), "\0\0\0!");
    let mut reader = object.open(..).await.unwrap();
    for part in [Some(Part::Hole(FAR)), Some(Part::Data("!".into())), None] {
        assert_eq!(reader.next_part().await.unwrap(), part);
    }
    assert_eq!(refusal(object.write_at(u64::MAX, "!").await), ErrorKind::Invalid);
}

#[tokio::test]
async fn growth_after_a_large_truncation_brings_back_no_old_byte() {
    let (_cluster, _, locker) = start(Setup::new().osds(2)).await;
    let object = locker.object("cut");
    // Holes between the bytes keep them from being merged into fewer extents.
    join_all((0..900).map(async |n| object.write_at(n * 2, "x").await.unwrap())).await;
    object.truncate(3).await.unwrap();
    let grown = object.truncate(1800).await.unwrap();
    assert_eq!(grown.used_bytes, 2);
    assert_eq!(object.append("end").await.unwrap().0, 1800);
    let wanted = [&b"x\0x"[..], &[0; 1797], b"end"].concat();
    assert_same(&object.get().await.unwrap(), &wanted, "the object");
    assert_eq!(locker.info().await.unwrap().used_bytes, 5);
}

#[tokio::test]
async fn concurrent_appends_each_land_whole_and_once_at_the_offset_returned() {
    let (cluster, _, locker) = start(Setup::new()).await;
    let appender = async |writer: u64| {
        let log = cluster.client().await.locker("data").object("log");
        let mut landed = Vec::new();
        for n in 0..20 {
            let bytes = noise(writer * 100 + n, if n % 5 == 0 { 2 * STRIPE + 1 } else { 300 });
            landed.push((log.append(bytes.clone()).await.unwrap().0, bytes));
        }
        assert!(landed.is_sorted_by_key(|(offset, _)| *offset));
        landed
    };
    let mut landed = join_all((0..8).map(appender)).await.concat();
    landed.sort();
    let mut wanted = Vec::new();
    for (offset, bytes) in landed {
        assert_eq!(offset, wanted.len() as u64);
        wanted.extend_from_slice(&bytes);
    }
    assert_same(&locker.object("log").get().await.unwrap(), &wanted, "the log");
}

#[tokio::test]
async fn many_small_appends_are_merged_into_few_pieces_of_the_same_bytes() {
    let (cluster, client, locker) = start(short_lived()).await;
    let log = locker.object("log");
    let bytes = noise(1, 300 * 100);
    for record in bytes.chunks(100) {
        log.append(record.to_vec()).await.unwrap();
    }
    let before = log.stat().await.unwrap();
    let merges = r#"berth_osd_request_seconds_count{operation="merge"}"#;
    until("a node merges", async || cluster.osds.iter().any(|osd| osd.metric(merges) > Some(0.0)))
        .await;
    until("the small pieces are freed", async || (3..=3 * 16).contains(&copies(&client).await))
        .await;
    assert_same(&log.get().await.unwrap(), &bytes, "the log");
    assert_eq!(log.stat().await.unwrap(), before);
}
