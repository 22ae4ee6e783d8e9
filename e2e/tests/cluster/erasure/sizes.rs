//! What coded objects take on the disks, and that they come back whole at every size.

use berth_client::Client;
use berth_e2e::until;
use berth_types::erasure::shard_bytes;

use super::{
    CODED_MIN, PAGE, PIECE, assert_prints, assert_range, berth, coded, create_locker, until_held,
};
use crate::fixture::{assert_same, disks, json, noise, short_lived, until_empty};

/// Ten whole stripes of the default size, and a piece that needs padding.
const LARGE: usize = (41 << 20) + 1;

fn around(boundary: usize) -> [usize; 3] {
    [boundary - 1, boundary, boundary + 1]
}

async fn raw_bytes(client: &Client) -> u64 {
    disks(client).await.iter().map(|disk| disk.used_bytes).sum()
}

#[tokio::test]
async fn large_objects_take_little_more_than_their_scheme_says() {
    let cluster = short_lived().osds(5).disks(2).env("BERTH_CAPABILITY_TTL", "2s").start();
    let client = cluster.client().await;
    let bytes = noise(1, LARGE);
    for (scheme, shards, most, shown) in [("4+2", 6, 1.53, "1.50x"), ("8+2", 10, 1.28, "1.25x")] {
        client.create_locker("data", coded(scheme)).await.unwrap();
        let locker = client.locker("data");
        locker.object("large").put(bytes.clone()).await.unwrap();
        assert_same(&locker.object("large").get().await.unwrap(), &bytes, scheme);
        until_held(&client, 11 * shards).await;

        let raw = raw_bytes(&client).await;
        assert!(raw as f64 <= most * LARGE as f64, "{scheme} takes {raw} bytes");
        let is_counted = async || {
            let counted = locker.info().await.unwrap().raw_bytes;
            counted.is_some_and(|counted| counted.abs_diff(raw) < raw / 100)
        };
        until("the locker's raw bytes are those on the disks", is_counted).await;
        assert_eq!(json(&cluster, &["status"])["raw_bytes"], raw);
        for line in ["locker show data", "status"] {
            assert_prints(&cluster, line, &format!("{shown} what is stored"));
        }
        berth(&cluster, "locker delete data --force");
        until_empty(&client).await;
    }
}

#[tokio::test]
async fn every_size_around_a_boundary_reads_whole_and_by_ranges_with_a_node_up_or_down() {
    let mut cluster = short_lived().osds(4).disks(4).disk_size("32Mi").start();
    let client = cluster.client().await;
    let mut written = Vec::new();
    let mut held = 0;
    // At 12+4, the last data shard of the shortest pieces is nothing but padding.
    for (data, parity) in [(1, 1), (3, 1), (4, 2), (12, 4)] {
        let options = coded(&format!("{data}+{parity}"));
        let locker = create_locker(&client, &format!("coded-{data}-{parity}"), options).await;
        let replicas = usize::from(locker.info().await.unwrap().replicas);
        let unpadded = (CODED_MIN + 1).next_multiple_of(data * PAGE);
        for len in [CODED_MIN, unpadded, PIECE, PIECE + CODED_MIN].into_iter().flat_map(around) {
            let bytes = noise(len as u64, len);
            locker.object(len.to_string()).put(bytes.clone()).await.unwrap();
            let held_of = |piece: &[u8]| match piece.len() {
                CODED_MIN.. => data + parity,
                _ => replicas,
            };
            held += bytes.chunks(PIECE).map(held_of).sum::<usize>();
            written.push((locker.clone(), data, bytes));
        }
    }
    until_held(&client, held as u64).await;

    let read_all = async || {
        for (locker, data, bytes) in &written {
            let len = bytes.len();
            let name = len.to_string();
            assert_same(&locker.object(&name).get().await.unwrap(), bytes, &name);
            let shard = shard_bytes(*data as u8, len.min(PIECE) as u32) as usize;
            for range in [
                0..1,
                shard - 1..shard + 1,
                shard..2 * shard,
                shard / 2..2 * shard + 1,
                PIECE - 1..PIECE + 1,
                len - 1..len,
            ] {
                if range.start < len {
                    assert_range(locker, &name, bytes, range.start..range.end.min(len)).await;
                }
            }
        }
    };
    read_all().await;
    cluster.osds[0].kill();
    read_all().await;
}
