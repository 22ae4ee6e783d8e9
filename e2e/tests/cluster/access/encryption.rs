//! Encrypted objects read like any others, and none of their bytes is on a disk.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::process::Command;
use std::sync::Arc;

use berth_client::s3::{Digest, Entry, Goal, Labels};
use berth_client::table::arrow_array::{Int64Array, RecordBatch, StringArray};
use berth_client::table::{Scan, TableLayout};
use berth_client::{
    Bytes, Call, Client, ErrorKind, Locker, LockerOptions, ReadOptions, Safety, Trigger,
};
use berth_e2e::{Cluster, Setup, until};

use crate::backups::start_empty;
use crate::fixture::{
    STRIPE, assert_same, create_locker, disks, fails_with, leader, noise, refusal, scrub,
    short_lived, start, succeeds, three_members, until_disks_up, until_safety,
};
use crate::tables;

const DIGEST: Digest = Digest { md5: [0; 16], checksums: Vec::new(), upload: None };
const SECRET: &str = "Zq7-kept-from-the-disks-3Xv";
const OPEN: &str = "Jw2-left-on-the-disks-9Yb";

async fn create_encrypted(client: &Client, name: &str) -> Locker {
    create_locker(client, name, LockerOptions::new().encrypt(true)).await
}

/// Bytes that no codec shrinks, with `mark` in every kilobyte.
fn marked(mark: &str, len: usize) -> Bytes {
    let mut bytes = noise(len as u64, len).to_vec();
    for kilobyte in bytes.chunks_mut(1024).filter(|part| part.len() >= mark.len()) {
        kilobyte[..mark.len()].copy_from_slice(mark.as_bytes());
    }
    bytes.into()
}

/// A table whose least and greatest values are `mark`, and its first eight bytes as a number.
fn table_of(mark: &str) -> RecordBatch {
    let number = i64::from_le_bytes(*mark.as_bytes().first_chunk().unwrap());
    tables::batch([
        ("text", Arc::new(StringArray::from(vec![mark]))),
        ("number", Arc::new(Int64Array::from(vec![number]))),
    ])
}

/// The files of the cluster that hold `mark`.
fn files_with(cluster: &Cluster, mark: &str) -> String {
    let mut grep = Command::new("grep");
    let found = grep.args(["-rlaFz", "--devices=skip", mark]).arg(cluster.dir()).env("LC_ALL", "C");
    String::from_utf8(found.output().unwrap().stdout).unwrap()
}

/// Writes by every way that there is, and gives what each object must read as.
async fn fill(locker: &Locker, mark: &str) -> Vec<(&'static str, Bytes)> {
    let small = marked(mark, 100);
    let large = marked(mark, 40 * STRIPE + 5);
    locker.object("small").put(small.clone()).await.unwrap();
    locker.object("large").put(large.clone()).await.unwrap();
    locker.object("large").copy_to(&locker.object("patched")).await.unwrap();
    locker.object("patched").write_at(1001, small.clone()).await.unwrap();
    locker.object("log").get_or_create().await.unwrap();
    for _ in 0..200 {
        locker.object("log").append(small.clone()).await.unwrap();
    }
    let packed = locker.object("packed");
    packed.get_or_create().await.unwrap();
    packed.attachments().attach(Call::new("zstd"), Trigger::Write).await.unwrap();
    packed.put(large.clone()).await.unwrap();

    let parts = locker.object("parts");
    let upload = Entry(&parts).begin_upload(Labels::default(), None).await.unwrap();
    let part = Entry(&parts).write(Goal::Part(upload, 1, DIGEST), large.clone()).await.unwrap();
    Entry(&parts).complete_upload(upload, &[(1, part.version)], &DIGEST).await.unwrap();
    for (name, layout) in
        [("rows", TableLayout::Nsm), ("mixed", TableLayout::Csm), ("columns", TableLayout::Dsm)]
    {
        tables::create(locker, name, layout, &table_of(mark)).await;
    }
    let patched = [&large[..1001], &small, &large[1101..]].concat().into();
    vec![
        ("log", small.repeat(200).into()),
        ("small", small),
        ("patched", patched),
        ("packed", large.clone()),
        ("parts", large.clone()),
        ("large", large),
    ]
}

async fn verify(locker: &Locker, mark: &str, objects: &[(&str, Bytes)]) {
    for (name, bytes) in objects {
        let object = locker.object(*name);
        assert_same(&object.get().await.unwrap(), bytes, name);
        let range = bytes.len() / 3..bytes.len() - 7;
        let part = object.read(range.start as u64..range.end as u64).await.unwrap();
        assert_same(&part, &bytes[range], name);
    }
    for name in ["rows", "mixed", "columns"] {
        let table = tables::open(&locker.table(name)).await;
        assert_eq!(tables::all(&table).await.unwrap(), table_of(mark));
        for (value, wanted) in [(mark, 1), ("other", 0)] {
            let scan = table.scan(Scan::new().filter(format!("text = '{value}'"))).unwrap();
            assert_eq!(scan.into_batch().await.unwrap().num_rows(), wanted, "{name}");
        }
    }
}

#[tokio::test]
async fn no_byte_of_an_encrypted_object_is_on_a_disk_even_after_a_repair() {
    let setup = short_lived().env("BERTH_REPAIR_AFTER", "1s").disk_size("128Mi");
    let (mut cluster, client, plain) = start(setup).await;
    let vault = create_encrypted(&client, "vault").await;
    let objects = fill(&vault, SECRET).await;
    verify(&vault, SECRET, &objects).await;
    for (name, _) in &objects {
        assert_eq!(vault.object(*name).stat().await.unwrap().encrypted, Some(true), "{name}");
    }

    // A function at the disks sees what was written.
    plain.object("same").put(marked(OPEN, 5000)).await.unwrap();
    plain.object("same").copy_to(&vault.object("same")).await.unwrap();
    let hash = async |locker: &Locker| {
        let options = ReadOptions::new().function(Call::new("sha256"));
        locker.object("same").open_with(.., options).await.unwrap().into_bytes().await.unwrap()
    };
    assert_eq!(hash(&vault).await, hash(&plain).await);

    cluster.add_osd(&[]).start();
    until_disks_up(&client, 4).await;
    cluster.osds[0].kill();
    let has_moved = async || {
        let up = disks(&client).await.into_iter().filter(|disk| disk.up);
        up.map(|disk| disk.pieces).filter(|pieces| *pieces > 100).count() == 3
    };
    until_disks_up(&client, 3).await;
    until("the copies are made again", has_moved).await;
    until_safety(&client, Safety::Safe).await;
    let report = scrub(&client).await;
    assert_eq!(report.unreadable_names, [""; 0]);

    // What is left is the repaired copies, at a node that has forgotten every key.
    cluster.osds[1].kill();
    cluster.osds[2].kill();
    cluster.osds[3].kill();
    cluster.osds[3].start();
    verify(&vault, SECRET, &objects).await;
    cluster.kill();
    assert_eq!(files_with(&cluster, &SECRET[..8]), "");
    assert_ne!(files_with(&cluster, OPEN), "", "the search finds nothing at all");
}

#[tokio::test]
async fn the_search_for_plain_bytes_finds_a_table_that_is_not_encrypted() {
    let (mut cluster, _, plain) = start(Setup::new().osds(1).disk_size("128Mi")).await;
    tables::create(&plain, "table", TableLayout::Csm, &table_of(OPEN)).await;
    cluster.kill();
    let files = files_with(&cluster, &OPEN[..8]);
    assert!(files.contains("osd-0") && files.contains("metadata-0"), "{files}");
}

#[tokio::test]
async fn copies_clones_and_snapshots_outlive_the_locker_whose_key_they_came_from() {
    let (mut cluster, client, plain) = start(short_lived().osds(1)).await;
    let vault = create_encrypted(&client, "vault").await;
    let other = create_encrypted(&client, "other").await;
    let objects = fill(&vault, SECRET).await;
    for target in [&plain, &other] {
        for name in objects.iter().map(|(name, _)| *name).chain(["rows", "mixed", "columns"]) {
            vault.object(name).copy_to(&target.object(name)).await.unwrap();
        }
    }
    vault.create_snapshot("then").await.unwrap();
    client.clone_locker("vault@then", "clone", LockerOptions::new()).await.unwrap();
    client.force_delete_locker("vault").await.unwrap();
    cluster.kill();
    cluster.restart();
    for name in ["data", "other", "clone"] {
        verify(&client.locker(name), SECRET, &objects).await;
    }
}

#[tokio::test]
async fn objects_from_before_encryption_stay_readable_and_say_that_they_are_plain() {
    let (_cluster, client, locker) = start(Setup::new().osds(1)).await;
    let is_encrypted =
        async |name: &str| locker.object(name).stat().await.unwrap().encrypted == Some(true);
    locker.object("old").put("old").await.unwrap();
    client.update_locker("data", LockerOptions::new().encrypt(true)).await.unwrap();
    locker.object("old").append(" and new").await.unwrap();
    locker.object("old").copy_to(&locker.object("copy")).await.unwrap();
    assert!(!is_encrypted("old").await && is_encrypted("copy").await);
    client.update_locker("data", LockerOptions::new().encrypt(false)).await.unwrap();
    for name in ["old", "copy"] {
        assert_eq!(locker.object(name).get().await.unwrap(), "old and new");
    }
}

#[tokio::test]
async fn master_keys_rotate_and_a_backup_needs_the_one_of_its_time() {
    let (mut cluster, client, _) = start(three_members().osds(1)).await;
    let file = cluster.dir().join("master-keys");
    let add_key = |cluster: &Cluster| {
        let key = succeeds(cluster, &["encryption", "new-key"]);
        OpenOptions::new().append(true).open(&file).unwrap().write_all(key.as_bytes()).unwrap();
        key
    };
    let lockers_by_key = async || {
        let keys = client.encryption_status().await.unwrap().master_keys;
        keys.iter().map(|key| (key.active, key.lockers)).collect::<Vec<_>>()
    };
    let bytes = noise(1, 3 * STRIPE);
    let vault = create_encrypted(&client, "vault").await;
    let written = vault.object("a").put(bytes.clone()).await.unwrap();
    fails_with(&cluster, &["encryption", "rotate"], "no master key to rotate to");

    let first = add_key(&cluster);
    assert_eq!(lockers_by_key().await, [(true, 1), (false, 0)]);
    succeeds(&cluster, &["encryption", "rotate"]);
    succeeds(&cluster, &["backup", "saved"]);
    let second = add_key(&cluster);
    succeeds(&cluster, &["encryption", "rotate"]);
    assert_eq!(lockers_by_key().await, [(true, 1), (false, 0)]);

    // The old key goes, and with it all that the leader and the node remember.
    fs::write(&file, &second).unwrap();
    let old_leader = leader(&cluster, &client).await;
    cluster.metadata[old_leader].kill();
    cluster.osds[0].kill();
    cluster.osds[0].start();
    assert_same(&vault.object("a").get().await.unwrap(), &bytes, "after two rotations");
    assert_eq!(vault.object("a").stat().await.unwrap().version, written.version);
    add_key(&cluster);
    fails_with(&cluster, &["encryption", "rotate"], "is not known to be in the file of");

    start_empty(&mut cluster);
    succeeds(&cluster, &["restore", "saved"]);
    cluster.restart();
    let hasty = cluster.config().timeout(std::time::Duration::from_secs(2));
    let object = Client::connect(hasty).await.unwrap().locker("vault").object("a");
    assert_eq!(refusal(object.get().await), ErrorKind::Unavailable);
    fails_with(&cluster, &["doctor"], "master-key-missing");
    fails_with(&cluster, &["encryption", "rotate"], "lacks the master key");
    fails_with(&cluster, &["locker", "create", "more", "--encrypt"], "lacks the master key");
    fs::write(&file, first).unwrap();
    let object = cluster.client().await.locker("vault").object("a");
    assert_same(&object.get().await.unwrap(), &bytes, "after the restore");
    let vault = cluster.client().await.locker("vault");
    assert_eq!(vault.object("b").put("new").await.unwrap().size, 3);
    assert_eq!(vault.object("b").stat().await.unwrap().encrypted, Some(true));
}
