//! Bits that flip on a disk are never returned.

use std::fs::File;
use std::os::unix::fs::FileExt;

use berth_client::{ErrorKind, Safety};
use berth_e2e::{Server, Setup, until};

use crate::fixture::{STRIPE, assert_same, noise, refusal, scrub, start, until_safety};

const BLOCK: usize = 4096;

/// For each of `places`, flips a bit in the block of the node's disk that starts with its bytes.
pub fn flip<'a>(osd: &Server, places: impl IntoIterator<Item = &'a [u8]>) {
    let path = osd.dir().join("berth.disk");
    let disk = std::fs::read(&path).unwrap();
    let file = File::options().write(true).open(path).unwrap();
    for start in places.into_iter().map(|bytes| &bytes[..bytes.len().min(BLOCK)]) {
        let block = disk.chunks(BLOCK).position(|block| block.starts_with(start));
        let at = block.expect("the disk holds the bytes") * BLOCK + start.len() / 2;
        file.write_all_at(&[disk[at] ^ 0x10], at as u64).unwrap();
    }
    file.sync_all().unwrap();
}

#[tokio::test]
async fn a_read_goes_around_flipped_bits_while_one_copy_is_good() {
    let (cluster, client, locker) = start(Setup::new()).await;
    let object = locker.object("a");
    let bytes = noise(1, 12 * STRIPE);
    object.put(bytes.clone()).await.unwrap();
    for osd in &cluster.osds[..2] {
        flip(osd, bytes.chunks(STRIPE).map(|piece| &piece[BLOCK..]));
        for (start, piece) in (0..).step_by(STRIPE).zip(bytes.chunks(STRIPE)) {
            let part = object.read(start + 5000..start + 7000).await.unwrap();
            assert_same(&part, &piece[5000..7000], "a range");
        }
        assert_same(&object.get().await.unwrap(), &bytes, "the object");
    }
    // What reads have met is mended with no scrub.
    let mended = async || {
        object.get().await.unwrap();
        cluster
            .osds
            .iter()
            .filter_map(|osd| osd.metric("berth_osd_request_seconds_count{operation=\"repair\"}"))
            .sum::<f64>()
            >= 24.0
    };
    until("every bad copy has been written again", mended).await;
    until_safety(&client, Safety::Safe).await;
    assert_eq!(scrub(&client).await.damaged_copies, 0);
}

#[tokio::test]
async fn an_object_with_no_good_copy_is_an_error_and_never_wrong_bytes() {
    let (cluster, _, locker) = start(Setup::new()).await;
    let small = noise(1, 100);
    let large = noise(2, 3 * STRIPE);
    locker.object("small").put(small.clone()).await.unwrap();
    locker.object("large").put(large.clone()).await.unwrap();
    cluster.osds.iter().for_each(|osd| flip(osd, [&small[..], &large[2 * STRIPE..]]));

    assert_eq!(refusal(locker.object("small").get().await), ErrorKind::Corrupt);
    assert_eq!(refusal(locker.object("small").read(40..60).await), ErrorKind::Corrupt);
    let mut reader = locker.object("large").open(..).await.unwrap();
    let mut read = Vec::new();
    assert_eq!(refusal(reader.copy_to(&mut read).await), ErrorKind::Corrupt);
    assert_same(&read, &large[..2 * STRIPE], "the pieces before the damage");

    let out = cluster.scratch().join("out");
    std::fs::create_dir(&out).unwrap();
    std::fs::write(out.join("old"), "kept").unwrap();
    for target in ["out/new", "out/old"] {
        assert!(!cluster.cli(&["get", "data/large", target]).output().unwrap().status.success());
    }
    assert_eq!(out.read_dir().unwrap().count(), 1, "a failed get left a file");
    assert_eq!(std::fs::read(out.join("old")).unwrap(), b"kept");
}
