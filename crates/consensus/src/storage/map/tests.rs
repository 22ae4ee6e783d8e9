use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::base::{Base, UNCUT_BYTES_MAX};
use super::layers::Layers;
use super::overlay::Overlay;
use super::store::{PART_BYTES, Store};
use super::{AppliedMap, Settings, verify_snapshot};
use crate::error::Fault;
use crate::storage::record::{Applied, Payload, Position};
use crate::types::Batch;
use crate::{Txn, View};

type Model = BTreeMap<Vec<u8>, Bytes>;

fn settings(dir: &Path, boot_id: &str) -> Settings {
    Settings {
        sled_root: dir.join("sled"),
        snapshot_path: dir.join("snapshot"),
        cache_bytes: 1 << 20,
        boot_id: Some(boot_id.into()),
    }
}

fn open(dir: &Path) -> AppliedMap {
    AppliedMap::open(settings(dir, "boot"), |_| true, (), Fault::default()).unwrap()
}

fn at(index: u64) -> Position {
    Position { term: 1, leader: 1, index }
}

fn everything(view: &dyn View) -> Vec<(Bytes, Bytes)> {
    view.scan(&[], &[0xff; 9], usize::MAX).unwrap()
}

/// Deletes or sets a run of one-byte keys, and answers with what a scan and a get see after.
fn run_command(txn: &mut dyn Txn, command: &[u8]) -> io::Result<Vec<u8>> {
    let &[kind, first, count, from, to, limit] = command else {
        txn.put(vec![1], b"half".into());
        return Err(io::Error::other("malformed"));
    };
    for key in first..=first.saturating_add(count) {
        match kind % 4 {
            0 => txn.put(vec![key], command.into()),
            1 if key == first && count < 8 => {
                txn.put(vec![key, 0], vec![from; usize::from(count) * PART_BYTES / 2]);
            }
            1 if key == first => txn.put(vec![key, 0], Vec::new()),
            1 => {}
            _ => [vec![key], vec![key, 0]].into_iter().for_each(|key| txn.delete(key)),
        }
    }
    Ok(format!("{:?}", (txn.scan(&[from], &[to], limit.into())?, txn.get(&[from])?)).into())
}

async fn apply(map: &AppliedMap, index: u64, command: &[u8]) -> io::Result<Vec<u8>> {
    let payload = Payload::Commands(Batch([command.to_vec()].into()));
    Ok(map.apply(at(index), &payload, &run_command).await?.remove(0))
}

#[tokio::test]
async fn the_store_agrees_with_a_model_through_flushes_snapshots_and_restarts() {
    for seed in 0..4 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut dir = TempDir::new().unwrap();
        let mut map = open(dir.path());
        let mut model = Model::new();
        for index in 0..1500 {
            let mut command: [u8; 6] = rng.random();
            command[2] %= 64;
            let answer = apply(&map, index, &command).await.unwrap();
            assert_eq!(answer, run_command(&mut model, &command).unwrap(), "{seed}/{index}");
            match rng.random_range(0..600) {
                0..10 => map.flush(),
                10..14 => drop(map.start_snapshot()),
                14 => {
                    map.close().await.unwrap();
                    map = open(dir.path());
                }
                15 => {
                    map.start_snapshot().wait().await.unwrap();
                    let (_, file) = map.open_snapshot().await.unwrap().unwrap();
                    map.close().await.unwrap();
                    dir = TempDir::new().unwrap();
                    map = open(dir.path());
                    apply(&map, 0, &[0, 0, 200, 0, 0, 0]).await.unwrap();
                    map.install(file).await.unwrap();
                }
                _ => continue,
            }
            assert_eq!(map.read(everything), everything(&model), "{seed}/{index}");
            assert_eq!(map.applied().last, Some(at(index)));
        }
        map.close().await.unwrap();
    }
}

#[tokio::test]
async fn a_snapshot_holds_the_state_at_its_start_while_commands_go_on() {
    let dir = TempDir::new().unwrap();
    let other_dir = TempDir::new().unwrap();
    let map = open(dir.path());
    let other = open(other_dir.path());
    apply(&map, 1, &[0, 0, 99, 0, 0, 0]).await.unwrap();
    let before = map.read(everything);
    let mut written = map.start_snapshot();
    apply(&map, 2, &[2, 0, 99, 0, 0, 0]).await.unwrap();
    map.flush();
    written.wait().await.unwrap();
    let (applied, file) = map.open_snapshot().await.unwrap().unwrap();
    other.install(file).await.unwrap();
    assert_eq!((applied.last, other.read(everything)), (Some(at(1)), before));
}

#[tokio::test]
async fn the_snapshot_interval_grows_with_the_map() {
    let dir = TempDir::new().unwrap();
    let map = open(dir.path());
    apply(&map, 0, &[0, 0, 99, 0, 0, 0]).await.unwrap();
    map.start_snapshot().wait().await.unwrap();
    for index in 1..=50 {
        assert!(!map.snapshot_is_due(10));
        apply(&map, index, &[0; 6]).await.unwrap();
    }
    assert!(map.snapshot_is_due(10) && !map.snapshot_is_due(51));
}

#[tokio::test]
async fn a_failed_command_is_neither_read_nor_stored() {
    let dir = TempDir::new().unwrap();
    let map = open(dir.path());
    apply(&map, 1, &[0; 6]).await.unwrap();
    assert!(apply(&map, 2, b"").await.is_err());
    assert!(map.read(|view| view.get(&[1])).is_err());
    map.close().await.unwrap();
    assert_eq!(open(dir.path()).read(|view| view.get(&[1])).unwrap(), None);
}

#[tokio::test]
async fn a_snapshot_with_any_byte_changed_or_missing_is_refused() {
    let dir = TempDir::new().unwrap();
    let map = open(dir.path());
    apply(&map, 1, &[0, 0, 5, 0, 0, 0]).await.unwrap();
    map.start_snapshot().wait().await.unwrap();
    let bytes = fs::read(dir.path().join("snapshot")).unwrap();
    let verify = |bytes: &[u8]| {
        let mut file: File = tempfile::tempfile().unwrap();
        file.write_all(bytes).unwrap();
        verify_snapshot(&file)
    };
    assert_eq!(verify(&bytes).unwrap().last, Some(at(1)));
    for offset in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[offset] ^= 2;
        assert!(verify(&damaged).is_err() && verify(&bytes[..offset]).is_err(), "{offset}");
    }
    let newer = verify(&[&bytes[..8], &[2], &bytes[9..]].concat()).unwrap_err();
    assert!(newer.to_string().contains("the snapshot has format version 2"), "{newer}");
}

#[test]
fn a_queue_is_scanned_without_walking_its_deleted_front_again() {
    let dir = TempDir::new().unwrap();
    let sled = Store::open(dir.path(), 1 << 20, &Fault::default()).unwrap();
    let mut layers = Layers::new(sled.into(), Applied::default(), Fault::default());
    let key = |number: u32| number.to_be_bytes().to_vec();
    (0..1000).for_each(|number| layers.put(key(number), Vec::new()));
    for number in 0..900 {
        assert_eq!(layers.scan(&key(0), &key(1000), 1).unwrap()[0].0, key(number));
        layers.delete(key(number));
    }
    let skipped_to = layers.gaps.lock().around(&key(0)).unwrap().1.clone();
    assert!(skipped_to > key(880));
    layers.put(key(500), Vec::new());
    assert_eq!(layers.scan(&key(0), &key(1000), 1).unwrap()[0].0, key(500));
}

fn overlay(keys: u32, value: u8) -> Overlay {
    let mut overlay = Overlay::default();
    (0..keys).for_each(|key| overlay.set(key.to_be_bytes().into(), Some(vec![value])));
    overlay
}

/// A sled at entry 1, with no snapshot: a rebuild shows as an empty one.
fn base_at_entry_one(dir: &Path) -> Base {
    let mut base = Base::open(&settings(dir, "boot"), &Fault::default(), |_| true).unwrap();
    let applied = Applied { last: Some(at(1)), ..Applied::default() };
    base.absorb(&overlay(2000, 1), applied, |_| {}).unwrap();
    base
}

/// Opens a copy, as sled frees the lock on its files only some time after it is dropped.
fn reopen(dir: &Path, boot_id: &str, log_holds_it: bool) -> (Option<Position>, Vec<u8>) {
    let copy = TempDir::new().unwrap();
    fs::create_dir_all(copy.path().join("sled/0/blobs")).unwrap();
    for folder in ["sled/0", "sled/0/blobs"] {
        for entry in fs::read_dir(dir.join(folder)).unwrap().flatten() {
            if entry.path().is_file() {
                fs::copy(entry.path(), copy.path().join(folder).join(entry.file_name())).unwrap();
            }
        }
    }
    let settings = settings(copy.path(), boot_id);
    let base = Base::open(&settings, &Fault::default(), |_| log_holds_it).unwrap();
    (base.applied.last, base.pairs().flat_map(|pair| pair.unwrap().value.unwrap()).collect())
}

#[test]
fn sled_is_kept_after_a_crash_in_the_same_boot_and_rebuilt_in_another() {
    let dir = TempDir::new().unwrap();
    drop(base_at_entry_one(dir.path()));
    assert_eq!(reopen(dir.path(), "boot", true), (Some(at(1)), vec![1; 2000]));
    assert_eq!(reopen(dir.path(), "next boot", true), (None, Vec::new()));
}

#[test]
fn sled_is_kept_in_another_boot_after_a_clean_stop() {
    let dir = TempDir::new().unwrap();
    base_at_entry_one(dir.path()).close().unwrap();
    assert_eq!(reopen(dir.path(), "next boot", true), (Some(at(1)), vec![1; 2000]));
}

#[test]
fn sled_ahead_of_the_log_is_rebuilt() {
    let dir = TempDir::new().unwrap();
    base_at_entry_one(dir.path()).close().unwrap();
    assert_eq!(reopen(dir.path(), "boot", false), (None, Vec::new()));
}

#[test]
fn sled_that_lost_a_key_in_silence_is_rebuilt() {
    let dir = TempDir::new().unwrap();
    let mut base = base_at_entry_one(dir.path());
    base.absorb(&Overlay::default(), base.applied.clone(), |_| {}).unwrap();
    base.sled.set(&7u32.to_be_bytes(), None).unwrap();
    let path = dir.path().join("snapshot");
    assert!(super::snapshot::write(&path, &base.applied, base.pairs(), base.totals).is_err());
    assert!(!path.exists());
    base.close().unwrap();
    assert_eq!(reopen(dir.path(), "boot", true), (None, Vec::new()));
}

#[test]
fn an_overlay_that_was_cut_off_on_its_way_into_sled_is_finished() {
    let dir = TempDir::new().unwrap();
    let mut base = base_at_entry_one(dir.path());
    let applied = Applied { last: Some(at(2)), ..Applied::default() };
    let absorb = || base.absorb(&overlay(3000, 2), applied, |_| panic!("after the first slice"));
    assert!(catch_unwind(AssertUnwindSafe(absorb)).is_err());
    // As if this write had still been in sled's buffers.
    base.sled.set(&7u32.to_be_bytes(), Some(&[1])).unwrap();
    base.sled.flush().unwrap();
    drop(base);
    assert_eq!(reopen(dir.path(), "boot", true), (Some(at(2)), vec![2; 3000]));
}

/// A cleanly stopped sled at entry 1, whose long values are whole, as version 1 stores them.
fn base_of_version_1(dir: &Path, values: u8, value_bytes: usize) {
    let mut base = Base::open(&settings(dir, "boot"), &Fault::default(), |_| true).unwrap();
    (0..values).for_each(|key| base.totals.add(&[key], &vec![7; value_bytes]));
    let applied = Applied { last: Some(at(1)), ..Applied::default() };
    base.absorb(&Overlay::default(), applied, |_| {}).unwrap();
    base.close().unwrap();
    fs::remove_file(dir.join("sled/0/db")).unwrap();
    let sled = sled::open(dir.join("sled/0")).unwrap();
    (0..values).for_each(|key| _ = sled.insert([key], vec![7; value_bytes]).unwrap());
    sled.flush().unwrap();
}

#[test]
fn a_sled_of_version_1_is_kept_unless_it_has_many_long_values() {
    let few = TempDir::new().unwrap();
    base_of_version_1(few.path(), 3, 15_000);
    assert_eq!(reopen(few.path(), "boot", true), (Some(at(1)), vec![7; 45_000]));
    let many = TempDir::new().unwrap();
    base_of_version_1(many.path(), 3, UNCUT_BYTES_MAX / 2);
    assert_eq!(reopen(many.path(), "boot", true).0, None);
}

#[tokio::test]
async fn a_write_that_sled_cannot_make_stops_the_store_and_hangs_nobody() {
    let dir = TempDir::new().unwrap();
    let fault = Fault::default();
    let map = AppliedMap::open(settings(dir.path(), "boot"), |_| true, (), fault.clone()).unwrap();
    // sled keeps a large page in a file of its own there.
    fs::remove_dir(dir.path().join("sled/0/blobs")).unwrap();
    let large = Payload::Commands(Batch([vec![7; 1 << 20]].into()));
    let put = |txn: &mut dyn Txn, value: &[u8]| {
        txn.put(value.into(), vec![1]);
        Ok(Vec::new())
    };
    map.apply(at(1), &large, &put).await.unwrap();
    map.flush();
    assert!(fault.raised().await.contains("cannot store the state"));
    assert!(map.close().await.is_err());
}
