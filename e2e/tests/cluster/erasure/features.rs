//! Every way to write and to read works in a coded locker, also while a node is down.

use berth_client::s3::{Digest, Entry, Goal, Labels};
use berth_client::table::TableLayout;
use berth_client::{
    Bytes, Call, Client, Locker, LockerOptions, Object, ReadOptions, Scope, Trigger, VersionId,
    Versioning,
};
use berth_e2e::until;

use super::{
    CODED_MIN, Objects, PIECE, SHARD, berth, coded, create_locker, three_nodes_of_two_disks,
    until_settled, verify,
};
use crate::fixture::{assert_same, noise, scrub, until_disks_up, until_empty};
use crate::functions::modules;
use crate::tables;

const DIGEST: Digest = Digest { md5: [0; 16], checksums: Vec::new(), upload: None };
const MASK: u8 = 7;
const RECORDS: i64 = 8000;

/// A locker that has been written in every way, with a snapshot and a clone.
struct Filled {
    locker: Locker,
    objects: Objects,
    /// The version of `plain` that has been replaced.
    old: (VersionId, Bytes),
}

async fn patch(object: &Object) -> Bytes {
    let mut model = noise(1, 2 * PIECE).to_vec();
    object.put(model.clone()).await.unwrap();
    for (offset, len) in [(SHARD - 5, 10), (PIECE - 1000, CODED_MIN + 1), (3 * PIECE, PIECE)] {
        let bytes = noise(offset as u64, len);
        object.write_at(offset as u64, bytes.clone()).await.unwrap();
        model.resize(model.len().max(offset + len), 0);
        model[offset..offset + len].copy_from_slice(&bytes);
    }
    model.into()
}

async fn cut_and_extend(object: &Object) -> Bytes {
    let mut model = noise(2, 2 * PIECE).to_vec();
    object.put(model.clone()).await.unwrap();
    for len in [PIECE - SHARD - 1, PIECE] {
        object.truncate(len as u64).await.unwrap();
        model.resize(len, 0);
    }
    model.into()
}

async fn append(object: &Object) -> Bytes {
    let mut model = Vec::new();
    for (seed, len) in (10..).zip([100, CODED_MIN, 5000, PIECE + 1, 1]) {
        let (offset, _) = object.append(noise(seed, len)).await.unwrap();
        assert_eq!(offset, model.len() as u64);
        model.extend(noise(seed, len));
    }
    model.into()
}

async fn upload_parts(object: &Object) -> Bytes {
    let entry = Entry(object);
    let upload = entry.begin_upload(Labels::default(), None).await.unwrap();
    let contents = [noise(3, PIECE + CODED_MIN), noise(4, CODED_MIN + 1), noise(5, 9)];
    let mut parts = Vec::new();
    for (number, bytes) in (1..).zip(&contents) {
        let part = entry.write(Goal::Part(upload, number, DIGEST), bytes.clone()).await.unwrap();
        parts.push((number, part.version));
    }
    entry.complete_upload(upload, &parts, &DIGEST).await.unwrap();
    contents.concat().into()
}

/// Compression leaves the first piece long enough to be coded, and the second too short.
async fn put_through(object: &Object, codec: Call) -> Bytes {
    let bytes = Bytes::from([&noise(6, PIECE - SHARD)[..], &vec![0; PIECE + SHARD]].concat());
    object.get_or_create().await.unwrap();
    object.attachments().attach(codec, Trigger::Write).await.unwrap();
    object.put(bytes.clone()).await.unwrap();
    bytes
}

impl Filled {
    async fn new(client: &Client, name: &str, encrypts: bool) -> Self {
        let locker = create_locker(client, name, coded("4+2").encrypt(encrypts)).await;
        let cipher = Call::new("aes-256-gcm").arg(format!("key={}", "07".repeat(32)));
        let mut objects = vec![
            ("patched".into(), patch(&locker.object("patched")).await),
            ("cut".into(), cut_and_extend(&locker.object("cut")).await),
            ("log".into(), append(&locker.object("log")).await),
            ("parts".into(), upload_parts(&locker.object("parts")).await),
        ];
        for (name, codec) in
            [("packed", Call::new("zstd")), ("sealed", cipher), ("masked", Call::new("mask"))]
        {
            objects.push((name.into(), put_through(&locker.object(name), codec).await));
        }
        tables::create(&locker, "table", TableLayout::Csm, &tables::records(0..RECORDS)).await;

        let versioned = LockerOptions::new().versioning(Versioning::On);
        client.update_locker(name, versioned).await.unwrap();
        let old = noise(7, PIECE);
        let version = locker.object("plain").put(old.clone()).await.unwrap().version_id.unwrap();
        locker.create_snapshot("before").await.unwrap();
        locker.object("plain").put(noise(8, PIECE)).await.unwrap();
        locker.object("plain").copy_to(&locker.object("copy")).await.unwrap();
        objects.extend(["plain", "copy"].map(|name| (name.into(), noise(8, PIECE))));
        Self { locker, objects, old: (version, old) }
    }

    async fn verify(&self, client: &Client) {
        let Self { locker, objects, old: (version, old) } = self;
        verify(locker, objects).await;
        verify(&client.locker(format!("{}-clone", locker.name())), objects).await;
        verify(&locker.snapshot("before"), &[("plain".into(), old.clone())]).await;
        let replaced = locker.object("plain").at_version(*version).get().await.unwrap();
        assert_same(&replaced, old, "the old version");

        let plain = locker.object("plain");
        let masked = plain.open_with(.., ReadOptions::new().function(Call::new("mask"))).await;
        let wanted = Vec::from_iter(noise(8, PIECE).iter().map(|byte| byte ^ MASK));
        assert_same(&masked.unwrap().into_bytes().await.unwrap(), &wanted, "through a function");
        let table = tables::open(&locker.table("table")).await;
        assert!(tables::all(&table).await.unwrap() == tables::records(0..RECORDS));
    }
}

#[tokio::test]
async fn all_that_is_written_with_a_node_up_or_down_reads_with_any_node_down_and_is_freed() {
    let mut cluster = three_nodes_of_two_disks().start();
    let client = cluster.client().await;
    client.functions().add("mask", modules::xor(MASK), Scope::Piece, None).await.unwrap();
    let mut all = Vec::new();
    for (name, encrypts) in [("open", false), ("encrypted", true), ("encrypted-late", true)] {
        if name == "encrypted-late" {
            cluster.osds[0].kill();
        }
        let filled = Filled::new(&client, name, encrypts).await;
        berth(&cluster, &format!("locker clone {name} {name}-clone"));
        filled.verify(&client).await;
        all.push(filled);
    }

    cluster.osds[0].start();
    until_disks_up(&client, 6).await;
    until_settled(&client).await;
    let report = scrub(&client).await;
    assert_eq!((report.damaged_copies, report.unreadable_objects), (0, 0));
    for Filled { locker, .. } in &all {
        // Only the table and the short pieces have three replicas.
        let is_mostly_coded = async || {
            let info = locker.info().await.unwrap();
            info.raw_bytes.is_some_and(|raw| raw < 2 * info.used_bytes)
        };
        until(&format!("most of {} is coded", locker.name()), is_mostly_coded).await;
    }
    cluster.osds[1].kill();
    for filled in &all {
        filled.verify(&client).await;
    }

    cluster.osds[1].start();
    for filled in &all {
        let name = filled.locker.name();
        berth(&cluster, &format!("snapshot delete {name}@before"));
        berth(&cluster, &format!("locker delete {name} --force"));
        verify(&client.locker(format!("{name}-clone")), &filled.objects).await;
        berth(&cluster, &format!("locker delete {name}-clone --force"));
    }
    let is_removed = async || client.functions().remove("mask").await == Ok(0);
    until("the function's code can go", is_removed).await;
    until_empty(&client).await;
}
